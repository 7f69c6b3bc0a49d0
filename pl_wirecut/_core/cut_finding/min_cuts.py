"""Find promising edges to cut, by maximum flow.

The idea is known in graph partitioning as "natural cuts" (Delling et al.): grow a region as large
as a fragment may be, and take the smallest cut between its core and the outside. Searching only
among such cuts is quick, however deep the circuit is.
"""

from collections import Counter
from math import log2
from random import Random

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pl_wirecut._core.cut_finding.graph import CircuitGraph, fuse

WIRE_CAPACITY = 20
"""Flows are integers. A wire stands for a gamma of 2.4: less than 3, as it may be cut jointly."""
GATE_CAPACITY = 16
"""The capacity of a gate's edge, for each doubling of its gamma."""


def bottlenecks(graph: CircuitGraph, max_wires: int, rng: Random) -> int:
    """Cover the graph with regions of at most ``max_wires`` wires, and return their boundary edges.

    The result is a bit mask. Each boundary is a minimum cut around a random centre.
    """
    edges, capacities = 0, _capacities(graph)
    uncovered = set(range(len(graph.nodes)))
    while uncovered:
        region = _grow(graph, rng.choice(sorted(uncovered)), max_wires, rng)
        core = region[: 1 + int(len(region) * rng.random())]
        inside = _core_side(capacities, core, region)
        fragment = fuse(graph.nodes[i] for i in inside)
        edges |= fragment.ins | fragment.outs
        uncovered -= set(inside)
    return edges & graph.inner


def _capacities(graph: CircuitGraph) -> list[Counter[int]]:
    """Return, for each node, the capacity of its edges to each neighbour."""
    between: list[Counter[int]] = [Counter() for _ in graph.nodes]
    for edge, (first, second) in graph.ends.items():
        price = graph.prices.get(edge)
        capacity = WIRE_CAPACITY if price is None else max(1, round(GATE_CAPACITY * log2(price)))
        between[first][second] += capacity
        between[second][first] += capacity
    return between


def _grow(graph: CircuitGraph, centre: int, max_wires: int, rng: Random) -> list[int]:
    """Return the nodes around ``centre``, most tightly connected first, for as long as they fit."""
    region, whole = [centre], graph.nodes[centre]
    taken = {centre}
    met: dict[int, float] = {}

    def looseness(index: int) -> tuple[int, int, float]:
        ins, outs, wires = graph.nodes[index]
        shared = (ins & whole.outs | outs & whole.ins).bit_count()
        return (wires & ~whole.wires).bit_count(), -shared, met[index]

    while True:
        for other in graph.neighbours[region[-1]].keys() - taken:
            met.setdefault(other, len(region) + 3 * rng.random())
        if not met:
            return region
        nearest = min(met, key=looseness)
        whole = fuse((whole, graph.nodes[nearest]))
        if whole.wires.bit_count() > max_wires:
            return region
        del met[nearest]
        taken.add(nearest)
        region.append(nearest)


def _core_side(between: list[Counter[int]], core: list[int], region: list[int]) -> list[int]:
    """Return the nodes on the core's side of the minimum cut between it and the outside."""
    source, sink = 0, 1
    vertex = {node: 2 + i for i, node in enumerate(region)} | dict.fromkeys(core, source)
    arcs = [
        (vertex[node], vertex.get(other, sink), capacity)
        for node in region
        for other, capacity in between[node].items()
    ]
    tails, heads, capacities = np.array(arcs, dtype=np.int32).reshape(-1, 3).T
    network = csr_array((capacities, (tails, heads)), shape=(len(region) + 2,) * 2)
    spare = (network - maximum_flow(network, source, sink).flow) > 0
    outside = set(breadth_first_order(spare.T, sink, return_predecessors=False))
    return [node for node in region if vertex[node] not in outside]
