"""The executor that simulates a batch without running each circuit alone.

What the circuits share is simulated once, and each one's counts are drawn from its exact
distribution with the device's own generator. A seed gives other samples than on the device itself.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from pennylane.devices import Device

from pl_wirecut._core.execution.executor import Executor
from pl_wirecut._core.execution.parameter_shift import Columns, Shift
from pl_wirecut._core.execution.simulator.adjoint import can_reverse, pull_back
from pl_wirecut._core.execution.simulator.diagonal import as_reductions, row_order
from pl_wirecut._core.execution.simulator.sampling import FragmentSampler
from pl_wirecut._core.execution.simulator.states import StateSimulator
from pl_wirecut._core.execution.simulator.tracking import track, track_pull_back
from pl_wirecut._core.operators.tapes import Tapes
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes


@dataclass(frozen=True)
class SimulatorExecutor(Executor):
    """Simulates circuits in place of a device, using its random generator and its tracker."""

    device: Device

    def run(self, circuits: Tapes) -> Sequence[Any]:
        if not circuits:
            return ()
        reducing, restore = as_reductions(circuits)
        layout = _ResultLayout(reducing)
        values = self._simulate(circuits, layout, (), 0, True)[0]
        return restore(list(map(np.reshape, np.split(values, layout.starts[1:-1]), layout.shapes)))

    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        layout = _ResultLayout(as_reductions(circuits)[0])
        found = self._simulate(circuits, layout, shifts, num_columns, with_values)
        return found.T[row_order(circuits)]

    def pull_back(
        self, circuits: Tapes, columns: Columns, num_columns: int, cotangent: np.ndarray
    ) -> np.ndarray | None:
        families = list(_ResultLayout(as_reductions(circuits)[0]).families((), True))
        if not all(can_reverse(family.step_table, columns) for family, _, _ in families):
            return None
        weights = np.empty_like(cotangent)
        weights[row_order(circuits)] = cotangent
        items = 1 + max(family.circuits.items.max() for family, _, _ in families)
        gradient, simulator = np.zeros((num_columns, items)), StateSimulator(self.device)
        for family, _, firsts in families:
            rows = weights.take(firsts[:, None] + np.arange(family.sizes.max()), mode="clip")
            pull_back(family.step_table, family.circuits, simulator, columns, rows, gradient)
        track_pull_back(self.device, sum(len(firsts) for _, _, firsts in families))
        return gradient

    def _simulate(
        self,
        circuits: Tapes,
        layout: "_ResultLayout",
        shifts: Sequence[Shift],
        num_columns: int,
        with_values: bool,
    ) -> np.ndarray:
        """Return the values, then each column of the Jacobian, in shape ``(1 + columns, rows)``."""
        simulator, runs = StateSimulator(self.device), list[tuple[int, np.ndarray]]()
        found = np.zeros((1 + num_columns, layout.starts[-1]))
        for family, numbers, firsts in layout.families(shifts, with_values):
            sizes = family.sizes[family.circuits.tapes]
            each = list(map(np.zeros, sizes)) if self.device.tracker.active else []
            for members, start, values in family.results(simulator):
                span = start + np.arange(values.shape[1])
                places = 1 + family.columns[members, None], firsts[members, None] + span
                np.add.at(found, places, family.weights[members, None] * values)
                for member, value in zip(members, values, strict=True) if each else ():
                    each[member][span] = value
            runs += zip(np.take(numbers, family.circuits.tapes), each, strict=False)
        if runs:
            track(self.device, circuits, runs)
        return found


class _ResultLayout:
    """The position and shape of each tape's result in the flattened vector of all results."""

    def __init__(self, tapes: Tapes) -> None:
        self.tapes = tapes
        self.shapes = [
            (count,) * (count is not None) + tape.measurements[0].shape()
            for tape, count in zip(tapes, batch_sizes(tapes), strict=True)
        ]
        self.starts = np.cumsum([0, *map(prod, self.shapes)])

    def families(
        self, shifts: Sequence[Shift], with_values: bool
    ) -> Iterator[tuple[FragmentSampler, list[int], np.ndarray]]:
        """Yield each fragment's sampler, its tapes' indices, and each circuit's first row."""
        fragments = [tape.measurements[0].fragment for tape in self.tapes]
        numbers_of, shifts_of = defaultdict(list), defaultdict(list)
        for number, fragment in enumerate(fragments):
            numbers_of[fragment].append(number)
        for shift in shifts:
            shifts_of[fragments[shift.circuit]].append(shift)
        for fragment, numbers in numbers_of.items():
            if with_values or shifts_of[fragment]:
                tapes = {number: self.tapes[number] for number in numbers}
                family = FragmentSampler(tapes, shifts_of[fragment], with_values)
                owners, items = family.circuits.tapes, family.circuits.items
                yield family, numbers, self.starts[numbers][owners] + items * family.sizes[owners]
