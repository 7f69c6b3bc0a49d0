"""How a dynamic circuit prepares the state z from the outcome y, and what such a trial is worth."""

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
    """The labels of z, the state prepared downstream of a cut."""
    return tuple(("state", link.index, i) for i in range(len(link.wires)))


def coin_label(link: WireLink, toss: int = 0) -> Hashable:
    """The label of w, which says whether Algorithm 2 drew z afresh; or of Algorithm 1's tosses."""
    return ("coin", link.index, toss)


class CircuitBuilder:
    """A circuit as it grows, and in ``record`` the measurement behind each label."""

    def __init__(self) -> None:
        self.operations: list[Operator] = []
        self.record: dict[Hashable, MidMeasure] = {}

    def measure(self, wire: Hashable, label: Hashable, reset: bool = False) -> MeasurementValue:
        outcome = qml.measure(wire, reset=reset)
        self.operations += outcome.measurements
        if label is not None:
            self.record[label] = outcome.measurements[0]
        return outcome

    def copy(self, labels: Sequence[Hashable], wires: Sequence[Hashable]) -> None:
        """Flip each wire if its recorded bit is set."""
        for wire, label in zip(wires, labels, strict=True):
            self.operations.append(Conditional(MeasurementValue([self.record[label]]), qml.X(wire)))


@dataclass(frozen=True)
class StatePreparation:
    """The way from y to z at one cut, in the basis j.

    Attributes:
        is_pooled: The estimator needs to know z, but not its chance. The wires are then set to z
            as it was read, so that no misreading, of z or of a coin, can reach the result.
    """

    cut: WireQPD
    j: int
    algorithm: int
    is_pooled: bool

    def add_to(self, circuit: CircuitBuilder) -> None:
        """Take the cut's wires from zero to z, and record z."""
        link, wires = self.cut.link, self.cut.arriving
        if self._way == "uniform":
            circuit.operations += [qml.H(wire) for wire in wires]
        elif self._way == "copy":
            circuit.copy(outcome_labels(link), wires)
        elif self.is_pooled and len(wires) == 1:  # measuring z is toss enough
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
        """The factor of each Monte Carlo trial: ±gamma, unless readout errors are to be undone.

        Then it is (Y⁻ᵀ K / p C) Z⁻¹ at the bits that were read. Y and Z are their confusions, K is
        the kernel, p the chance of j, and C[y, z] that of preparing z after reading y.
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
        keep, d = self._keep, self.cut.link.dimension
        if np.isclose(keep, 1 / d):
            return "uniform"
        if keep == 1:
            return "copy"
        by_coin = self.cut.identity.signed_by_coin or (self.algorithm == 2 and keep > 1 / d)
        return "coin" if by_coin else "difference"

    @property
    def _scramble(self) -> float:
        """The chance that Algorithm 2 draws z afresh."""
        d = self.cut.link.dimension
        return (1 - self._keep) * d / (d - 1)

    @property
    def _first_flips(self) -> np.ndarray:
        """For each bit of y XOR z, the chance that it is set if none before it is."""
        d = self.cut.link.dimension
        other, halves = (1 - self._keep) / (d - 1), d >> np.arange(1, d.bit_length())
        return halves * other / (self._keep + (2 * halves - 1) * other)

    def _copy_or_scramble(self, circuit: CircuitBuilder) -> None:
        """Algorithm 2. A cut wire tosses the coin first, so that no ancilla is needed."""
        link, wires = self.cut.link, self.cut.arriving
        circuit.operations.append(qml.RY(_angle(self._scramble), wires[0]))
        coin = circuit.measure(wires[0], coin_label(link), reset=True)
        circuit.copy(outcome_labels(link), wires)
        circuit.operations += [Conditional(coin, qml.H(wire)) for wire in wires]

    def _draw_difference(self, circuit: CircuitBuilder) -> None:
        """Algorithm 1. Leave y XOR z on the wires: zero with chance ``keep``, else any other."""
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
        """The chance of each y XOR z, when the conditions act on tosses that may be misread."""
        link, d = self.cut.link, self.cut.link.dimension
        if self._way == "uniform":
            return np.full(d, 1 / d)
        if self._way == "coin":
            kept, drawn = record.confusions[coin_label(link)] @ [1 - self._scramble, self._scramble]
            return drawn / d + kept * (np.arange(d) == 0)
        quiet, rest = np.ones((1, 1)), np.zeros((1, 1))  # whether every toss so far was read as 0
        for i, flip in enumerate(self._first_flips):
            as_zero, as_one = record.confusions.get(coin_label(link, i), np.eye(2))
            tossed = quiet.reshape(-1, 1) * [1 - flip, flip]
            quiet, rest = tossed * as_zero, tossed * as_one + rest.reshape(-1, 1) / 2
        return (quiet + rest).ravel()


def _angle(probability_of_one: float) -> float:
    return 2 * float(np.arcsin(np.sqrt(min(probability_of_one, 1))))
