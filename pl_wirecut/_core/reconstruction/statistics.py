"""The means that a circuit's shots are reduced to, and their variances."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like
from pl_wirecut._core.measurements.product_observables import OPEN, ProductObservable, num_terms
from pl_wirecut._core.measurements.quantities import BitstringFunction, evaluate
from pl_wirecut._core.reconstruction.record import Record
from pl_wirecut._core.subexperiments.readout_error import MOST_LISTED, ReadoutCalibration


class Entries(NamedTuple):
    """What the shots add to a section: shot s adds ``values[i, s]`` at ``cells[i, s]``.

    Each sum is then divided by the number of shots in the same stratum.
    """

    indices: np.ndarray
    values: np.ndarray
    strata: np.ndarray


class ShotEntries(NamedTuple):
    """The entries of every section, and how many shots each of their columns stands for."""

    entries: Sequence[Entries]
    counts: np.ndarray


class Section(Protocol):
    """One run of numbers in a statistic."""

    @property
    def size(self) -> int: ...

    @property
    def joint_bits(self) -> int:
        """The most bits that it looks at together, not one by one."""

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Entries:
        """What each shot adds. ``factors[subobservable, shot]`` multiplies it."""


@dataclass(frozen=True)
class TableSection:
    """Cell [row, z, y]: among the shots whose ``given`` bits are z, the mean of a piece's term,
    counting only those whose ``outcome`` bits are y."""

    subobservables: tuple[ProductObservable, ...]
    given: tuple[Hashable, ...] = ()
    outcome: tuple[Hashable, ...] = ()

    @cached_property
    def size(self) -> int:
        return sum(map(num_terms, self.subobservables)) * 2 ** (len(self.given) + len(self.outcome))

    @cached_property
    def reads(self) -> frozenset[Hashable]:
        """The labels that it looks at."""
        return frozenset(
            [*self.given, *self.outcome, *(w for p in self.subobservables for w, _ in p)]
        )

    @property
    def joint_bits(self) -> int:
        return len(self.outcome) + max(sum(s in OPEN for _, s in p) for p in self.subobservables)

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Entries:
        strata, start, indices, values = record.number(self.given), 0, [], []
        width, joint = len(self.outcome), {}
        for i, subobservable in enumerate(self.subobservables):
            if (opened := tuple(w for w, s in subobservable if s in OPEN)) not in joint:
                numbers, weights = record.numbers((*opened, *self.outcome))
                rows, outcomes = numbers >> width, numbers & 2**width - 1
                joint[opened] = ((rows << len(self.given)) + strata << width) + outcomes, weights
            places, weights = joint[opened]
            value = weights * (np.ones(record.shots) if factors is None else factors[i])
            for label, letter in subobservable:
                if letter not in OPEN:
                    value *= record.eigenvalues(label, letter)
            indices.append(places + (start << len(self.given) + width))
            values.append(value)
            start += num_terms(subobservable)
        return Entries(np.concatenate(indices), np.concatenate(values), strata)


@dataclass(frozen=True)
class FunctionSection:
    """The mean of the user's function. A label of ``None`` stands for a bit that is always 0."""

    function: BitstringFunction
    labels: tuple[Hashable, ...]
    size = 1

    @property
    def joint_bits(self) -> int:
        return sum(label is not None for label in self.labels)

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Entries:
        read, weights = record.outcomes([label for label in self.labels if label is not None])
        bits = np.zeros((weights.size, len(self.labels)), dtype=np.int8)
        bits[:, [label is not None for label in self.labels]] = read.reshape(weights.size, -1)
        distinct, occurrences = np.unique(bits, axis=0, return_inverse=True)
        values = evaluate(self.function, distinct)[occurrences].reshape(weights.shape) * weights
        zeros = np.zeros(record.shots, dtype=np.int64)
        means = values.sum(axis=0, keepdims=True)
        return Entries(zeros[None], means if factors is None else means * factors, zeros)


