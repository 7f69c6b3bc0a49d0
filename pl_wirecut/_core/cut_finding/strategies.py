"""Strategies that make a circuit fit: its observables in groups, and the cuts for each group.

Each group, with its light cone, is a *part*, which is cut and run as a circuit of its own.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.candidates import CandidatePricer
from pl_wirecut._core.cut_finding.decompose import (
    Decomposed,
    decompose,
    forms_of,
    parts_of,
    with_markers,
)
from pl_wirecut._core.cut_finding.placement import Placement, SearchOptions, best_placement
from pl_wirecut._core.measurements.product_observables import ProductObservable
from pl_wirecut._core.planning.gate_order import outside_in
from pl_wirecut._core.planning.light_cone_groups import (
    LightCone,
    LightConeGroup,
    MarkedCircuit,
    as_one,
    cones_of,
    grouped,
)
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


class PartCuts(NamedTuple):
    """A group of observables, the index of the decomposition of its gates, and the cuts in that."""

    group: LightConeGroup
    form: int
    placement: Placement


Strategy = tuple[PartCuts, ...]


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
        self.operations = parts_of(forms_of(decompose(operations), max_wires, gate_cuts=True)[0])
        self._forms = forms_of([Decomposed(op, [op]) for op in self.operations], max_wires, True)
        self._pricer = CandidatePricer()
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
        return [
            MarkedCircuit(
                group.observables,
                list(with_markers(self._within(group)[form], at.wire_cuts, at.gates)),
            )
            for group, form, at in strategy
        ]

    def cut_gates(self, strategy: Strategy) -> Iterator[int]:
        """Yield the positions of the operations in which a strategy cuts a gate."""
        for group, form, placement in strategy:
            origins = [p for p in group.positions for _ in self._forms[form][p].parts]
            yield from (origins[position] for run in placement.gates for position in run)

    def strategies(self, options: SearchOptions) -> list[Strategy]:
        """Return a strategy for each grouping of the observables that may prove the cheapest."""
        width, total = self.max_wires, as_one(self._cones).width
        widest = max(width, *(cone.width for cone in self._cones))
        groupings = []
        if widest == width or widest < NEARLY_ALL * total:
            groupings.append(grouped(self._cones, width))
            # Neighbours that must be cut can share their cuts, in fragments that fill the device.
            if widest > width and (span := (widest // width + 1) * width) < total:
                groupings.append(grouped(self._cones, width, span))
        if total <= WHOLE_UP_TO * widest:
            groupings.append((self.whole,))
        return [
            self.strategy(groups if groups[1:] else [self.whole], options) for groups in groupings
        ]

    def strategy(self, groups: Sequence[LightConeGroup], options: SearchOptions) -> Strategy:
        """Find the cuts that make each group's light cone fit the device."""
        if len(groups) > THOROUGH_UP_TO:
            options = options._replace(is_quick=True)
        cuttings = []
        with progress_bar("Cutting parts", len(groups), unit="part") as bar:
            for group in groups:
                cuttings.append(self._cutting(group, options, may_reorder=len(groups) > 1))
                bar.update()
        return tuple(cuttings)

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

    def _cutting(
        self, group: LightConeGroup, options: SearchOptions, may_reorder: bool
    ) -> PartCuts:
        measured = [wire for i in group.observables for wire, _ in self.observables[i]]

        def cut(group: LightConeGroup) -> PartCuts:
            return PartCuts(
                group, *best_placement(self._within(group), measured, options, self._pricer)
            )

        found = cut(group)
        if not may_reorder or (found.placement.cost.gamma < 3 and not found.placement.excess):
            return found  # no wire cut could be cheaper
        reordered = group._replace(positions=outside_in(self._steps[0], group.positions, measured))
        return min(found, cut(reordered), key=lambda cutting: cutting.placement.rank[:3])

    def _within(self, group: LightConeGroup) -> list[list[Decomposed]]:
        return [[form[position] for position in group.positions] for form in self._forms]
