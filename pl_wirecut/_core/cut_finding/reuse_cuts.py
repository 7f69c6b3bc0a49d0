"""Find the cuts that a circuit still needs when its fragments may reuse qubits.

There are two ways, and the lower gamma wins. One starts from cuts that fit without reuse, and drops
all that it can. The other starts from none, and cuts the gates that keep the most qubits waiting.
Those gates need not separate anything.
"""

from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from math import log, prod

import numpy as np

from pl_wirecut._core.cut_finding.candidates import CandidatePricer
from pl_wirecut._core.cut_finding.decompose import CutGates, Decomposed, parts_of, with_markers
from pl_wirecut._core.cut_finding.graph import CutCost, Gamma, bases, joint_gamma, states
from pl_wirecut._core.cut_finding.graph_builder import WireCandidate
from pl_wirecut._core.cut_finding.placement import Placement, SearchOptions, best_placement
from pl_wirecut._core.cut_finding.wire_groups import in_order
from pl_wirecut._core.limits import MAX_OUTCOME_WIRES
from pl_wirecut._core.planning.gate_cuts import marked
from pl_wirecut._core.planning.partition import Fragment, Partition, partition, steps_of
from pl_wirecut._core.planning.reuse import fits_with_reuse, supports_of
from pl_wirecut._core.planning.reuse_order import Ordering, Support, narrow_ordering
from pl_wirecut._core.planning.reuse_schedule import StepName

Marker = WireCandidate | CutGates

MOST_ADDED, MOST_KEPT = 10, 16
"""The most gates to cut from none, and the cuts that prove needed before no more are tested."""

MOST_SETTINGS = 1000
"""No cut is dropped if the wire cuts of the joined fragment would have more settings than this."""

SCORED, SEARCHED, FEW_QUBITS = 48, 4, 64
"""For each cut, so many gates are scored in the present order. On a few qubits, the best of them
each get a search for a new order."""


class ReuseSearch:
    """Finds the cuts of a circuit's parts. Parts that differ only in their wires share a search."""

    def __init__(self, pricer: CandidatePricer) -> None:
        self._pricer, self._known = pricer, dict[Hashable, tuple[list[Hashable], int, Placement]]()

    def placement(
        self,
        forms: Sequence[Sequence[Decomposed]],
        measured: Sequence[Hashable],
        options: SearchOptions,
        sampled: Collection[Hashable],
        is_thorough: bool,
    ) -> tuple[int, Placement]:
        """Do as ``best_placement``, for fragments that reuse qubits.

        ``sampled`` has the wires of samples that are too wide to list, if there are any. Without
        ``is_thorough`` the slow search for cuts without reuse is left out, and the placement has an
        ``excess`` if the other way fails.
        """
        fitters = [ReuseFitter(form, measured, options, self._pricer, sampled) for form in forms]
        for number, fitter in enumerate(fitters):
            if fitter.fits([]):
                return number, Placement(0, CutCost(1, 1, False), options.limits.max_wires, ())
        wires = in_order(wire for form in forms for op in parts_of(form) for wire in op.wires)
        key = options, is_thorough, bool(sampled), *(fitter.shape(wires) for fitter in fitters)
        if key not in self._known:
            found = [(len(forms) - 1, fitters[-1].pruned(fitters[-1].added()))]
            if is_thorough:
                plain = options._replace(reuses=False)
                number, best = best_placement(forms, measured, plain, self._pricer)
                markers: list[Marker] = [*best.wire_cuts, *best.gates]
                found.insert(0, (number, best if best.excess else fitters[number].pruned(markers)))
            self._known[key] = wires, *min(found, key=lambda pair: pair[1].rank)
        theirs, number, placement = self._known[key]
        return number, placement.relabelled(dict(zip(theirs, wires, strict=True)))


