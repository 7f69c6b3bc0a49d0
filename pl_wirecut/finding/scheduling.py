"""An order of commuting gates in which wire cuts are cheap."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations, product, zip_longest

import networkx as nx

from pl_wirecut.planning.partition import Step


def outside_in(
    steps: Sequence[Step], positions: Sequence[int], measured: Iterable[Hashable]
) -> tuple[int, ...]:
    """A light cone's gates, with those far from the measured wires as early as they commute.

    A wire at the rim is then done with before its neighbour moves on, so one cut parts them.
    """
    order: nx.DiGraph = nx.DiGraph()
    order.add_nodes_from(positions)
    neighbours: nx.Graph = nx.empty_graph(measured := set(measured))
    # For each wire: the axis of its latest gates, those gates, and the ones that they must follow.
    latest: dict[Hashable, tuple[str, list[int], list[int]]] = {}
    for position in positions:
        step = steps[position]
        order.add_edges_from(product(step.reads, [position]))
        neighbours.add_edges_from(() if step.is_marker else combinations(step.wires, 2))
        for wire, axis in zip_longest(step.wires, step.axes, fillvalue=""):
            last_axis, block, earlier = latest.get(wire, ("", [], []))
            if not axis or axis != last_axis:
                block, earlier = [], block
            block.append(position)
            latest[wire] = axis, block, earlier
            order.add_edges_from(product(earlier, [position]))
    distance = nx.multi_source_dijkstra_path_length(neighbours, measured) if measured else {}

    def urgency(position: int) -> tuple[int, int]:
        return -sum(distance.get(wire, 0) for wire in steps[position].wires), position

    # One-wire gates go at once, or they would hold back the gates behind them.
    return tuple(
        nx.lexicographical_topological_sort(
            order, key=lambda p: (len(steps[p].wires) > 1, urgency(p))
        )
    )
