"""Dynamic programming for cuts: a sweep that adds the nodes of a circuit's graph one at a time.

Each node joins some of the fragments that it touches, and is cut from the others. Partial solutions
that look alike from the nodes still to come have the same future, so only the cheapest is kept. If
no more than ``beam`` are ever left, and no node touches more than ``MOST_TOUCHED`` fragments, the
sweep has proved its answer optimal.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from itertools import combinations, permutations
from math import log2, prod
from operator import or_
from typing import NamedTuple

from pl_wirecut._core.cut_finding.graph import (
    CircuitGraph,
    Gamma,
    Node,
    bases,
    bits,
    joint_gamma,
    states,
)
from pl_wirecut._core.limits import MAX_CUT_WIRES

MOST_TOUCHED = 6
"""A node that touches more fragments than this joins at most two of them, or all."""


class FragmentLimits(NamedTuple):
    """The most wires of a fragment, and whether wire cuts may not form a cycle of fragments."""

    max_wires: int
    acyclic: bool = False


class PartialFragment(NamedTuple):
    """A fragment that a sweep is still building. All fields but ``settings`` are bit masks.

    Attributes:
        ins: The edges that enter it.
        outs: The edges that leave it.
        wires: The circuit's wires that it holds.
        settings: The number of circuits that its settled wire cuts need of it.
        beyond: The edges that leave the fragments downstream of it, if cycles are forbidden.
    """

    ins: int
    outs: int
    wires: int
    settings: int
    beyond: int


class PartialCut(NamedTuple):
    """A joint wire cut between two unfinished fragments, given by their indices.

    It cuts ``wires`` wires. Of those, ``unmarked`` have no marker, and are sure to stay cut.
    """

    source: int
    target: int
    wires: int
    unmarked: int


class PartialSolution(NamedTuple):
    """The cuts among the nodes that a sweep has added so far.

    Attributes:
        gamma: The gamma of all its cuts as they stand.
        circuits: The circuits of the finished fragments.
        settled: The gamma of the cuts that can no longer change.
        cuts: The cut edges, as a bit mask.
        live: The fragments that a later node may yet join, which would turn their cuts to a third
            fragment into one joint cut.
    """

    gamma: Gamma
    circuits: int
    settled: Gamma
    cuts: int
    live: tuple[PartialFragment, ...]


class SweepResult(NamedTuple):
    """The cheapest sets of cut edges that a sweep found, and whether it tried every other set."""

    cuttings: list[int]
    exhaustive: bool


def sweep(
    graph: CircuitGraph,
    order: Sequence[int],
    limits: FragmentLimits,
    beam: float,
    bound: Gamma | float,
) -> SweepResult:
    """Search for the cheapest cuts of a graph, by adding its nodes one at a time.

    Args:
        graph: The circuit's graph.
        order: The indices of its nodes, in the order in which to add them.
        limits: What each fragment must satisfy.
        beam: The most partial solutions to keep after each node.
        bound: Solutions with a higher gamma are dropped.
    """
    partials = [PartialSolution(gamma=1, circuits=0, settled=1, cuts=0, live=())]
    frontier, exhaustive = 0, True
    for index in order:
        node = graph.nodes[index]
        frontier ^= (node.ins | node.outs) & graph.inner
        step = SweepStep(graph, node, frontier, graph.marked & graph.inner, limits, bound)
        cheapest: dict[Hashable, PartialSolution] = {}
        for partial in partials:
            exhaustive &= len(step.touched(partial)) <= MOST_TOUCHED
            for outlook, child in step.extend(partial):
                if outlook not in cheapest or child < cheapest[outlook]:
                    cheapest[outlook] = child
        partials = list(cheapest.values())
        if len(partials) > beam:
            partials, exhaustive = _most_promising(partials, step, int(beam)), False
    return SweepResult([partial.cuts for partial in partials], exhaustive)


class SweepStep(NamedTuple):
    """One step of a sweep, which adds ``node``. ``frontier`` has the edges to later nodes."""

    graph: CircuitGraph
    node: Node
    frontier: int
    marked: int
    limits: FragmentLimits
    bound: Gamma | float

    def touched(self, partial: PartialSolution) -> list[PartialFragment]:
        """Return the unfinished fragments that share an unmarked edge with the new node."""
        edges = (self.node.ins | self.node.outs) & ~self.marked
        return [f for f in partial.live if (f.ins | f.outs) & edges]

    def width(self, fragment: PartialFragment) -> int:
        """Return the number of qubits that an unfinished fragment needs so far."""
        return (fragment.ins & ~self.graph.gate_edges).bit_count()

    def extend(self, partial: PartialSolution) -> Iterator[tuple[Hashable, PartialSolution]]:
        """Yield every way to add the node to a partial solution that may still fit.

        Each comes with a key that is equal for solutions that look alike to the remaining nodes.
        """
        edges = (self.node.ins | self.node.outs) & ~self.marked
        touched = self.touched(partial)
        most = len(touched)
        for size in range(most + 1) if most <= MOST_TOUCHED else (0, 1, 2, most):
            for joined in combinations(touched, size):
                grown = self._join(joined)
                if grown is None:
                    continue
                live = [*(f for f in partial.live if f not in joined), grown]
                cuts = partial.cuts | edges & (grown.ins | grown.outs) & ~self.frontier
                if child := self._settle(partial, live, cuts):
                    yield child

    def _join(self, joined: Sequence[PartialFragment]) -> PartialFragment | None:
        """Merge the node with fragments, or return ``None`` if that undoes a cut or is too wide."""
        ins = outs = wires = beyond = 0
        settings = 1
        for fragment in joined:
            ins |= fragment.ins
            outs |= fragment.outs
            wires |= fragment.wires
            beyond |= fragment.beyond
            settings *= fragment.settings
        if ins & outs & ~self.marked:
            return None
        ins |= self.node.ins
        outs |= self.node.outs
        ins, outs, wires = ins & ~outs, outs & ~ins, wires | self.node.wires
        # Each of these three can only grow from here, and none exceeds the final width.
        lasting = ~(self.frontier | self.marked | self.graph.gate_edges)
        least = max(wires.bit_count(), (ins & lasting).bit_count(), (outs & lasting).bit_count())
        fits = least <= self.limits.max_wires
        return PartialFragment(ins, outs, wires, settings, beyond) if fits else None

    def _settle(
        self, parent: PartialSolution, live: list[PartialFragment], cuts: int
    ) -> tuple[Hashable, PartialSolution] | None:
        """Price the cuts among ``live``, and retire the fragments whose cuts cannot change."""
        settled = parent.settled
        # A cut gate joins no other cut, so it is paid for at once and forgotten.
        if gate_edges := (live[-1].ins | live[-1].outs) & self.graph.gate_edges & ~self.frontier:
            settled *= prod(self.graph.prices[gate_edge] for gate_edge in bits(gate_edges))
            if settled > self.bound:
                return None
            live = [
                PartialFragment(f.ins & ~gate_edges, f.outs & ~gate_edges, *f[2:]) for f in live
            ]
        live.sort(key=self.loose_ends, reverse=True)
        num_open = sum(1 for fragment in live if self.loose_ends(fragment))
        if any(self.width(fragment) > self.limits.max_wires for fragment in live[num_open:]):
            return None
        entering = reduce(or_, (fragment.ins for fragment in live))
        links = [
            PartialCut(i, j, shared.bit_count(), (shared & ~self.marked).bit_count())
            for i, source in enumerate(live)
            if source.outs & entering
            for j, target in enumerate(live)
            if (shared := source.outs & target.ins) and i != j
        ]
        if any(link.wires > MAX_CUT_WIRES for link in links):
            return None
        place = {i: rank for rank, i in enumerate(_still_live(len(live), num_open, links))}

        settings = [fragment.settings for fragment in live]
        unsettled = []
        for source, target, wires, unmarked in links:
            if source in place and target in place:
                unsettled.append(PartialCut(place[source], place[target], wires, unmarked))
            else:
                settled *= joint_gamma(wires)
                settings[source] *= bases(wires)
                settings[target] *= states(wires)
        # At best, the unsettled cuts all end up in one joint cut.
        if settled * joint_gamma(sum(link.unmarked for link in unsettled)) > self.bound:
            return None

        feeds: tuple[bool, ...] = ()
        if self.limits.acyclic:
            live = _looking_beyond(live)
            if any(f.beyond & f.ins for f in live):
                return None
            feeds = tuple(bool(live[i].beyond & live[j].ins) for i, j in permutations(place, 2))

        gamma = settled * prod(joint_gamma(link.wires) for link in unsettled)
        circuits = parent.circuits + sum(n for i, n in enumerate(settings) if i not in place)
        rest = tuple(PartialFragment(*live[i][:3], settings[i], live[i].beyond) for i in place)
        shapes = tuple((self.loose_ends(f), self.width(f), f.settings) for f in rest)
        return (shapes, tuple(unsettled), feeds), PartialSolution(
            gamma, circuits, settled, cuts, rest
        )

    def loose_ends(self, fragment: PartialFragment) -> int:
        """Return a fragment's edges to nodes still to come. With any, it is open and can grow."""
        return (fragment.ins | fragment.outs) & self.frontier