class ReuseFitter:
    """Tests and improves the cuts of one circuit. The arguments are as in ``ReuseSearch``."""

    def __init__(
        self,
        circuit: Sequence[Decomposed],
        measured: Sequence[Hashable],
        options: SearchOptions,
        pricer: CandidatePricer,
        sampled: Collection[Hashable] = (),
    ) -> None:
        self._sampled = set(sampled)
        self._circuit, self._measured = circuit, tuple(dict.fromkeys(measured))
        self._max_wires, self._options, self._pricer = options.limits.max_wires, options, pricer

    def shape(self, wires: Sequence[Hashable]) -> Hashable:
        """Return a key that is equal for circuits that differ only in the labels of their wires."""
        number = {wire: i for i, wire in enumerate(wires)}.get
        steps = (
            (tuple(map(number, s.wires)), s.is_marker, s.reads, s.axes, tuple(map(len, s.sides)))
            for s in steps_of(parts_of(self._circuit))
        )
        return tuple(steps), frozenset(map(number, self._measured)), tuple(self._gammas.items())

    def fits(self, markers: Sequence[Marker]) -> bool:
        """Return whether, with these cuts, reuse makes every fragment fit."""
        found = self._partition(markers)
        held = (len(self._sampled.intersection(f.finals)) for f in found.fragments)
        if found.links and max(held) > MAX_OUTCOME_WIRES:  # a table would have to list them
            return False
        return not (self._options.limits.acyclic and found.cycle) and all(
            fits_with_reuse(found, f, self._max_wires)
            and (f.width <= self._max_wires or _settings(f) <= MOST_SETTINGS)
            for f in found.fragments
        )

    def _placement(self, markers: Sequence[Marker]) -> Placement:
        """Describe some cuts. The ``excess`` is 1 if they do not fit."""
        found, (wire_cuts, gates) = self._partition(markers), _by_kind(markers)
        of_wires = prod(joint_gamma(len(link.wires)) for link in found.wire_links)
        circuits = sum(map(_settings, found.fragments))
        cost = CutCost(of_wires * prod(map(self._gamma, gates)), circuits, bool(found.cycle))
        excess = int(not self.fits(markers))
        return Placement(excess, cost, self._max_wires + excess, wire_cuts, tuple(sorted(gates)))

    def pruned(self, markers: Sequence[Marker]) -> Placement:
        """Drop the cuts that are not needed, trying the most expensive first and many at once."""
        kept, needed = sorted(markers, key=self._gamma, reverse=True), 0
        waiting = [kept] if kept and self.fits(kept) else []
        while waiting and needed < MOST_KEPT:
            some = waiting.pop()
            if self.fits(rest := [marker for marker in kept if marker not in some]):
                kept = rest
            elif len(some) > 1:
                waiting += some[len(some) // 2 :], some[: len(some) // 2]
            else:
                needed += 1
        return self._placement(kept)

    def added(self) -> list[Marker]:
        """Cut gates one by one until the circuit fits. It is empty if that looks hopeless."""
        operations = parts_of(self._circuit)
        whole = partition(steps_of(operations), self._measured, True)
        runs = [run for run in self._gammas if len(operations[run[0]].wires) == 2]
        markers: list[Marker] = []
        for fragment in (f for f in whole.fragments if f.width > self._max_wires):
            supports = supports_of(whole, fragment)
            own = [run for run in runs if run[0] in supports]
            ordering = self._ordering(supports, fragment)
            while ordering.excess:
                if not own or ordering.width - self._max_wires > MOST_ADDED - len(markers):
                    return []
                run, after = self._best_cut(supports, own, ordering, fragment)
                if (ordering.excess - after.excess) * (MOST_ADDED - len(markers)) < ordering.excess:
                    return []
                supports, ordering = _with_cut(supports, run), after
                own.remove(run)
                markers.append(CutGates(run))
        return markers

    def _best_cut(
        self,
        supports: dict[StepName, Support],
        runs: Sequence[tuple[int, ...]],
        ordering: Ordering,
        fragment: Fragment,
    ) -> tuple[tuple[int, ...], Ordering]:
        """Return the gates whose cut lowers the excess most for its gamma, and the order then."""

        def merit(run: tuple[int, ...], excess: int) -> float:
            return (ordering.excess - excess) / log(float(self._gammas[run][0]) + 0.1)

        def span(run: tuple[int, ...]) -> int:
            return int(np.ptp([ordering.ranks[qubit] for qubit in supports[run[0]].wires]))

        def in_same_order(run: tuple[int, ...]) -> float:
            live = ordering.live(list(_with_cut(supports, run).values()))
            return merit(run, (live - self._max_wires).clip(min=0).sum())

        longest = sorted(runs, key=span, reverse=True)[:SCORED]
        count = SEARCHED if fragment.width <= FEW_QUBITS else 1
        best = sorted(longest, key=in_same_order, reverse=True)[:count]
        found = [(run, self._ordering(_with_cut(supports, run), fragment)) for run in best]
        return max(found, key=lambda pair: merit(pair[0], pair[1].excess))

    def _ordering(self, supports: dict[StepName, Support], fragment: Fragment) -> Ordering:
        return narrow_ordering(tuple(supports.values()), fragment.width, self._max_wires, True)

    def _partition(self, markers: Sequence[Marker]) -> Partition:
        operations = marked(list(with_markers(self._circuit, *_by_kind(markers))))
        return partition(steps_of(operations), self._measured, True)

    def _gamma(self, marker: Marker) -> Gamma:
        if isinstance(marker, WireCandidate):
            return joint_gamma(1)
        return self._gammas[marker.positions][max(0, len(marker.sides) - 2)]

    @cached_property
    def _gammas(self) -> dict[tuple[int, ...], tuple[Gamma, ...]]:
        """The ``GateCandidate.gammas`` of the gates that the user has not marked, by position."""
        operations, pricing = parts_of(self._circuit), self._options.pricing
        found = self._pricer.candidates(operations, pricing, self._max_wires)
        return {gate.positions: gate.gammas for gate in found if not gate.is_marked}


def _by_kind(markers: Sequence[Marker]) -> tuple[tuple[WireCandidate, ...], tuple[CutGates, ...]]:
    wire_cuts = tuple(marker for marker in markers if isinstance(marker, WireCandidate))
    return wire_cuts, tuple(marker for marker in markers if isinstance(marker, CutGates))


def _settings(fragment: Fragment) -> int:
    """Count the combinations of settings of a fragment's wire cuts."""
    of_inputs = prod(states(len(link.wires)) for link in fragment.incoming)
    return of_inputs * prod(bases(len(link.wires)) for link in fragment.outgoing)


def _with_cut(supports: dict[StepName, Support], run: tuple[int, ...]) -> dict[StepName, Support]:
    """Replace the gates at some positions by an operation on each of their qubits."""
    found: dict[StepName, Support] = {}
    for name, support in supports.items():
        if isinstance(name, int) and name in run:
            axes = support.axes if all(support.axes) else ("",) * len(support.axes)
            sides = enumerate(zip(support.wires, axes, strict=True))
            found |= {(~name, i): Support((qubit,), (axis,)) for i, (qubit, axis) in sides}
        else:
            found[name] = support
    return found
