"""The means that a circuit's shots are reduced to, and their variances."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pl_wirecut.measurements.quantities import BitstringFunction, evaluate
from pl_wirecut.measurements.words import OPEN, PAULI, Word, num_terms

Record = Mapping[Hashable, np.ndarray]
"""The bit of every shot, for each label."""


class Entries(NamedTuple):
    """What the shots add to a section: shot s adds ``values[i, s]`` at ``cells[i, s]``.

    Each sum is then divided by the number of shots in the same stratum.
    """

    cells: np.ndarray
    values: np.ndarray
    strata: np.ndarray


class Shots(NamedTuple):
    """The entries of every section, and how many shots each of their columns stands for."""

    entries: Sequence[Entries]
    counts: np.ndarray


class Section(Protocol):
    """One run of numbers in a statistic."""

    @property
    def size(self) -> int: ...

    def entries(self, record: Record, shots: int) -> Entries: ...


@dataclass(frozen=True)
class TableSection:
    """Cell [row, z, y]: among the shots whose ``given`` bits are z, the mean of a piece's term,
    counting only those whose ``outcome`` bits are y."""

    pieces: tuple[Word, ...]
    given: tuple[Hashable, ...] = ()
    outcome: tuple[Hashable, ...] = ()

    @cached_property
    def size(self) -> int:
        return sum(map(num_terms, self.pieces)) * 2 ** (len(self.given) + len(self.outcome))

    @cached_property
    def reads(self) -> frozenset[Hashable]:
        """The labels that it looks at."""
        return frozenset([*self.given, *self.outcome, *(w for p in self.pieces for w, _ in p)])

    def entries(self, record: Record, shots: int) -> Entries:
        rows = np.empty((len(self.pieces), shots), dtype=np.int64)
        values = np.ones((len(self.pieces), shots))
        start = 0
        for i, piece in enumerate(self.pieces):
            rows[i] = start + as_number(record, [w for w, s in piece if s in OPEN], shots)
            start += num_terms(piece)
            for label, letter in piece:
                if letter in PAULI:
                    values[i] *= 1 - 2 * record[label]
                elif letter not in OPEN:
                    values[i] *= record[label] == int(letter)
        cut_bits = self.given + self.outcome
        cells = (rows << len(cut_bits)) + as_number(record, cut_bits, shots)
        return Entries(cells, values, as_number(record, self.given, shots))


@dataclass(frozen=True)
class FunctionSection:
    """The mean of the user's function. A label of ``None`` stands for a bit that is always 0."""

    function: BitstringFunction
    labels: tuple[Hashable, ...]
    size = 1

    def entries(self, record: Record, shots: int) -> Entries:
        zeros = np.zeros(shots, dtype=np.int64)
        bits = np.stack([zeros if label is None else record[label] for label in self.labels], 1)
        distinct, occurrences = np.unique(bits, axis=0, return_inverse=True)
        return Entries(zeros[None], evaluate(self.function, distinct)[occurrences][None], zeros)


@dataclass(frozen=True)
class Means:
    """The statistic of a circuit: its sections, end to end. ``labels`` names its columns."""

    labels: tuple[Hashable, ...]
    sections: tuple[Section, ...]

    @cached_property
    def size(self) -> int:
        return sum(section.size for section in self.sections)

    def __call__(self, bits: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        bits, counts = _distinct(bits) if chances is None else (bits, chances)
        return self.of_many(bits, np.zeros(len(bits), int), np.arange(len(bits)), counts)[0]

    def of_many(
        self, bits: np.ndarray, circuits: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """A result for each circuit, where ``circuits[i]`` gave ``bits[rows[i]]`` so many times."""
        number, means = circuits.max() + 1, []
        entries = self.read(bits, np.ones(len(bits))).entries
        for section, (cells, values, strata) in zip(self.sections, entries, strict=True):
            groups = strata[rows] * number + circuits
            weights = values[:, rows] * (counts / np.bincount(groups, counts)[groups])
            places = cells[:, rows] + circuits * section.size
            sums = np.bincount(places.ravel(), weights.ravel(), number * section.size)
            means.append(sums.reshape(number, section.size))
        return np.concatenate(means, axis=1)

    @cached_property
    def parts(self) -> tuple[tuple[tuple[int, ...], "Means"], ...]:
        """Each section as a statistic of its own, after the columns that it reads."""
        parts = []
        for section in self.sections:
            reads = getattr(section, "reads", self.labels)
            columns = tuple(i for i, label in enumerate(self.labels) if label in reads)
            parts.append((columns, Means(tuple(self.labels[i] for i in columns), (section,))))
        return tuple(parts)

    def read(self, bits: np.ndarray, counts: np.ndarray | None = None) -> Shots:
        """What the rows add to each section. Without ``counts``, each row is one shot."""
        if counts is None:
            bits, counts = _distinct(bits)
        record = dict(zip(self.labels, bits.T.astype(np.int64), strict=True))
        return Shots([section.entries(record, len(bits)) for section in self.sections], counts)

    def variance(self, shots: Shots, slopes: np.ndarray) -> float:
        """The variance of ``slopes @ result``, estimated from the same shots.

        Sections do not covary: each is a mean given all that came before it in the circuit.
        """
        total, start = 0.0, 0
        for section, (cells, values, strata) in zip(self.sections, shots.entries, strict=True):
            effects = (slopes[start + cells] * values).sum(axis=0)
            sizes = np.bincount(strata, shots.counts)[strata]
            centres = np.bincount(strata, shots.counts * effects)[strata] / sizes
            # A lone shot has no spread to show. Its own square errs on the safe side.
            squares = shots.counts * (effects - np.where(sizes > 1, centres, 0)) ** 2
            total += (squares / (sizes * np.maximum(sizes - 1, 1))).sum()
            start += section.size
        return total


def _distinct(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their counts, with repeats gathered where there must be many."""
    if len(bits) <= 2 ** bits.shape[1]:
        return bits, np.ones(len(bits))
    shifts = np.arange(bits.shape[1])
    counts = np.bincount(bits @ (1 << shifts))
    seen = np.flatnonzero(counts)
    return seen[:, None] >> shifts & 1, counts[seen]


@dataclass(frozen=True)
class RawBits:
    """A statistic that keeps everything."""

    size: int
    needs_every_shot: bool = False

    def __call__(self, bits: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        return bits.ravel()


def as_number(record: Record, labels: Sequence[Hashable], shots: int) -> np.ndarray:
    """Some bits of every shot, read as a binary number."""
    number = np.zeros(shots, dtype=np.int64)
    for label in labels:
        number = 2 * number + record[label]
    return number
