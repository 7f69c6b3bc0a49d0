"""Sample reductions: the vector of means that a circuit's shots are reduced to, and its variance.

A ``MeanStatistic`` is the function that reduces one circuit's bits. Its vector is a sequence of
*sections*, such as one for each fragment that the circuit runs. A section states only what each
shot contributes (``Contributions``), and both the means and their variance are computed from that.
"""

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


class Contributions(NamedTuple):
    """The shots' contributions to a section: shot s adds ``values[i, s]`` at ``indices[i, s]``.

    Attributes:
        indices: Positions in the section, shape ``(contributions, shots)``.
        values: The amounts to add, shape ``(contributions, shots)``.
        strata: The index of each shot's stratum, shape ``(shots,)``. A stratum is the shots that
            share the value of a section's ``given`` bits, or all the shots if it has none. A
            contribution is divided by the number of shots in its stratum, which makes the means
            conditional on the stratum.
    """

    indices: np.ndarray
    values: np.ndarray
    strata: np.ndarray


class ShotContributions(NamedTuple):
    """The contributions of some outcomes to every section of a statistic.

    Attributes:
        entries: Those to each section, with a column for each outcome.
        counts: The number of shots that each column stands for, shape ``(outcomes,)``.
    """

    entries: Sequence[Contributions]
    counts: np.ndarray


class Section(Protocol):
    """A contiguous range of the vector that a ``MeanStatistic`` returns."""

    @property
    def size(self) -> int: ...

    @property
    def joint_bits(self) -> int:
        """The most bits whose joint value it needs, which readout mitigation corrects together."""

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Contributions:
        """Return each shot's contributions to the section.

        Args:
            record: The shots' bits.
            factors: Multiplies the contributions, shape ``(subobservables, shots)``.
        """


@dataclass(frozen=True)
class TableSection:
    """The entries of a fragment's table that one circuit estimates, flattened from [row, z, y].

    Entry [row, z, y] is E[value of the row's term × 1(outcome bits = y) | given bits = z].

    Attributes:
        subobservables: On the labels of the bits. Each has a row for each of its terms.
        given: The labels of z, the states that a dynamic circuit prepared at incoming cuts.
        outcome: The labels of y, the outcomes at outgoing cuts.
    """

    subobservables: tuple[ProductObservable, ...]
    given: tuple[Hashable, ...] = ()
    outcome: tuple[Hashable, ...] = ()

    @cached_property
    def size(self) -> int:
        return sum(map(num_terms, self.subobservables)) * 2 ** (len(self.given) + len(self.outcome))

    @cached_property
    def reads(self) -> frozenset[Hashable]:
        """The labels of all the bits that the section uses."""
        return frozenset(
            [*self.given, *self.outcome, *(w for p in self.subobservables for w, _ in p)]
        )

    @property
    def joint_bits(self) -> int:
        return len(self.outcome) + max(sum(s in OPEN for _, s in p) for p in self.subobservables)

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Contributions:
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
        return Contributions(np.concatenate(indices), np.concatenate(values), strata)


@dataclass(frozen=True)
class FunctionSection:
    """The mean of the user's function of a bitstring.

    Attributes:
        function: The ``classical_processing_fn``.
        labels: The label of each bit of its argument. ``None`` stands for a bit that is always 0.
    """

    function: BitstringFunction
    labels: tuple[Hashable, ...]
    size = 1

    @property
    def joint_bits(self) -> int:
        return sum(label is not None for label in self.labels)

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Contributions:
        read, weights = record.outcomes([label for label in self.labels if label is not None])
        bits = np.zeros((weights.size, len(self.labels)), dtype=np.int8)
        bits[:, [label is not None for label in self.labels]] = read.reshape(weights.size, -1)
        distinct, occurrences = np.unique(bits, axis=0, return_inverse=True)
        values = evaluate(self.function, distinct)[occurrences].reshape(weights.shape) * weights
        zeros = np.zeros(record.shots, dtype=np.int64)
        means = values.sum(axis=0, keepdims=True)
        return Contributions(zeros[None], means if factors is None else means * factors, zeros)


