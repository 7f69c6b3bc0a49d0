"""Prepare the state z after a wire cut from the measured outcome y, inside a dynamic circuit.

The state is y with probability ``keep``, and otherwise any other, uniformly. Algorithms 1 and 2 of
Pednault (2023), arXiv:2303.08287, are two ways to draw it. Their random bits, or *tosses*, come
from measuring the cut's own wires. This module also gives the weight of each shot, or *trial*, in
the Monte Carlo estimator. For k cut wires, d = 2^k.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Literal

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pl_wirecut._core.protocols.monte_carlo.estimator import outcome_labels
from pl_wirecut._core.qpd.wire import WireLink, WireQPD
from pl_wirecut._core.reconstruction.record import Record


def state_labels(link: WireLink) -> tuple[Hashable, ...]:
    """Return the labels of the bits of z, the state prepared downstream of a cut."""
    return tuple(("state", link.index, i) for i in range(len(link.wires)))


def coin_label(link: WireLink, toss: int = 0) -> Hashable:
    """Return the label of a random bit.

    In Algorithm 2 it is the coin w, which says whether z was drawn afresh. In Algorithm 1 it is one
    bit of y XOR z.
    """
    return ("coin", link.index, toss)


class CircuitBuilder:
    """A dynamic circuit under construction.

    Attributes:
        operations: The operations so far.
        record: The mid-circuit measurements to report, by label.
    """

    def __init__(self) -> None:
        self.operations: list[Operator] = []
        self.record: dict[Hashable, MidMeasure] = {}

    def measure(self, wire: Hashable, label: Hashable, reset: bool = False) -> MeasurementValue:
        """Append a mid-circuit measurement, and record it unless ``label`` is ``None``."""
        outcome = qml.measure(wire, reset=reset)
        self.operations += outcome.measurements
        if label is not None:
            self.record[label] = outcome.measurements[0]
        return outcome

    def copy(self, labels: Sequence[Hashable], wires: Sequence[Hashable]) -> None:
        """Append an X on each wire, conditioned on the recorded bit with the matching label."""
        for wire, label in zip(wires, labels, strict=True):
            self.operations.append(Conditional(MeasurementValue([self.record[label]]), qml.X(wire)))


@dataclass(frozen=True)
class StatePreparation:
    """The operations that prepare z from y at one wire cut.

    Attributes:
        cut: The QPD of the cut wires.
        j: The basis.
        algorithm: Which of the paper's Algorithms 1 and 2 to use.
        is_pooled: Whether the estimator is the pooled one, which needs to know z but not its
            probability. The wires are then reset and set to z as it was read, so that readout
            errors on z or on a toss cannot affect the result.
    """

    cut: WireQPD
    j: int
    algorithm: int
    is_pooled: bool

    def add_to(self, circuit: CircuitBuilder) -> None:
        """Append operations that take the cut's wires from |0> to |z>, and record z."""
        link, wires = self.cut.link, self.cut.arriving
        if self._way == "uniform":
            circuit.operations += [qml.H(wire) for wire in wires]
        elif self._way == "copy":
            circuit.copy(outcome_labels(link), wires)
        elif self.is_pooled and len(wires) == 1:  # measuring z is itself the random toss
            circuit.copy(outcome_labels(link), wires)
            circuit.operations.append(qml.RY(_angle(1 - self._keep), wires[0]))
        elif self._way == "coin":
            self._copy_or_scramble(circuit)
        else:
            self._draw_difference(circuit)
            circuit.copy(outcome_labels(link), wires)
        for wire, label in zip(wires, state_labels(link), strict=True):
            circuit.measure(wire, label, reset=self.is_pooled)
        if self.is_pooled:
            circuit.copy(state_labels(link), wires)

    def trial_weights(self, record: Record) -> np.ndarray:
        """Return the weight of each Monte Carlo trial, shape ``(shots,)``.

        It is ±gamma, unless readout errors are mitigated. Then it is the element [y, z], at the
        bits as read, of ((Y⁻ᵀ K / p) / C) Z⁻¹, where the division by C is elementwise. Y and Z are
        the confusion matrices of y and z, K is the QPD's coefficients in basis j, p is the
        probability of j, and C[y, z] is that of preparing z after reading y.

        If z always equals y, or never does, as in Harada's QPD, then C has zeros. The weight stays
        ±gamma, and the cut's readout errors are not corrected.
        """
        link, identity = self.cut.link, self.cut.identity
        labels = outcome_labels(link), state_labels(link)
        y, z = map(record.number, labels)
        if not record.confusions or self._keep in (0, 1):  # then C has zeros, as Harada's does
            return identity.trial_weight(
                self.j, y, z, coin=record.bits.get(coin_label(link), 0 * y)
            )
        of_y, of_z = (
            reduce(np.kron, [np.linalg.inv(record.confusions[label]) for label in some])
            for some in labels
        )
        probabilities = self._differences(record)[np.bitwise_xor(*np.indices(of_y.shape))]
        weights = identity.kernel[self.j] / self.cut.probabilities[self.j]
        return (of_y.T @ weights / probabilities @ of_z)[y, z]

    @property
    def _keep(self) -> float:
        return float(self.cut.identity.keeps[self.j])

    @property
    def _way(self) -> Literal["uniform", "copy", "coin", "difference"]:
        """The method of drawing z: without y, as y, by Algorithm 2, or by Algorithm 1."""
        keep, d = self._keep, self.cut.link.dimension
        if np.isclose(keep, 1 / d):
            return "uniform"
        if keep == 1:
            return "copy"
        by_coin = self.cut.identity.signed_by_coin or (self.algorithm == 2 and keep > 1 / d)
        return "coin" if by_coin else "difference"

    @property
    def _scramble(self) -> float:
        """The probability that Algorithm 2 draws z afresh."""
        d = self.cut.link.dimension
        return (1 - self._keep) * d / (d - 1)

    @property
    def _first_flips(self) -> np.ndarray:
        """For each bit of y XOR z, the probability that it is 1 given that all before it are 0."""
        d = self.cut.link.dimension
        other, halves = (1 - self._keep) / (d - 1), d >> np.arange(1, d.bit_length())
        return halves * other / (self._keep + (2 * halves - 1) * other)

    def _copy_or_scramble(self, circuit: CircuitBuilder) -> None:
        """Append Algorithm 2. The coin is first tossed on a cut wire, so it needs no ancilla."""
        link, wires = self.cut.link, self.cut.arriving
        circuit.operations.append(qml.RY(_angle(self._scramble), wires[0]))
        coin = circuit.measure(wires[0], coin_label(link), reset=True)
        circuit.copy(outcome_labels(link), wires)
        circuit.operations += [Conditional(coin, qml.H(wire)) for wire in wires]

    def _draw_difference(self, circuit: CircuitBuilder) -> None:
        """Append Algorithm 1, which leaves y XOR z on the wires.

        That is 0 with probability ``keep``, and otherwise any other value, uniformly.
        """
        link, wires = self.cut.link, self.cut.arriving
        zeros: list[MeasurementValue] = []
        for i, (wire, flip) in enumerate(zip(wires, self._first_flips, strict=True)):
            circuit.operations.append(qml.RY(np.pi / 2 if zeros else _angle(flip), wire))
            if zeros:
                correction = qml.RY(_angle(flip) - np.pi / 2, wire)
                circuit.operations.append(Conditional(reduce(and_, zeros), correction))
            steers = i + 1 < len(wires)
            zeros.append(circuit.measure(wire, coin_label(link, i) if steers else None) == 0)

    def _differences(self, record: Record) -> np.ndarray:
        """Return the distribution of y XOR z, given the readout errors of the tosses.

        The shape is ``(d,)``.
        """
        link, d = self.cut.link, self.cut.link.dimension
        if self._way == "uniform":
            return np.full(d, 1 / d)
        if self._way == "coin":
            kept, drawn = record.confusions[coin_label(link)] @ [1 - self._scramble, self._scramble]
            return drawn / d + kept * (np.arange(d) == 0)
        # The probability of each prefix, with all its tosses read as 0 (quiet) or not (rest).
        quiet, rest = np.ones((1, 1)), np.zeros((1, 1))
        for i, flip in enumerate(self._first_flips):
            as_zero, as_one = record.confusions.get(coin_label(link, i), np.eye(2))
            tossed = quiet.reshape(-1, 1) * [1 - flip, flip]
            quiet, rest = tossed * as_zero, tossed * as_one + rest.reshape(-1, 1) / 2
        return (quiet + rest).ravel()


def _angle(probability_of_one: float) -> float:
    """Return the RY angle that takes |0> to a state with this probability of measuring 1."""
    return 2 * float(np.arcsin(np.sqrt(min(probability_of_one, 1))))
