"""Measure a fragment without shots, using only ``qml.probs`` or ``qml.expval``."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from scipy.linalg import hadamard

from pl_wirecut._core.arrays import Array, constant_like, kron
from pl_wirecut._core.measurements.product_observables import (
    EIGENVALUES,
    OPEN,
    PAULI,
    ProductObservable,
)
from pl_wirecut._core.protocols.task import Task

GENERAL_METHODS = ("best", "backprop", "parameter-shift", None)


@dataclass(frozen=True)
class AnalyticReading:
    """Measurements that give <O ⊗ |y><y|>, for each subobservable O and each outcome y.

    Attributes:
        subobservables: On the device's wires, which the circuit has already rotated to the Z basis.
        outputs: The wires that leave through cuts, whose outcome is y.
        any_wire: A wire to measure when there is nothing else to measure.
        by_expectations: Whether to use ``qml.expval`` alone, as the adjoint and Hadamard methods
            need. Probabilities are then recovered from parities by a Walsh-Hadamard transform.
    """

    subobservables: tuple[ProductObservable, ...]
    outputs: tuple[Hashable, ...]
    any_wire: Hashable
    by_expectations: bool

    @classmethod
    def of(
        cls, task: Task, subobservables: Sequence[Any], outputs: Sequence[int]
    ) -> "AnalyticReading":
        """Choose the measurements that suit the task's device and ``diff_method``.

        ``subobservables`` and ``outputs`` are on the fragment's qubits.
        """
        all_paulis = all(
            letter in PAULI for observable in task.observables for _, letter in observable
        )
        traits, diff_method = task.options.traits, task.options.diff_method
        takes_probabilities = traits.backpropagates and diff_method in GENERAL_METHODS
        # default.clifford's own probabilities are wrong for some states.
        needs_expectations = diff_method == "adjoint" or traits.name == "default.clifford"
        return cls(
            tuple(
                tuple((task.wires[q], letter) for q, letter in subobservable)
                for subobservable in subobservables
            ),
            tuple(task.wires[qubit] for qubit in outputs),
            task.wires[0],
            by_expectations=needs_expectations or (all_paulis and not takes_probabilities),
        )

    def measurements(self) -> list[MeasurementProcess]:
        """Return the measurements that end each circuit."""
        measurements = []
        for subobservable in self.subobservables:
            signs, projected, outcomes = self._wires(subobservable)
            if self.by_expectations:
                free = projected + outcomes
                subsets = (compress(free, bits) for bits in product((0, 1), repeat=len(free)))
                measurements += [self._parity([*signs, *subset]) for subset in subsets]
            else:
                wires = signs + projected + outcomes or [self.any_wire]
                measurements.append(qml.probs(wires))
        return measurements

    def means(self, results: Sequence[Any]) -> Array:
        """Convert the results of circuits that end in ``measurements`` to table entries.

        Args:
            results: For each circuit, its results concatenated, shape ``(numbers,)`` or
                ``(numbers, items)``.

        Returns:
            A vector, flattened from [circuit, row, y] or [circuit, row, y, item].
        """
        numbers = qml.math.stack(results)
        if numbers.ndim == 2:
            return qml.math.reshape(self._means(numbers), (-1,))
        circuits, size, items = numbers.shape
        means = self._means(qml.math.reshape(qml.math.transpose(numbers, (0, 2, 1)), (-1, size)))
        means = qml.math.reshape(means, (circuits, items, -1))
        return qml.math.reshape(qml.math.transpose(means, (0, 2, 1)), (-1,))

    def _means(self, numbers: Array) -> Array:
        """Map results of shape ``(circuits, numbers)`` to ``(circuits, rows * outcomes)``."""
        blocks, start = [], 0
        for subobservable in self.subobservables:
            signs, projected, outcomes = self._wires(subobservable)
            letters = dict(subobservable)
            summed = projected if self.by_expectations else signs + projected
            factors = [EIGENVALUES[letters[w]] for w in summed]
            if not (self.by_expectations or summed or outcomes):
                factors = [(1, 1)]  # the identity is the sum of any wire's probabilities
            size = 2 ** (len(factors) + len(outcomes))
            block = numbers[:, start : start + size]
            start += size
            if self.by_expectations:
                block = block @ constant_like(hadamard(size) / size, block)
            eigenvalues = kron(factors)
            block = qml.math.reshape(block, (len(numbers), len(eigenvalues), -1))
            blocks.append((constant_like(eigenvalues[None], block) @ block)[:, 0])
        return qml.math.concatenate(blocks, axis=1)

    def _wires(
        self, subobservable: ProductObservable
    ) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
        """Return the wires under a Pauli operator, under a projector, and with outcomes kept."""
        signs = [wire for wire, letter in subobservable if letter in PAULI]
        kept = [wire for wire, letter in subobservable if letter in OPEN]
        projected = [wire for wire, letter in subobservable if letter not in PAULI + OPEN]
        return signs, projected, [*kept, *self.outputs]

    def _parity(self, wires: Sequence[Hashable]) -> MeasurementProcess:
        factors = [qml.Z(wire) for wire in wires] or [qml.Identity(self.any_wire)]
        return qml.expval(qml.prod(*factors) if len(factors) > 1 else factors[0])