@dataclass(frozen=True)
class MeanStatistic:
    """Reduces a circuit's bits to a vector of means: its sections, concatenated.

    Attributes:
        labels: The label of each column of bits.
        sections: The sections of the vector, in order.
        calibration: The columns' readout errors, supplied by a device that mitigates them.
        calibration_group: Such a device calibrates afresh for each value other than ``None``.
    """

    labels: tuple[Hashable, ...]
    sections: tuple[Section, ...]
    calibration: ReadoutCalibration | None = None
    calibration_group: Hashable = None

    @cached_property
    def size(self) -> int:
        return sum(section.size for section in self.sections)

    @cached_property
    def mitigated_bits(self) -> list[int]:
        """The columns whose readout errors would bias the result.

        A section's ``given`` bits are not among them, as the state is prepared as it was read.
        """
        reads = {label for s in self.sections for label in getattr(s, "reads", self.labels)}
        reads -= {label for s in self.sections for label in getattr(s, "given", ())}
        return [i for i, label in enumerate(self.labels) if label in reads]

    def corrected(self, calibration: ReadoutCalibration) -> "MeanStatistic":
        """Return the same statistic, corrected for the readout errors in ``calibration``."""
        return replace(self, calibration=calibration)

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        """Reduce ``bits`` of shape ``(rows, labels)`` to the means, of shape ``(size,)``.

        A row is one shot, or has the weight ``probabilities[row]``.
        """
        bits, counts = self._rows(bits, probabilities)
        return self.of_many(bits, np.zeros(len(bits), int), np.arange(len(bits)), counts)[0]

    def of_many(
        self, bits: np.ndarray, circuits: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Compute the means of several circuits at once, from their outcome counts.

        Circuit ``circuits[i]`` gave the outcome ``bits[rows[i]]`` in ``counts[i]`` shots.

        Args:
            bits: The outcomes, shape ``(outcomes, labels)``.
            circuits: Circuit indices, shape ``(n,)``.
            rows: Indices into ``bits``, shape ``(n,)``.
            counts: Counts or probabilities, shape ``(n,)``.

        Returns:
            The means, shape ``(number of circuits, size)``.
        """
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
        """Compute the means from a whole distribution, differentiably in any framework.

        Args:
            probabilities: In the order of ``qml.probs``, shape ``(2**len(labels),)``.

        Returns:
            The means, shape ``(size,)``.
        """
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
        """For each section, the columns that it reads and a statistic of that section alone."""
        parts = []
        for section in self.sections:
            reads = getattr(section, "reads", self.labels)
            columns = tuple(i for i, label in enumerate(self.labels) if label in reads)
            labels = tuple(self.labels[i] for i in columns)
            calibration = self.calibration and self.calibration.of(columns)
            parts.append((columns, MeanStatistic(labels, (section,), calibration)))
        return tuple(parts)

    def read(self, bits: np.ndarray, counts: np.ndarray | None = None) -> ShotContributions:
        """Compute what each measured outcome contributes to each section of the vector of means.

        Args:
            bits: The outcomes, shape ``(rows, labels)``.
            counts: The shots that each row stands for, shape ``(rows,)``. By default, each row is
                one shot.

        Returns:
            The contributions, with the shots behind each of their columns. The columns need not
            match the rows of ``bits``, which ``_rows`` may merge or repeat.
        """
        bits, counts = self._rows(bits, counts)
        columns = [bits.T.astype(np.int64)]
        if self.calibration:
            columns += [self.calibration.soft(bits).T, self.calibration.confusions]
        record = Record(len(bits), *(dict(zip(self.labels, c, strict=True)) for c in columns))
        return ShotContributions([section.entries(record) for section in self.sections], counts)

    def _rows(self, bits: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of bits and their counts, with repeated shots merged where that helps.

        Past ``MOST_LISTED`` joint bits, readout mitigation draws random corrections for each row.
        Each shot then needs a row of its own.
        """
        if self.calibration and any(s.joint_bits > MOST_LISTED for s in self.sections):
            bits = bits if counts is None else np.repeat(bits, counts.astype(int), axis=0)
            return bits, np.ones(len(bits))
        return _distinct(bits) if counts is None else (bits, counts)

    def variance(self, shots: ShotContributions, slopes: np.ndarray) -> float:
        """Estimate the variance of ``slopes @ means`` from the shots that gave the means.

        Sections do not covary: each is a mean given all that came before it in the circuit.

        Args:
            shots: The result of ``read``.
            slopes: Shape ``(size,)``. Any further elements are ignored.
        """
        total, start = 0.0, 0
        for section, (indices, values, strata) in zip(self.sections, shots.entries, strict=True):
            effects = (slopes[start + indices] * values).sum(axis=0)
            sizes = np.bincount(strata, shots.counts)[strata]
            centres = np.bincount(strata, shots.counts * effects)[strata] / sizes
            # A single shot has no sample variance, so use its square, which overestimates.
            squares = shots.counts * (effects - np.where(sizes > 1, centres, 0)) ** 2
            total += (squares / (sizes * np.maximum(sizes - 1, 1))).sum()
            start += section.size
        return total


def _distinct(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows and their counts. Repeats are merged if shots outnumber possible outcomes."""
    if len(bits) <= 2 ** bits.shape[1]:
        return bits, np.ones(len(bits))
    shifts = np.arange(bits.shape[1])
    counts = np.bincount(bits @ (1 << shifts))
    seen = np.flatnonzero(counts)
    return seen[:, None] >> shifts & 1, counts[seen]


@dataclass(frozen=True)
class RawBits:
    """A statistic that returns every shot's bits, flattened from shape ``(shots, bits)``.

    Attributes:
        size: The length of the result.
        needs_every_shot: Whether the device must run exactly the shots asked for.
        calibration: If set, each bit is replaced by the unbiased estimate of its true value.
        calibration_group: As in ``MeanStatistic``.
    """

    size: int
    needs_every_shot: bool = False
    calibration: ReadoutCalibration | None = None
    calibration_group: Hashable = None
    lists_shots = True  # so the results of several runs are concatenated, and not averaged

    def corrected(self, calibration: ReadoutCalibration) -> "RawBits":
        return replace(self, calibration=calibration)

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        return (self.calibration.soft(bits) if self.calibration else bits).ravel()
