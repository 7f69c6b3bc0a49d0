"""The graph of a circuit that the search for cuts works on, and the cost of cutting it.

A *node* is a gate or a group of gates. A *wire edge* is the stretch of a wire between two gates, or
before its first or after its last. A gate that may be cut has one node for each of its wires,
joined by *gate edges*, which carry no qubit. Sets of edges, and of wires, are the bits of an
integer, because the search spends its time on their unions and intersections.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from math import prod
from typing import NamedTuple

import networkx as nx

Gamma = int | Decimal
"""A gamma. It is not a float, because a long circuit's gamma can overflow one."""

GATE_SETTINGS = 5
"""The local operations counted for each side of any cut gate: the five of a cut rotation."""


class Node(NamedTuple):
    """A gate or a group of gates, as bit masks of its incoming edges, outgoing edges and wires."""

    ins: int
    outs: int
    wires: int


class CuttableGate(NamedTuple):
    """A gate that may be cut.

    Attributes:
        edges: The gate edges that join its nodes in a row.
        gammas: The gamma of cutting it among two fragments, among three, and so on.
    """

    edges: tuple[int, ...]
    gammas: tuple[Gamma, ...]


class CutCost(NamedTuple):
    """The cost of a set of cuts. Costs compare field by field, so gamma matters most.

    ``circuits`` estimates the static protocol's subexperiments for one observable. ``cyclic`` is
    whether the wire cuts form a cycle of fragments.
    """

    gamma: Gamma
    circuits: int
    cyclic: bool


def bits(mask: int) -> Iterator[int]:
    """Yield the positions of the ones in ``mask``, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def fuse(nodes: Iterable[Node]) -> Node:
    """Merge nodes into one. The edges among them disappear."""
    ins = outs = wires = 0
    for node in nodes:
        ins |= node.ins
        outs |= node.outs
        wires |= node.wires
    return Node(ins & ~outs, outs & ~ins, wires)


def joint_gamma(k: int) -> int:
    """Return 2d − 1 with d = 2^k: the gamma of cutting ``k`` wires together (Pednault 2023)."""
    return 2 * 2**k - 1


def bases(k: int) -> int:
    """Return the number of bases in which the upstream side of a ``k``-wire cut is measured."""
    return 2**k + 1


def states(k: int) -> int:
    """Return the number of states in which the downstream side of a ``k``-wire cut is prepared."""
    return 2**k * bases(k)


@dataclass(frozen=True)
class CircuitGraph:
    """A circuit as a graph whose nodes are gates, or groups of gates that stay together.

    Attributes:
        nodes: The nodes.
        marked: The edges that the user has marked as cuts, as a bit mask. One costs nothing if its
            two ends share a fragment anyway.
        cuttable: The gates that may be cut.
    """

    nodes: tuple[Node, ...]
    marked: int = 0
    cuttable: tuple[CuttableGate, ...] = ()

    @cached_property
    def prices(self) -> dict[int, Gamma]:
        """The gamma of cutting each gate edge alone, which divides its gate in two."""
        return {edge: gate.gammas[0] for gate in self.cuttable for edge in gate.edges}

    @cached_property
    def gate_edges(self) -> int:
        """The edges that join the halves of a gate that may be cut, as a bit mask."""
        return sum(1 << edge for edge in self.prices)

    @cached_property
    def ends(self) -> dict[int, tuple[int, int]]:
        """The upstream and the downstream node of each edge that has both."""
        source = {edge: i for i, node in enumerate(self.nodes) for edge in bits(node.outs)}
        return {
            edge: (source[edge], i)
            for i, node in enumerate(self.nodes)
            for edge in bits(node.ins)
            if edge in source
        }

    @cached_property
    def inner(self) -> int:
        """The edges that run between two nodes, as a bit mask."""
        return sum(1 << edge for edge in self.ends)

    @cached_property
    def neighbours(self) -> list[Counter[int]]:
        """For each node, how many edges it shares with each other node."""
        shared: list[Counter[int]] = [Counter() for _ in self.nodes]
        for upstream, downstream in self.ends.values():
            shared[upstream][downstream] += 1
            shared[downstream][upstream] += 1
        return shared

    @property
    def width(self) -> int:
        """The qubits needed to run the widest node as a fragment: one for each wire that enters."""
        return max(((node.ins & ~self.gate_edges).bit_count() for node in self.nodes), default=0)

    def split(self, cuts: int) -> "CircuitGraph":
        """Cut the edges in the mask ``cuts`` and the marked ones. Each fragment becomes a node."""
        groups = nx.utils.UnionFind(range(len(self.nodes)))
        for edge in bits(self.inner & ~cuts & ~self.marked):
            groups.union(*self.ends[edge])
        return self.grouped(sorted(groups.to_sets(), key=min))

    def grouped(self, groups: Sequence[Iterable[int]]) -> "CircuitGraph":
        """Return the graph in which each group of this graph's nodes is merged into one node."""
        return replace(self, nodes=tuple(fuse(self.nodes[i] for i in group) for group in groups))

    @cached_property
    def joint_cuts(self) -> Counter[tuple[int, int]]:
        """The number of wires that run from one node to another, for each pair of nodes."""
        return Counter(ends for edge, ends in self.ends.items() if edge not in self.prices)

    @cached_property
    def cut_gates(self) -> list[tuple[CuttableGate, list[int]]]:
        """The gates that lie in several nodes, each with the node that holds each of its sides."""
        found = []
        for gate in self.cuttable:
            if cut := [edge for edge in gate.edges if edge in self.ends]:
                sides = [self.ends[cut[0]][0]]
                for edge in gate.edges:
                    sides.append(self.ends[edge][1] if edge in cut else sides[-1])
                found.append((gate, sides))
        return found

    @property
    def can_cut_gates(self) -> bool:
        """Whether no gate lies in more nodes than it can be cut among."""
        return all(len(set(sides)) - 2 < len(gate.gammas) for gate, sides in self.cut_gates)

    @cached_property
    def cost(self) -> CutCost:
        """The cost of cutting every edge between nodes, and running each node as a fragment."""
        settings = [1] * len(self.nodes)
        for (upstream, downstream), k in self.joint_cuts.items():
            settings[upstream] *= bases(k)
            settings[downstream] *= states(k)
        for _, sides in self.cut_gates:
            for node in set(sides):
                settings[node] *= GATE_SETTINGS
        of_gates = prod(sorted(gate.gammas[len(set(sides)) - 2] for gate, sides in self.cut_gates))
        return CutCost(
            gamma=of_gates * prod(joint_gamma(k) for k in self.joint_cuts.values()),
            circuits=sum(settings),
            cyclic=not nx.is_directed_acyclic_graph(nx.DiGraph(list(self.joint_cuts))),
        )
