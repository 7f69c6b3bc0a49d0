"""Tallies, and their derivatives by the shift rule, from counts drawn at the exact chances."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from pl_wirecut.execution.batch import Columns, Tapes, batch_sizes
from pl_wirecut.execution.derivatives import refuse_finite_differences
from pl_wirecut.execution.simulators.programs import Part, Programs
from pl_wirecut.execution.simulators.states import Simulator
from pl_wirecut.execution.simulators.steps import bits_of, mask_of
from pl_wirecut.execution.simulators.walk import Branches, Circuits, Walk, groups_of, joined, taken

MOST_NUMBERS = 2**20
"""Outcomes and results that are held at once, unless one circuit has more."""


class Family:
    """The tapes of one fragment, and the circuits that are to run for them.

    A row of the results is an item of a tape. Circuit i adds its result, ``weights[i]`` times, to
    column ``columns[i]`` of the Jacobian; or it is not shifted, and that column is -1.
    """

    def __init__(self, tapes: Tapes, moving: Columns, with_values: bool) -> None:
        self.tapes, self.programs = tapes, Programs(tapes)
        every_tape = np.arange(len(tapes) * with_values)
        runs = [(every_tape, -1, 0, -1, 1.0), *self._shifts(moving)]
        lengths = [len(run[0]) for run in runs]
        numbers, *settings = zip(*runs, strict=True)
        arrays = [np.concatenate(numbers), *(np.repeat(s, lengths) for s in settings)]
        sizes = np.array([size or 1 for size in batch_sizes(tapes, self.programs.sources)])[
            arrays[0]
        ]
        items = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        owners, places, steps, self.columns, self.weights = (np.repeat(a, sizes) for a in arrays)
        shots = np.array([tape.shots.total_shots or 1.0 for tape in tapes])
        self.circuits = Circuits(owners, items, shots[owners], places, steps)
        self.sizes = np.array([tape.measurements[0].statistic.size for tape in tapes])

    def _shifts(self, moving: Columns) -> Iterator[tuple[np.ndarray, int, int, int, float]]:
        """(tapes, place in the table, shifted step, column, weight). As in PennyLane, a gate with
        no path to the tally is not shifted."""
        programs = self.programs
        columns_of = {n: moving[id(op)] for n, op in programs.sources.items() if id(op) in moving}
        masks, reach = np.array(programs.masks), programs.observed
        rules: dict[int, list[tuple[int, int, float]]] = {}
        for place in reversed(range(programs.table.shape[1] * bool(columns_of))):
            numbers = programs.table[:, place]
            is_seen = masks[numbers] & reach > 0
            reach = reach | masks[numbers] * is_seen
            for number in sorted(columns_of.keys() & set(numbers[is_seen].tolist())):
                if number not in rules:
                    gate = programs.steps[number]
                    rules[number] = [
                        (programs.add(replace(gate, op=op)), column, weight)
                        for op, column, weight in _shifted(gate.op, columns_of[number])
                    ]
                holders = np.flatnonzero(is_seen & (numbers == number))
                yield from ((holders, place, *term) for term in rules[number])

    def results(self, simulator: Simulator) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """(circuits, start, values): some circuits' results from a position on, a row for each."""
        owners, shots = self.circuits.tapes, self.circuits.shots
        most = 2.0 ** min(self.programs.num_bits, 62)
        outcomes = np.minimum(shots, most) if self.tapes[0].shots else most
        loads = np.cumsum(outcomes + self.sizes[owners]) // MOST_NUMBERS
        for chunk in filter(len, groups_of(loads)):
            yield from self._chunk(chunk, simulator)

    def _chunk(
        self, chunk: np.ndarray, simulator: Simulator
    ) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        circuits, drawn = taken(self.circuits, chunk), defaultdict(list)
        for turn, branches in Walk(self.programs, circuits, simulator):
            drawn[turn].append(branches)
        kinds, parts = self.programs.kinds, self.programs.parts
        for turn, found in drawn.items():
            branches = joined(found)
            kind_of = kinds[circuits.tapes[branches.circuits]]
            for group in groups_of(kind_of):
                own = parts[kind_of[group[0]]]
                start = [0, *accumulate(statistic.size for statistic, _ in own)][turn]
                members, values = _statistics(own[turn], taken(branches, group), simulator.rng)
                yield chunk[members], start, values


def _statistics(
    part: Part, branches: Branches, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    statistic, places = part
    members, circuits = _distinct(branches.circuits)
    records, rows = _distinct(branches.records & mask_of(places))
    bits = bits_of(records, places)
    if hasattr(statistic, "of_many"):
        return members, statistic.of_many(bits, circuits, rows, branches.shots)
    shots = (rng.permutation(np.repeat(rows[g], branches.shots[g])) for g in groups_of(circuits))
    return members, np.array([statistic(bits[each]) for each in shots], dtype=float)


def _distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique`` with its inverse, which need not sort if the numbers are small."""
    if numbers.dtype == object or numbers.max() > 8 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_present = np.bincount(numbers) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[numbers]


def _shifted(op: Operator, columns: dict[int, int]) -> Iterator[tuple[Operator, int, float]]:
    """The terms of df/dx = sum of weight × f(scale × x + shift), for each parameter that moves."""
    if getattr(op, "grad_method", None) != "A":
        refuse_finite_differences(QuantumScript([op]))
    for i, column in columns.items():
        recipe: Any = op.grad_recipe[i]
        if recipe is None:
            rule = qml.gradients.generate_shift_rule(op.parameter_frequencies[i])
            recipe = [(weight, 1, shift) for weight, shift in rule]
        for weight, scale, shift in recipe:
            data = [*op.data[:i], scale * op.data[i] + shift, *op.data[i + 1 :]]
            yield bind_new_parameters(op, data), column, weight
