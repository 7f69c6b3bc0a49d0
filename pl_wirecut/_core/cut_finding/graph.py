"""A circuit as the search sees it, and the price of cutting it.

An *edge* is the stretch of a wire between two gates, or before its first or after its last.
A gate that may be cut is one piece for each of its wires, and the edges between those are *ties*,
which carry no qubit. Sets of edges, and of wires, are the bits of an integer: the search spends
its time on their unions and intersections.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from math import prod
from typing import NamedTuple

import networkx as nx

Gamma = int | Decimal
"""Not a float, whose range a long circuit's gamma would pass."""

GATE_SETTINGS = 5
"""Settings on each side of a cut rotation."""


class Node(NamedTuple):
    """One gate or a group of gates, known by the edges that enter and leave it."""

    ins: int
    outs: int
    wires: int


class CutCost(NamedTuple):
    """The price of a cutting. Tuples compare in order, so later fields break ties."""

    gamma: Gamma
    circuits: int
    cyclic: bool


def bits(mask: int) -> Iterator[int]:
    """The positions of the ones in ``mask``, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def fuse(nodes: Iterable[Node]) -> Node:
    """The pieces as one. Edges among them disappear."""
    ins = outs = wires = 0
    for node in nodes:
        ins |= node.ins
        outs |= node.outs
        wires |= node.wires
    return Node(ins & ~outs, outs & ~ins, wires)


def joint_gamma(k: int) -> int:
    """Gamma of ``k`` wires cut together. It is 1 for none."""
    return 2 * 2**k - 1


def bases(k: int) -> int:
    """Settings in which the upstream side of a ``k``-wire cut is measured."""
    return 2**k + 1


def states(k: int) -> int:
    """States in which the downstream side of a ``k``-wire cut is prepared."""
    return 2**k * bases(k)


@dataclass(frozen=True)
class CircuitGraph:
    """Pieces that stay whole, the edges that the user has marked already, and each tie's gamma.

    A marked edge joins nothing, but costs nothing if its two ends share a fragment anyway.
    """

    nodes: tuple[Node, ...]
    marked: int = 0
    prices: Mapping[int, Gamma] = field(default_factory=dict)

    @cached_property
    def ties(self) -> int:
        """The edges that lie within a gate."""
        return sum(1 << edge for edge in self.prices)

    @cached_property
    def ends(self) -> dict[int, tuple[int, int]]:
        """The upstream and the downstream piece of each edge that has both."""
        source = {edge: i for i, node in enumerate(self.nodes) for edge in bits(node.outs)}
        return {
            edge: (source[edge], i)
            for i, node in enumerate(self.nodes)
            for edge in bits(node.ins)
            if edge in source
        }

    @cached_property
    def inner(self) -> int:
        """The edges that run between two pieces."""
        return sum(1 << edge for edge in self.ends)

    @cached_property
    def neighbours(self) -> list[Counter[int]]:
        """For each piece, how many edges it shares with each other piece."""
        shared: list[Counter[int]] = [Counter() for _ in self.nodes]
        for upstream, downstream in self.ends.values():
            shared[upstream][downstream] += 1
            shared[downstream][upstream] += 1
        return shared

    @property
    def width(self) -> int:
        """Qubits needed to run the widest piece as a fragment: one for each wire that enters."""
        return max(((node.ins & ~self.ties).bit_count() for node in self.nodes), default=0)

    def split(self, cuts: int) -> "CircuitGraph":
        """The graph whose pieces are the fragments that ``cuts`` and the marked edges leave."""
        groups = nx.utils.UnionFind(range(len(self.nodes)))
        for edge in bits(self.inner & ~cuts & ~self.marked):
            groups.union(*self.ends[edge])
        return self.grouped(sorted(groups.to_sets(), key=min))

    def grouped(self, groups: Sequence[Iterable[int]]) -> "CircuitGraph":
        """The graph with one piece for each group of this one's."""
        return replace(self, nodes=tuple(fuse(self.nodes[i] for i in group) for group in groups))

    @cached_property
    def joint_cuts(self) -> Counter[tuple[int, int]]:
        """How many wires run from one piece to another."""
        return Counter(ends for edge, ends in self.ends.items() if edge not in self.prices)

    @cached_property
    def cost(self) -> CutCost:
        """The price of running each piece as a fragment."""
        settings = [1] * len(self.nodes)
        for (upstream, downstream), k in self.joint_cuts.items():
            settings[upstream] *= bases(k)
            settings[downstream] *= states(k)
        for tie in bits(self.inner & self.ties):
            for end in self.ends[tie]:
                settings[end] *= GATE_SETTINGS
        of_gates = prod(sorted(self.prices[tie] for tie in bits(self.inner & self.ties)))
        return CutCost(
            gamma=of_gates * prod(joint_gamma(k) for k in self.joint_cuts.values()),
            circuits=sum(settings),
            cyclic=not nx.is_directed_acyclic_graph(nx.DiGraph(list(self.joint_cuts))),
        )
