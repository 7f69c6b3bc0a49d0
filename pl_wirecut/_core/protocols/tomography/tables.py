"""Estimate a fragment's table of expectation values from subexperiments without feed-forward.

A *choice* is one setting for each of the fragment's cuts. There is a subexperiment for every choice
and every commuting group of subobservables.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array, kron
from pl_wirecut._core.measurements.product_observables import CommutingGroup, Subobservables
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.analytic import AnalyticReading
from pl_wirecut._core.protocols.tomography.circuits import (
    FragmentTemplate,
    Gates,
    sides_of,
    signed_subobservables,
)
from pl_wirecut._core.qpd.base import QPD, Kernel, Setting, Side
from pl_wirecut._core.reconstruction.contraction import BATCH, Table
from pl_wirecut._core.reconstruction.pooling import pair_axes, pool, pool_axis, set_rows
from pl_wirecut._core.reconstruction.statistics import MeanStatistic, TableSection


@dataclass(frozen=True)
class Tomography:
    """The subexperiments of one fragment, in the order [commuting group, choice].

    Attributes:
        task: The task.
        fragment: The fragment.
        cuts: The QPDs of all the links, by link index.
        subobservables: The subobservables to measure, whose terms are the table's rows.
        sides: The fragment's side of each of its cuts, or substitutes with other settings.
        shots: The shots of each subexperiment, with ``groups * choices`` elements; or ``None`` for
            exact results.
        chosen: The choices to run, as setting indices of shape ``(choices, sides)``. By default,
            all combinations are run.
        endings: The measurements made so far, by commuting group and signs. Runs of the same sides
            may share it, so that a simulator sees which circuits end alike.
    """

    task: Task
    fragment: Fragment
    cuts: Sequence[QPD]
    subobservables: Subobservables
    sides: Sequence[Side]
    shots: np.ndarray | None
    chosen: np.ndarray | None = None
    endings: dict[tuple, list[MeasurementProcess]] = field(default_factory=dict)

    def tapes(self, gates: Gates) -> list[QuantumScript]:
        """Build the subexperiments around ``gates``, the fragment's gates on the device's wires."""
        shots = iter([] if self.shots is None else self.shots.ravel().tolist())
        tapes = []
        for group in self.subobservables.commuting_groups:
            template = FragmentTemplate(self.task, self.fragment, gates, self.sides, group.basis)
            endings = {}
            for alike in self._alike:
                settings = self._choices[alike[0]]
                if (key := (group, *(s.sign for s in settings))) not in self.endings:
                    self.endings[key] = self._ending(template, group, settings)
                endings.update(dict.fromkeys(alike, self.endings[key]))
            for i, settings in enumerate(self._choices):
                operations = template.operations(settings)
                tapes.append(QuantumScript(operations, endings[i], shots=next(shots, None)))
        return tapes

    def means(self, results: Sequence[Any]) -> Array:
        """Average the results of the commuting groups that measure each row, weighted by shots.

        Args:
            results: The result of each of ``tapes``, shape ``(numbers,)`` or ``(numbers, items)``.

        Returns:
            Shape ``(rows, choices, outcomes * items)``.
        """
        count, blocks, rows, weights = len(self._choices), [], [], []
        shots = np.ones(len(results)) if self.shots is None else self.shots.ravel()
        for number, group in enumerate(self.subobservables.commuting_groups):
            own = self.subobservables.rows_of(group.members)
            for some in self._alike if self._is_analytic else [range(count)]:
                found = [results[number * count + i] for i in some]
                if self._is_analytic:
                    blocks.append(self._analytic(group, self._choices[some[0]]).means(found))
                else:
                    blocks.append(qml.math.concatenate(found))
                rows.append((own * count + np.array(some)[:, None]).ravel())
                weights.append(np.repeat(shots[number * count + np.array(some)], len(own)))
        return qml.math.reshape(
            pool(blocks, rows, weights), (self.subobservables.num_rows, count, -1)
        )

    def table(self, results: Sequence[Any]) -> Table:
        """Build the fragment's table from the result of each of ``tapes``.

        This needs all the choices to have been run, on the fragment's own sides.
        """
        outcomes = [2 ** len(side.outcomes) for side in self.sides]
        values = pair_axes(
            self.means(results), list(map(len, self.sides)), outcomes, batch_of(results)
        )
        return table_of(self.fragment, self.cuts, self.subobservables, values)

    @cached_property
    def _choices(self) -> list[list[Setting]]:
        chosen = np.ndindex(*map(len, self.sides)) if self.chosen is None else self.chosen.tolist()
        return [
            [side.setting(i) for side, i in zip(self.sides, row, strict=True)] for row in chosen
        ]

    @cached_property
    def _alike(self) -> list[list[int]]:
        """The choices' indices, grouped by their signs and so by their measurements."""
        alike = defaultdict(list)
        for i, settings in enumerate(self._choices):
            alike[tuple(setting.sign for setting in settings)].append(i)
        return list(alike.values())

    @property
    def _is_analytic(self) -> bool:
        return self.shots is None and not any(side.measures for side in self.sides)

    @property
    def _outcomes(self) -> tuple[int, ...]:
        return tuple(qubit for side in self.sides for qubit in side.outcomes)

    def _analytic(self, group: CommutingGroup, settings: Sequence[Setting]) -> AnalyticReading:
        subobservables = signed_subobservables(
            self.subobservables, group.members, self.sides, settings
        )
        return AnalyticReading.of(self.task, subobservables, self._outcomes)

    def _ending(
        self, template: FragmentTemplate, group: CommutingGroup, settings: Sequence[Setting]
    ) -> list[MeasurementProcess]:
        """Return the measurements that end a subexperiment."""
        if self._is_analytic:
            return self._analytic(group, settings).measurements()
        subobservables = signed_subobservables(
            self.subobservables, group.members, self.sides, settings
        )
        section = TableSection(subobservables, outcome=self._outcomes)
        return [template.reduction(MeanStatistic(template.labels(settings), (section,)), settings)]


