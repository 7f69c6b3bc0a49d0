"""One order for the gates that commute."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations, product, zip_longest

import networkx as nx

from pl_wirecut._core.planning.partition import Step


def outside_in(
    steps: Sequence[Step], positions: Sequence[int], measured: Iterable[Hashable]
) -> tuple[int, ...]:
    """A light cone's gates, with those far from the measured wires as early as they commute.

    A wire at the rim is then done with before its neighbour moves on, so one cut parts them.
    The order follows from the shape of the cone, and not from how the user wrote it.
    """
    order: nx.DiGraph = nx.DiGraph()
    order.add_nodes_from(positions)
    neighbours: nx.Graph = nx.empty_graph(measured)
    num_measured = len(neighbours)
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
    layers = nx.bfs_layers(neighbours, list(neighbours)[:num_measured])
    distance = {wire: depth for depth, layer in enumerate(layers) for wire in layer}
    number = {wire: i for i, wire in enumerate(distance)}

    def turn(position: int) -> tuple:
        """One-wire gates go at once, or they would hold back the gates behind them."""
        wires = [wire for wire in steps[position].wires if wire in number]
        return len(wires) > 1, -sum(distance[w] for w in wires), sorted(number[w] for w in wires)

    return tuple(nx.lexicographical_topological_sort(order, key=turn))
