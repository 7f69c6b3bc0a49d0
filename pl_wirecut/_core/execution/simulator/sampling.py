"""Tallies, and their derivatives by the shift rule, from counts drawn at the exact chances."""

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
from pl_wirecut._core.execution.simulator.programs import Part, Programs
from pl_wirecut._core.execution.simulator.states import StateSimulator
from pl_wirecut._core.execution.simulator.steps import bits_of, mask_of
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes

MOST_NUMBERS = 2**20
"""Outcomes and results that are held at once, unless one circuit has more."""


class FragmentSampler:
    """The tapes of one fragment, and the circuits that are to run for them.

    A row of the results is an item of a tape. Circuit i adds its result, ``weights[i]`` times, to
    column ``columns[i]`` of the Jacobian; or it is not shifted, and that column is -1.
    """

    def __init__(
        self, numbered: Mapping[int, QuantumScript], shifts: Sequence[Shift], with_values: bool
    ) -> None:
        self.tapes = tapes = list(numbered.values())
        self.programs = Programs(tapes)
        arrays: list[np.ndarray] = [np.arange(len(tapes) * with_values)]
        arrays += [np.full(len(arrays[0]), unshifted) for unshifted in (-1, 0, -1, 1.0)]
        if shifts:
            circuits, positions, gates, columns, weights = zip(*shifts, strict=True)
            holders = np.searchsorted(list(numbered), np.array(circuits))
            replaced = self.programs.replaced(holders, np.array(positions), gates)
            added = (holders, *replaced, columns, weights)
            arrays = [np.append(a, np.asarray(b)) for a, b in zip(arrays, added, strict=True)]
        counts = [size or 1 for size in batch_sizes(tapes, self.programs.sources)]
        sizes = np.array(counts)[arrays[0]]
        items = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        owners, places, steps, self.columns, self.weights = (np.repeat(a, sizes) for a in arrays)
        shots = np.array([tape.shots.total_shots or 1.0 for tape in tapes])
        self.circuits = CircuitVariants(owners, items, shots[owners], places, steps)
        self.sizes = np.array([tape.measurements[0].statistic.size for tape in tapes])

    def results(self, simulator: StateSimulator) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """(circuits, start, values): some circuits' results from a position on, a row for each."""
        owners, shots = self.circuits.tapes, self.circuits.shots
        most = 2.0 ** min(self.programs.num_bits, 62)
        outcomes = np.minimum(shots, most) if self.tapes[0].shots else most
        loads = np.cumsum(outcomes + self.sizes[owners]) // MOST_NUMBERS
        for chunk in filter(len, groups_of(loads)):
            yield from self._chunk(chunk, simulator)

    def _chunk(
        self, chunk: np.ndarray, simulator: StateSimulator
    ) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        circuits, drawn = taken(self.circuits, chunk), defaultdict(list)
        for turn, branches in BranchTraversal(self.programs, circuits, simulator):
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
    part: Part, branches: ShotBranches, rng: np.random.Generator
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
