"""A sample reduction that returns outcome counts, from which error bars are estimated.

It stands in for a ``MeanStatistic``, the function from a circuit's measured bits to a vector of
means. That vector is a sequence of *sections*, such as one for each fragment that the circuit runs.
A *part* here is one section, with only the bits that it reads. The size of the counts stops growing
with the shots once every outcome can have been seen.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from pl_wirecut._core.reconstruction.statistics import (
    Contributions,
    MeanStatistic,
    ShotContributions,
)
from pl_wirecut._core.subexperiments.readout_error import NUDGE, ReadoutCalibration

BITS_PER_FLOAT = 48
"""How many measured bits are packed into one number of the result."""

CALIBRATION = -1
"""Replaces the part's index in the rows that hold a bit's readout calibration, three a bit."""


@dataclass(frozen=True)
class _Rows:
    """The counts of one part, as a flattened array of shape ``(capacity, 2 + floats)``.

    Each outcome seen has a row (part, count, *packed bits). The remaining rows are zero.
    """

    part: int
    capacity: int
    floats: int

    @property
    def size(self) -> int:
        return self.capacity * (2 + self.floats)

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        places = np.arange(bits.shape[1])
        place_values = (places[:, None] // BITS_PER_FLOAT == np.arange(self.floats)) << (
            places[:, None] % BITS_PER_FLOAT
        )
        seen, kinds = np.unique(bits @ place_values, axis=0, return_inverse=True)
        # A device that rounds its shots up may see more outcomes than were planned for.
        rows = np.zeros((max(self.capacity, len(seen)), 2 + self.floats))
        rows[: len(seen)] = np.c_[
            np.full(len(seen), self.part), np.bincount(kinds, probabilities), seen
        ]
        return rows.ravel()

    def of_many(
        self, bits: np.ndarray, circuits: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Count several circuits' outcomes. The arguments are as in ``MeanStatistic.of_many``."""
        groups = np.split(np.argsort(circuits), np.cumsum(np.bincount(circuits))[:-1])
        return np.array([self(bits[rows[group]], counts[group]) for group in groups])


@dataclass(frozen=True)
class CountStatistic:
    """Replaces a ``MeanStatistic``, and counts the outcomes that each of its sections reads.

    Attributes:
        means: The statistic that is replaced.
        shots: The circuit's shots, which bound the number of distinct outcomes.
    """

    means: MeanStatistic
    shots: int
    lists_shots = True  # so the results of several runs are concatenated, and not averaged

    @cached_property
    def parts(self) -> tuple[tuple[tuple[int, ...], _Rows], ...]:
        """For each section, the columns that it reads and the statistic that counts them."""
        floats = 1 + len(self.means.labels) // BITS_PER_FLOAT
        return tuple(
            (columns, _Rows(i, min(self.shots, 2 ** len(columns)), floats))
            for i, (columns, _) in enumerate(self.means.parts)
        )

    @cached_property
    def size(self) -> int:
        return sum(part.size for _, part in self.parts)

    @property
    def mitigated_bits(self) -> list[int]:
        return self.means.mitigated_bits

    @property
    def calibration_group(self) -> Hashable:
        return self.means.calibration_group

    def corrected(self, calibration: ReadoutCalibration) -> "CountStatistic":
        """Return a statistic that gives the same raw counts, followed by ``calibration``."""
        return replace(self, means=self.means.corrected(calibration))

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        found = [part(bits[:, columns], probabilities) for columns, part in self.parts]
        if calibration := self.means.calibration:
            rows = np.full(
                (3, len(calibration.keys), 2 + self.parts[0][1].floats), CALIBRATION, float
            )
            rows[..., 1:3] = (
                calibration.rates,
                calibration.errors,
                calibration.keys[:, None] * [1, 1],
            )
            found.append(rows.ravel())
        return np.concatenate(found)

    def read(self, result: np.ndarray) -> "CountedResult":
        """Decode the vector that this statistic returned, into means and per-shot contributions.

        It may be several vectors end to end, each with its own calibration, as from a circuit that
        ran on several regions of a chip.
        """
        rows = np.reshape(result, (-1, 2 + self.parts[0][1].floats))
        starts = np.flatnonzero((rows[:-1, 0] == CALIBRATION) & (rows[1:, 0] != CALIBRATION)) + 1
        first, *others = map(self._read_one, np.split(rows, starts))
        return _pooled([first, *others]) if others else first

    def _read_one(self, rows: np.ndarray) -> "CountedResult":
        statistic = self.means
        if len(added := rows[rows[:, 0] == CALIBRATION, 1:3]):
            rates, errors, keys = added.reshape(3, -1, 2)
            statistic = statistic.corrected(
                ReadoutCalibration(rates, errors, keys[:, 0].astype(np.int64))
            )
        rows, means, shots = rows.astype(np.int64), list[np.ndarray](), []
        drifts: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(statistic.size))
        for i, (columns, part) in enumerate(statistic.parts):
            own, places = rows[(rows[:, 0] == i) & (rows[:, 1] > 0)], np.arange(len(columns))
            bits, counts = (
                own[:, 2 + places // BITS_PER_FLOAT] >> places % BITS_PER_FLOAT & 1,
                own[:, 1].astype(float),
            )
            start = sum(map(len, means))
            means.append(part(bits, counts))
            shots.append((part, part.read(bits, counts)))
            for key, nudged in part.calibration.nudged() if part.calibration else ():
                change = part.corrected(nudged)(bits, counts) - means[-1]
                drifts[key][start : start + part.size] = change / NUDGE
        return CountedResult(np.concatenate(means), int(counts.sum()), shots, dict(drifts))


@dataclass(frozen=True)
class CountedResult:
    """A circuit's means, with all that is needed to estimate their variance.

    Attributes:
        means: The result of the ``MeanStatistic``, shape ``(size,)``.
        shots: The number of shots that were actually taken.
        parts: For each section, its own statistic, and what each outcome seen adds to its means.
        drifts: By the key of each calibrated readout error rate, the change in ``means`` when that
            rate moves by one standard error, shape ``(size,)``. Other circuits may share the
            calibration, so ``variance`` leaves this out.
    """

    means: np.ndarray
    shots: int
    parts: list[tuple[MeanStatistic, ShotContributions]]
    drifts: dict[int, np.ndarray]

    def variance(self, slopes: np.ndarray) -> float:
        """Estimate the variance of ``slopes @ means``, for ``slopes`` of shape ``(size,)``."""
        starts = accumulate((part.size for part, _ in self.parts), initial=0)
        pairs = zip(self.parts, starts, strict=False)
        return sum(part.variance(shots, slopes[start:]) for (part, shots), start in pairs)


def _pooled(runs: Sequence[CountedResult]) -> CountedResult:
    """Join several runs of one circuit, as if their shots had come from one."""
    shots = sum(run.shots for run in runs)
    drifts: dict[int, np.ndarray] = {}
    for run in runs:
        for key, drift in run.drifts.items():
            drifts[key] = drifts.get(key, 0) + drift * run.shots / shots
    parts = []
    for alike in zip(*(run.parts for run in runs), strict=True):
        fields = zip(*(own.entries[0] for _, own in alike), strict=True)
        entries = Contributions(*(np.concatenate(field, axis=-1) for field in fields))
        counts = np.concatenate([own.counts for _, own in alike])
        parts.append((alike[0][0], ShotContributions([entries], counts)))
    means = np.average([run.means for run in runs], axis=0, weights=[run.shots for run in runs])
    return CountedResult(means, shots, parts, drifts)