def batch_of(results: Sequence[Array]) -> tuple[int, ...]:
    """Return ``(items,)`` if the results have a batch axis, or else ``()``."""
    return tuple(results[0].shape[1:])


def table_of(
    fragment: Fragment, cuts: Sequence[QPD], subobservables: Subobservables, values: Array
) -> Table:
    """Build a fragment's table, pooling shots over the cuts outside each row's light cone.

    All the settings of such a cut give the row the same mean. They are averaged, and the cut then
    contributes a factor of exactly 1. So does a fragment that is wholly outside the light cone.

    Args:
        fragment: The fragment.
        cuts: The QPDs of all the links, by link index.
        subobservables: The subobservables whose terms are the rows.
        values: Shape ``(rows, *entries of each side)``, perhaps with a last axis for a batch.
    """
    sides = sides_of(fragment, cuts)
    for axis, side in enumerate(sides, start=1):
        blind = subobservables.rows_unaffected_by(side.link)
        values = pool_axis(values, axis, blind, side.pooling, side.neutral)
    outside = subobservables.rows_outside({side.link for side in sides})
    values = set_rows(values, outside, kron([side.neutral for side in sides]))
    axes = (*fragment.axes, BATCH)[: values.ndim - 1]
    return Table(values, subobservables.rows, axes, kernels_of(fragment, cuts))


def kernels_of(fragment: Fragment, cuts: Sequence[QPD]) -> tuple[Kernel, ...]:
    """Return the kernels (QPD coefficients) of the cuts whose first side is in a fragment."""
    own = (link for link in fragment.links if link.fragments[0] == fragment.index)
    return tuple(cuts[link.index].kernel for link in own)


def table_shapes(task: Task, cuts: Sequence[QPD]) -> list[list[int]]:
    """Return the shape of one row of each fragment's table, when every setting is run."""
    return [[side.num_entries for side in sides_of(f, cuts)] for f in task.partition.fragments]


def count_circuits(task: Task, fragment: Fragment, cuts: Sequence[QPD]) -> int:
    """Count the subexperiments that a fragment needs when every setting is run."""
    return len(task.terms.subobservables[fragment.index].commuting_groups) * prod(
        map(len, sides_of(fragment, cuts))
    )
