"""A statistic that keeps all that an error bar needs, in memory that stops growing with shots."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from pl_wirecut._core.reconstruction.statistics import MeanStatistic, ShotEntries
from pl_wirecut._core.subexperiments.readout_error import NUDGE, ReadoutCalibration

BITS_PER_FLOAT = 48
"""Bits that are packed into one float."""

CALIBRATION = -1
"""In place of a part's number, in the three rows that tell how a column was calibrated."""


@dataclass(frozen=True)
class _Rows:
    """A row (part, count, words of bits) for each outcome that was seen, and then rows of zeros."""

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
        groups = np.split(np.argsort(circuits), np.cumsum(np.bincount(circuits))[:-1])
        return np.array([self(bits[rows[group]], counts[group]) for group in groups])


@dataclass(frozen=True)
class CountStatistic:
    """In place of some ``MeanStatistic``, how often each of its sections saw each outcome of its bits."""

    means: MeanStatistic
    shots: int

    @cached_property
    def parts(self) -> tuple[tuple[tuple[int, ...], _Rows], ...]:
        floats = 1 + len(self.means.labels) // BITS_PER_FLOAT
        return tuple(
            (columns, _Rows(i, min(self.shots, 2 ** len(columns)), floats))
            for i, (columns, _) in enumerate(self.means.parts)
        )

    @cached_property
    def size(self) -> int:
        return sum(part.size for _, part in self.parts)

    @property
    def exposed(self) -> list[int]:
        return self.means.exposed

    @property
    def calibration_group(self) -> Hashable:
        return self.means.calibration_group

    def corrected(self, calibration: ReadoutCalibration) -> "CountStatistic":
        """The same counts, followed by the calibration."""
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
        """What a result of this statistic says."""
        rows, statistic = np.reshape(result, (-1, 2 + self.parts[0][1].floats)), self.means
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
    """The result of the ``MeanStatistic``, the shots that were really taken, and each part's entries.

    Attributes:
        drifts: Under the key of each calibrated rate, what its standard error does to the means.
            Other circuits may share it, so ``variance`` leaves it out.
    """

    means: np.ndarray
    shots: int
    parts: list[tuple[MeanStatistic, ShotEntries]]
    drifts: dict[int, np.ndarray]

    def variance(self, slopes: np.ndarray) -> float:
        """The variance of ``slopes @ means``."""
        starts = accumulate((part.size for part, _ in self.parts), initial=0)
        pairs = zip(self.parts, starts, strict=False)
        return sum(part.variance(shots, slopes[start:]) for (part, shots), start in pairs)