def _still_live(num_live: int, num_open: int, links: list[PartialCut]) -> Iterator[int]:
    """Yield the open fragments, which come first, and the others with cuts to two open ones."""
    yield from range(num_open)
    for closed in range(num_open, num_live):
        partners = {end for link in links if closed in link[:2] for end in link[:2]}
        if sum(partner < num_open for partner in partners) > 1:
            yield closed


def _looking_beyond(live: list[PartialFragment]) -> list[PartialFragment]:
    """Update each fragment's set of downstream edges, by Warshall's transitive closure."""
    beyond = [fragment.beyond for fragment in live]
    for j, middle in enumerate(live):
        for i, fragment in enumerate(live):
            if (fragment.outs | beyond[i]) & middle.ins:
                beyond[i] |= middle.outs | beyond[j]
    return [f._replace(beyond=edges) for f, edges in zip(live, beyond, strict=True)]


def _most_promising(
    partials: list[PartialSolution], step: SweepStep, beam: int
) -> list[PartialSolution]:
    """Keep ``beam`` partial solutions: the cheap ones, and costlier ones with room to grow.

    Going by gamma alone would fill the beam with solutions that put off a cut until it is too late.
    """

    def crowding(partial: PartialSolution) -> int:
        return sum(step.width(f) ** 2 for f in partial.live if step.loose_ends(f))

    rivals: Counter[Gamma] = Counter()
    scored = []
    for partial in sorted(partials, key=lambda p: (crowding(p), p.circuits)):
        rivals[partial.gamma] += 1
        scored.append((log2(partial.gamma) + log2(rivals[partial.gamma]), partial))
    return [partial for _, partial in sorted(scored)[:beam]]
