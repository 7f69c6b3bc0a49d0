"""Reorder commuting gates into a canonical order that is cheap to cut."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations, product, zip_longest

import networkx as nx

from pl_wirecut._core.planning.partition import Step


def outside_in(
    steps: Sequence[Step], positions: Sequence[int], measured: Iterable[Hashable]
) -> tuple[int, ...]:
    """Order a light cone's gates so that those far from the measured wires come first.

    Only gates that commute change places. As far as they allow, a wire's gates then end before
    those that lie nearer the measured wires begin, so that one cut can separate them. One-wire
    gates go as early as they can. The order of equally distant gates may depend on the input.

    Args:
        steps: The structure of the whole circuit.
        positions: The indices of the light cone's steps.
        measured: The measured wires.

    Returns:
        ``positions`` in the new order.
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

    def priority(position: int) -> tuple:
        """Rank a gate. One-wire gates come first, or they would hold back the gates behind them."""
        wires = [wire for wire in steps[position].wires if wire in number]
        return len(wires) > 1, -sum(distance[w] for w in wires), sorted(number[w] for w in wires)

    return tuple(nx.lexicographical_topological_sort(order, key=priority))
