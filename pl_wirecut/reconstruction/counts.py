"""A statistic that keeps all that an error bar needs, in memory that stops growing with shots."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from pl_wirecut.reconstruction.statistics import Means, Shots

WORD = 48
"""Bits that are packed into one float."""


@dataclass(frozen=True)
class _Rows:
    """A row (part, count, words of bits) for each outcome that was seen, and then rows of zeros."""

    part: int
    capacity: int
    words: int

    @property
    def size(self) -> int:
        return self.capacity * (2 + self.words)

    def __call__(self, bits: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        places = np.arange(bits.shape[1])
        worths = (places[:, None] // WORD == np.arange(self.words)) << (places[:, None] % WORD)
        seen, kinds = np.unique(bits @ worths, axis=0, return_inverse=True)
        # A device that rounds its shots up may see more outcomes than were planned for.
        rows = np.zeros((max(self.capacity, len(seen)), 2 + self.words))
        rows[: len(seen)] = np.c_[np.full(len(seen), self.part), np.bincount(kinds, chances), seen]
        return rows.ravel()

    def of_many(
        self, bits: np.ndarray, circuits: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        groups = np.split(np.argsort(circuits), np.cumsum(np.bincount(circuits))[:-1])
        return np.array([self(bits[rows[group]], counts[group]) for group in groups])


@dataclass(frozen=True)
class Counts:
    """In place of some ``Means``, how often each of its sections saw each outcome of its bits."""

    means: Means
    shots: int

    @cached_property
    def parts(self) -> tuple[tuple[tuple[int, ...], _Rows], ...]:
        words = 1 + len(self.means.labels) // WORD
        return tuple(
            (columns, _Rows(i, min(self.shots, 2 ** len(columns)), words))
            for i, (columns, _) in enumerate(self.means.parts)
        )

    @cached_property
    def size(self) -> int:
        return sum(part.size for _, part in self.parts)

    def __call__(self, bits: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        return np.concatenate([part(bits[:, columns], chances) for columns, part in self.parts])

    def read(self, result: np.ndarray) -> "Counted":
        """What a result of this statistic says."""
        rows = np.reshape(result, (-1, 2 + self.parts[0][1].words)).astype(np.int64)
        means, shots = [], []
        for i, (columns, part) in enumerate(self.means.parts):
            own, places = rows[(rows[:, 0] == i) & (rows[:, 1] > 0)], np.arange(len(columns))
            bits, counts = own[:, 2 + places // WORD] >> places % WORD & 1, own[:, 1].astype(float)
            means.append(part(bits, counts))
            shots.append((part, part.read(bits, counts)))
        return Counted(np.concatenate(means), int(counts.sum()), shots)


@dataclass(frozen=True)
class Counted:
    """The result of the ``Means``, the shots that were really taken, and each part's entries."""

    means: np.ndarray
    shots: int
    parts: list[tuple[Means, Shots]]

    def variance(self, slopes: np.ndarray) -> float:
        """The variance of ``slopes @ means``."""
        starts = accumulate((part.size for part, _ in self.parts), initial=0)
        pairs = zip(self.parts, starts, strict=False)
        return sum(part.variance(shots, slopes[start:]) for (part, shots), start in pairs)
