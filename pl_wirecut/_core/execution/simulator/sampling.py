"""Sample a fragment's circuits and their shifted copies, and reduce the counts to vectors."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.parameter_shift import Shift
from pl_wirecut._core.execution.simulator.branching import (
    BranchTraversal,
    CircuitVariants,
    ShotBranches,
    groups_of,
    joined,
    taken,
)
from pl_wirecut._core.execution.simulator.states import StateSimulator
from pl_wirecut._core.execution.simulator.step_table import StatisticPart, StepTable
from pl_wirecut._core.execution.simulator.steps import bits_of, mask_of
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes

MOST_NUMBERS = 2**20
"""The most outcomes and results that are held at once, unless one circuit has more."""


class FragmentSampler:
    """Simulates one fragment's tapes, and their copies for the parameter-shift rule.

    An *item* is one set of a broadcast tape's parameters. Any other tape has a single item.

    Args:
        numbered: The tapes, under their indices in the executor's batch.
        shifts: The shifted copies of those tapes.
        with_values: Whether the unshifted tapes run too.

    Attributes:
        circuits: The circuits that run: one for each item of each tape or shift.
        columns: Each circuit's column of the Jacobian, or -1 if it is not shifted.
        weights: Each circuit's weight in the shift rule, or 1.
        sizes: The length of each tape's result for one item.
    """

    def __init__(
        self, numbered: Mapping[int, QuantumScript], shifts: Sequence[Shift], with_values: bool
    ) -> None:
        self.tapes = tapes = list(numbered.values())
        self.step_table = StepTable(tapes)
        arrays: list[np.ndarray] = [np.arange(len(tapes) * with_values)]
        arrays += [np.full(len(arrays[0]), unshifted) for unshifted in (-1, 0, -1, 1.0)]
        if shifts:
            circuits, positions, gates, columns, weights = zip(*shifts, strict=True)
            holders = np.searchsorted(list(numbered), np.array(circuits))
            replaced = self.step_table.replaced(holders, np.array(positions), gates)
            added = (holders, *replaced, columns, weights)
            arrays = [np.append(a, np.asarray(b)) for a, b in zip(arrays, added, strict=True)]
        counts = [size or 1 for size in batch_sizes(tapes, self.step_table.sources)]
        sizes = np.array(counts)[arrays[0]]
        items = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        owners, places, steps, self.columns, self.weights = (np.repeat(a, sizes) for a in arrays)
        shots = np.array([tape.shots.total_shots or 1.0 for tape in tapes])
        self.circuits = CircuitVariants(owners, items, shots[owners], places, steps)
        self.sizes = np.array([tape.measurements[0].statistic.size for tape in tapes])

    def results(self, simulator: StateSimulator) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Simulate the circuits, and yield their results in blocks.

        Yields:
            The indices of some circuits, an offset into their results, and the entries from that
            offset on, of shape ``(circuits, entries)``.
        """
        owners, shots = self.circuits.tapes, self.circuits.shots
        most = 2.0 ** min(self.step_table.num_bits, 62)
        outcomes = np.minimum(shots, most) if self.tapes[0].shots else most
        loads = np.cumsum(outcomes + self.sizes[owners]) // MOST_NUMBERS
        for chunk in filter(len, groups_of(loads)):
            yield from self._chunk(chunk, simulator)

    def _chunk(
        self, chunk: np.ndarray, simulator: StateSimulator
    ) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        circuits, drawn = taken(self.circuits, chunk), defaultdict(list)
        for index, branches in BranchTraversal(self.step_table, circuits, simulator):
            drawn[index].append(branches)
        kinds, parts = self.step_table.kinds, self.step_table.parts
        for index, found in drawn.items():
            branches = joined(found)
            kind_of = kinds[circuits.tapes[branches.circuits]]
            for group in groups_of(kind_of):
                own = parts[kind_of[group[0]]]
                start = [0, *accumulate(statistic.size for statistic, _ in own)][index]
                members, values = _statistics(own[index], taken(branches, group), simulator.rng)
                yield chunk[members], start, values


def _statistics(
    part: StatisticPart, branches: ShotBranches, rng: np.random.Generator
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
    """Return ``np.unique`` with its inverse, without sorting if the numbers are small."""
    if numbers.dtype == object or numbers.max() > 8 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_present = np.bincount(numbers) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[numbers]
