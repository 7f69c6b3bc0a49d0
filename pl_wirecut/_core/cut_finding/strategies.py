"""Strategies that make a circuit fit: its observables in groups, and the cuts for each group.

Each group, with its light cone, is a *part*, which is cut and run as a circuit of its own.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.candidates import CandidatePricer, Pricing
from pl_wirecut._core.cut_finding.decompose import (
    Decomposed,
    coarsest_form,
    decompose,
    forms_of,
    parts_of,
    with_markers,
)
from pl_wirecut._core.cut_finding.placement import (
    Placement,
    SearchOptions,
    best_placement,
    grows_much,
)
from pl_wirecut._core.cut_finding.reuse_cuts import ReuseFitter, ReuseSearch
from pl_wirecut._core.cut_finding.search import MANY_WIRES
from pl_wirecut._core.cut_finding.wire_groups import (
    MOST_WIRES,
    GroupSearch,
    WireGroups,
    consecutive_groups,
    in_order,
)
from pl_wirecut._core.measurements.product_observables import ProductObservable, is_wide
from pl_wirecut._core.planning.gate_cuts import groups_from, marked
from pl_wirecut._core.planning.gate_order import outside_in
from pl_wirecut._core.planning.light_cone_groups import (
    LightCone,
    LightConeGroup,
    MarkedCircuit,
    as_one,
    cones_of,
    grouped,
)
from pl_wirecut._core.planning.light_cones import bit_matrix, cones
from pl_wirecut._core.planning.partition import light_cone, steps_of
from pl_wirecut._core.progress import progress_bar

WHOLE_UP_TO = 4
"""A circuit is tried as one part if it has at most this many times the wires of the device.