@dataclass(frozen=True)
class MeanStatistic:
    """The statistic of a circuit: its sections, end to end. ``labels`` names its columns.

    A device that corrects its readout supplies the ``calibration``. It makes a fresh one for each
    ``calibration_group`` but ``None``.
    """

    labels: tuple[Hashable, ...]
    sections: tuple[Section, ...]
    calibration: ReadoutCalibration | None = None
    calibration_group: Hashable = None

    @cached_property
    def size(self) -> int:
        return sum(section.size for section in self.sections)

    @cached_property
    def exposed(self) -> list[int]:
        """The columns whose misreading would bias it. A state that is given is the one read."""
        reads = {label for s in self.sections for label in getattr(s, "reads", self.labels)}
        reads -= {label for s in self.sections for label in getattr(s, "given", ())}
        return [i for i, label in enumerate(self.labels) if label in reads]

    def corrected(self, calibration: ReadoutCalibration) -> "MeanStatistic":
        """The same statistic of the true bits, for columns that are misread in this way."""
        return replace(self, calibration=calibration)

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        bits, counts = self._rows(bits, probabilities)
        return self.of_many(bits, np.zeros(len(bits), int), np.arange(len(bits)), counts)[0]

    def of_many(
        self, bits: np.ndarray, circuits: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """A result for each circuit, where ``circuits[i]`` gave ``bits[rows[i]]`` so many times."""
        number, means = circuits.max() + 1, []
        entries = self.read(bits, np.ones(len(bits))).entries
        for section, (indices, values, strata) in zip(self.sections, entries, strict=True):
            groups = strata[rows] * number + circuits
            weights = values[:, rows] * (counts / np.bincount(groups, counts)[groups])
            places = indices[:, rows] + circuits * section.size
            sums = np.bincount(places.ravel(), weights.ravel(), number * section.size)
            means.append(sums.reshape(number, section.size))
        return np.concatenate(means, axis=1)

    def of_probabilities(self, probabilities: Array) -> Array:
        """Its result in any framework, from ``probabilities[outcome]`` in ``qml.probs``'s order."""
        outcomes, means = np.arange(2 ** len(self.labels)), []
        bits = outcomes[:, None] >> np.arange(len(self.labels))[::-1] & 1
        entries = self.read(bits, np.ones(len(bits))).entries
        for section, (indices, values, strata) in zip(self.sections, entries, strict=True):
            matrix = np.zeros((section.size, len(outcomes)))
            np.add.at(matrix, (indices, outcomes), values)
            weights = probabilities
            if strata.any():
                totals = constant_like(np.eye(strata.max() + 1)[:, strata], weights) @ weights
                weights = weights / (totals + (totals == 0))[strata]
            means.append(constant_like(matrix, weights) @ weights)
        return qml.math.concatenate(means)

    @cached_property
    def parts(self) -> tuple[tuple[tuple[int, ...], "MeanStatistic"], ...]:
        """Each section as a statistic of its own, after the columns that it reads."""
        parts = []
        for section in self.sections:
            reads = getattr(section, "reads", self.labels)
            columns = tuple(i for i, label in enumerate(self.labels) if label in reads)
            labels = tuple(self.labels[i] for i in columns)
            calibration = self.calibration and self.calibration.of(columns)
            parts.append((columns, MeanStatistic(labels, (section,), calibration)))
        return tuple(parts)

    def read(self, bits: np.ndarray, counts: np.ndarray | None = None) -> ShotEntries:
        """What the rows add to each section. Without ``counts``, each row is one shot."""
        bits, counts = self._rows(bits, counts)
        columns = [bits.T.astype(np.int64)]
        if self.calibration:
            columns += [self.calibration.soft(bits).T, self.calibration.confusions]
        record = Record(len(bits), *(dict(zip(self.labels, c, strict=True)) for c in columns))
        return ShotEntries([section.entries(record) for section in self.sections], counts)

    def _rows(self, bits: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Rows and their counts. Where a correction is drawn, each shot needs its own row."""
        if self.calibration and any(s.joint_bits > MOST_LISTED for s in self.sections):
            bits = bits if counts is None else np.repeat(bits, counts.astype(int), axis=0)
            return bits, np.ones(len(bits))
        return _distinct(bits) if counts is None else (bits, counts)

    def variance(self, shots: ShotEntries, slopes: np.ndarray) -> float:
        """The variance of ``slopes @ result``, estimated from the same shots.

        Sections do not covary: each is a mean given all that came before it in the circuit.
        """
        total, start = 0.0, 0
        for section, (indices, values, strata) in zip(self.sections, shots.entries, strict=True):
            effects = (slopes[start + indices] * values).sum(axis=0)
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
    """A statistic that keeps everything. With a calibration, it keeps the soft bits."""

    size: int
    needs_every_shot: bool = False
    calibration: ReadoutCalibration | None = None
    calibration_group: Hashable = None

    def corrected(self, calibration: ReadoutCalibration) -> "RawBits":
        return replace(self, calibration=calibration)

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        return (self.calibration.soft(bits) if self.calibration else bits).ravel()
