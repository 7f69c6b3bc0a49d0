"""What a noisy device can predict of a circuit from its calibration, without running it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.errors import CutError


class ParityCircuit(NamedTuple):
    """A circuit, and some products of the signs (−1)^bit of the bits that it measures.

    Attributes:
        tape: The circuit, with numbers for its angles. It ends in a ``SampleReduction``.
        reads: The probability that each product includes each of that measurement's bits, shape
            ``(products, bits)``. A value between 0 and 1 stands for a mixture of products.
    """

    tape: QuantumScript
    reads: np.ndarray


class CircuitNoise(NamedTuple):
    """The predicted effect of noise on the products of a ``ParityCircuit``, once it is routed.

    Attributes:
        fidelities: The factor by which noise shrinks each product's mean, shape ``(products,)``.
        amplification: The factor by which readout mitigation raises each one's variance.
        signals: An estimate of each one's squared mean without noise.
        two_qubit_gates: The number of them in the transpiled circuit.
        two_qubit_depth: The number of their layers.
    """

    fidelities: np.ndarray
    amplification: np.ndarray
    signals: np.ndarray
    two_qubit_gates: int
    two_qubit_depth: int


class ErrorModel(Protocol):
    """A chip's couplers and error rates. A device gives one with an ``error_model()`` method."""

    def noise(self, circuits: Sequence[ParityCircuit]) -> list[CircuitNoise]:
        """Predict the noise of circuits that run in one batch, on the qubits they would get."""

    def couples(self, pairs: Sequence[tuple[int, int]]) -> bool:
        """Return whether some layout puts all these pairs of wires on the chip's couplers."""

    def recalled(self, name: str, decide: Callable[[], str]) -> str:
        """Return ``decide()``, or the decision of that name that the device's journal holds.

        A script that is run again must make the same circuits, though the calibration has changed.
        """


def error_model_of(device: object, name: str) -> ErrorModel:
    """Return a device's error model, or raise a ``CutError`` that calls the device ``name``."""
    if (model := device.error_model() if hasattr(device, "error_model") else None) is None:
        raise CutError(
            f'minimize="error" needs the error rates of one chip, and {name} gives none. Use a '
            "QNode on wirecut.qiskit with a calibrated backend, such as FakeFez(), or leave "
            'minimize="shots".'
        )
    return model