The widest light cone of an observable takes the device's place, if it is wider.
"""

NEARLY_ALL = 0.8
"""If one light cone holds this share of the wires, its part would cost as much as the whole."""

THOROUGH_UP_TO = 4
"""With more parts than this, each gets a quick search."""

SEARCHED_GROUPINGS = 3
"""How many of the cheapest groupings of the wires are priced, besides the consecutive ones."""


class PartCuts(NamedTuple):
    """A group of observables, the index of the decomposition of its gates, and the cuts in that."""

    group: LightConeGroup
    form: int
    placement: Placement


class Strategy(NamedTuple):
    """One way to make a circuit fit.

    Attributes:
        parts: Each group of observables, with the cuts that the search found for it.
        wire_groups: In place of ``parts``, groups of wires between which every gate is cut.
        reuses: Whether it was found for fragments that reuse qubits.
    """

    parts: tuple[PartCuts, ...] = ()
    wire_groups: WireGroups = ()
    reuses: bool = False

    @property
    def is_uncut(self) -> bool:
        """Whether all its parts fit the device with no cut added."""
        placements = (part.placement for part in self.parts)
        return not (self.wire_groups or any(p.excess or p.gates or p.wire_cuts for p in placements))

    def __str__(self) -> str:
        placements = [part.placement for part in self.parts]
        kinds = ["gate"] * (bool(self.wire_groups) or any(p.gates for p in placements))
        kinds += ["wire"] * any(p.wire_cuts for p in placements)
        circuits = f"{len(self.parts):,} parts" if len(self.parts) > 1 else "one circuit"
        return (
            f"{circuits} with {' and '.join(kinds) or 'no'} cuts{', reusing qubits' * self.reuses}"
        )


class StrategyBuilder:
    """Builds candidate strategies for one circuit, each a grouping of its observables with cuts.

    Args:
        operations: The circuit's gates and cut markers, from ``normalise``.
        observables: The product observables to estimate.
        max_wires: The device's width.
    """

    def __init__(
        self,
        operations: Sequence[Operator],
        observables: tuple[ProductObservable, ...],
        max_wires: int,
    ):
        self.observables, self.max_wires = observables, max_wires
        self._as_written = operations
        self.operations = parts_of(coarsest_form(decompose(operations), max_wires, gate_cuts=True))
        self._forms = forms_of([Decomposed(op, [op]) for op in self.operations], max_wires, True)
        self._pricer = CandidatePricer()
        self._reuse_search = ReuseSearch(self._pricer)
        self._steps = [steps_of(parts_of(form)) for form in self._forms]

    @property
    def structure(self) -> tuple:
        """A cache key for the circuit: its observables, and its gates' names and wires.

        It leaves out the gates' parameters, and so their gammas. The strategies also depend on the
        device's width and the other ``SearchOptions``, which the caller must add to the key.
        """
        return self.observables, tuple(op.name for op in self.operations), *self._steps

    @cached_property
    def is_global(self) -> bool:
        """Whether some observable acts on as many wires as all the light cones together hold."""
        return max(map(len, self.observables)) >= as_one(self._cones).width

    def marked(self, strategy: Strategy) -> list[MarkedCircuit]:
        """Return the circuit of each part of a strategy, with its cut markers inserted."""
        if strategy.wire_groups:
            gates = self._as_written
            if [op.wires for op in gates] == [op.wires for op in self.operations]:
                needless = set(self.cut_gates(strategy)).difference(self.whole.positions)
                gates = [op for p, op in enumerate(gates) if p not in needless]
            operations = marked(gates, groups_from(strategy.wire_groups))
            return [MarkedCircuit(self.everything.observables, operations)]
        return [
            MarkedCircuit(
                group.observables,
                list(with_markers(self._within(group)[form], at.wire_cuts, at.gates)),
            )
            for group, form, at in strategy.parts
        ]

    def cut_gates(self, strategy: Strategy) -> Iterator[int]:
        """Yield the positions of the operations in which a strategy cuts a gate."""
        if groups := groups_from(strategy.wire_groups):
            yield from (p for p in self._entangling if len({groups[w] for w in self._wires(p)}) > 1)
        for group, form, placement in strategy.parts:
            origins = [p for p in group.positions for _ in self._forms[form][p].parts]
            yield from (origins[position] for run in placement.gates for position in run.positions)

    def strategies(self, options: SearchOptions) -> list[Strategy]:
        """Return a strategy for each grouping of the observables that may prove the cheapest."""
        width, total = self.max_wires, as_one(self._cones).width
        widest = max(width, self.widest_cone)
        groupings = []
        if widest == width or widest < NEARLY_ALL * total:
            groupings.append(grouped(self._cones, width))
            # Neighbours that must be cut can share their cuts, in fragments that fill the device.
            if widest > width and (span := (widest // width + 1) * width) < total:
                groupings.append(grouped(self._cones, width, span))
        if self.is_narrow:
            groupings.append((self.whole,))
        return [
            self.strategy(groups if groups[1:] else [self.whole], options) for groups in groupings
        ]

    def strategies_with_reuse(self, options: SearchOptions) -> list[Strategy]:
        """Return the whole circuit with the cuts that reuse leaves, and the widest parts it fits.

        If no parts fit without cuts, they are the smallest.
        """
        found, total = [self.strategy([self.whole], options)], as_one(self._cones).width
        least = max(self.max_wires, self.widest_cone)
        if not found[0].is_uncut and least < NEARLY_ALL * total:
            for span in [*takewhile(lambda n: n > least, (total >> k for k in count(1))), least]:
                groups = grouped(self._cones, span)
                if span == least or all(self._fitter(own, options).fits([]) for own in groups):
                    found.append(self.strategy(groups, options))
                    break
        return [own for own in found if not any(part.placement.excess for part in own.parts)]

    @cached_property
    def is_narrow(self) -> bool:
        """Whether the circuit has few enough wires to search for the cuts of it as one part."""
        return as_one(self._cones).width <= WHOLE_UP_TO * max(self.max_wires, self.widest_cone)

    @cached_property
    def merits_quick_search(self) -> bool:
        """Whether cuts are slow to find and seldom win, as a wide circuit's light cones all fit."""
        return self.widest_cone <= self.max_wires and as_one(self._cones).width > MANY_WIRES

    @cached_property
    def widest_cone(self) -> int:
        """The most wires in the light cone of one observable."""
        return max([1, *(cone.width for cone in self._cones)])

    @cached_property
    def needs_gate_cuts(self) -> bool:
        """Whether wire cuts alone are hopeless, as gates that do not fit decompose into many."""
        is_wide = any(len(self._wires(position)) > self.max_wires for position in self._entangling)
        return is_wide and grows_much(self.operations, parts_of(self._forms[:2][-1]))

    def partitions(self, options: SearchOptions, weights: np.ndarray) -> list[Strategy]:
        """Return strategies that ``partition=`` could give, with the fewest groups that fit.

        Args:
            options: The constraints.
            weights: The magnitude of each observable's coefficient, shape ``(observables,)``.
        """
        wires = in_order(wire for op in (*self._as_written, *self.operations) for wire in op.wires)
        width = max(1, self.max_wires - options.spare)
        if len(wires) <= width or not self._entangling:
            return []
        found = consecutive_groups(wires, width)
        if self.is_narrow and len(wires) <= MOST_WIRES:
            gates = [self._wires(position) for position in self._entangling]
            search = GroupSearch(wires, gates, *self._gammas_and_cones(self._entangling), weights)
            found += search.best(width, options.seed)[:SEARCHED_GROUPINGS]
        return [Strategy(wire_groups=groups) for groups in dict.fromkeys(found)]

    def least_variance(self, strategy: Strategy, weights: np.ndarray) -> float:
        """Guess low at the shots × variance of a strategy of ``wire_groups``, without planning it.

        Each group is taken to read all its terms in one basis, and each cut gate in a term's light
        cone to multiply the variance by gamma alone.
        """
        groups, cut = groups_from(strategy.wire_groups) or {}, list(self.cut_gates(strategy))
        gammas, inside = self._gammas_and_cones(cut)
        logs = np.zeros((len(strategy.wire_groups), len(weights)))
        reads = np.zeros(logs.shape, dtype=bool)
        for position, gamma, cone in zip(cut, gammas, inside, strict=True):
            sides = list({groups[wire] for wire in self._wires(position)})
            logs[sides] += np.log(gamma) * cone
            reads[sides] |= cone
        for i, observable in enumerate(self.observables):
            reads[[groups[wire] for wire, _ in observable if wire in groups], i] = True
        return float(np.sqrt((np.exp(logs.clip(max=200)) * reads) @ weights**2).sum() ** 2)

    def strategy(self, groups: Sequence[LightConeGroup], options: SearchOptions) -> Strategy:
        """Find the cuts that make each group's light cone fit the device."""
        if len(groups) > THOROUGH_UP_TO:
            options = options._replace(is_quick=True)
        cuttings = []
        with progress_bar("Cutting parts", len(groups), unit="part") as bar:
            for group in groups:
                cuttings.append(self._cutting(group, options, may_reorder=len(groups) > 1))
                bar.update()
        return Strategy(tuple(cuttings), reuses=options.reuses)

    @cached_property
    def whole(self) -> LightConeGroup:
        """One group of all the observables, without the gates that commutation makes needless.

        Those gates lead to a measured wire, but commute with every observable as it stands at that
        point of the circuit. Gates that lead to no measured wire stay, as ``partition`` drops them
        later.
        """
        steps, needed = self._steps[0], as_one(self._cones).as_group()
        reached = light_cone(
            steps, {wire for observable in self.observables for wire, _ in observable}
        )
        needless = {p for p in reached if not steps[p].is_marker}.difference(needed.positions)
        return LightConeGroup(
            needed.observables, tuple(p for p in range(len(steps)) if p not in needless)
        )

    @property
    def everything(self) -> LightConeGroup:
        """One group of all the observables, with every gate."""
        return LightConeGroup(
            tuple(range(len(self.observables))), tuple(range(len(self.operations)))
        )

    @cached_property
    def _cones(self) -> list[LightCone]:
        return cones_of(self._steps[0], self.observables)

    @cached_property
    def _entangling(self) -> list[int]:
        """The positions of the gates on several wires that the user has not marked."""
        steps = enumerate(self._steps[0])
        return [
            p for p, step in steps if len(self._wires(p)) > 1 and not (step.is_marker or step.sides)
        ]

    def _wires(self, position: int) -> tuple[Hashable, ...]:
        return self.operations[position].wires.labels

    def _gammas_and_cones(self, positions: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return some gates' gammas, and their light cones in shape ``(gates, observables)``."""
        gates, affected = [self.operations[p] for p in positions], self._affected
        inside = bit_matrix([affected[p] for p in positions], len(self.observables))
        return self._pricer.rough_gammas(gates, Pricing.BY_VALUE), inside

    @cached_property
    def _affected(self) -> list[int]:
        return cones(self._steps[0], self.observables)

    def _cutting(
        self, group: LightConeGroup, options: SearchOptions, may_reorder: bool
    ) -> PartCuts:
        measured, own = self._measured(group), (self.observables[i] for i in group.observables)
        sampled = [wire for observable in filter(is_wide, own) for wire, _ in observable]

        def cut(group: LightConeGroup) -> PartCuts:
            search = self._within(group), measured, options
            if options.reuses:
                is_thorough = may_reorder or self.is_narrow
                return PartCuts(group, *self._reuse_search.placement(*search, sampled, is_thorough))
            return PartCuts(group, *best_placement(*search, self._pricer))

        found = cut(group)
        if not may_reorder or (found.placement.cost.gamma < 3 and not found.placement.excess):
            return found  # no wire cut could be cheaper
        reordered = group._replace(positions=outside_in(self._steps[0], group.positions, measured))
        return min(found, cut(reordered), key=lambda cutting: cutting.placement.rank[:3])

    def _fitter(self, group: LightConeGroup, options: SearchOptions) -> ReuseFitter:
        return ReuseFitter(self._within(group)[-1], self._measured(group), options, self._pricer)

    def _measured(self, group: LightConeGroup) -> list[Hashable]:
        return [wire for i in group.observables for wire, _ in self.observables[i]]

    def _within(self, group: LightConeGroup) -> list[list[Decomposed]]:
        return [[form[position] for position in group.positions] for form in self._forms]
