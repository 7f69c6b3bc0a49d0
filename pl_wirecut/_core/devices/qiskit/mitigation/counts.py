"""What calibration circuits have shown of each qubit's readout."""

from collections.abc import Mapping, Sequence

import numpy as np

from pl_wirecut._core.devices.qiskit.structure import ReadoutQubit
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.subexperiments.readout_error import ReadoutCalibration

LEAST_CONTRAST = 0.25
"""Of 1 − e₀ − e₁. A correction multiplies the variance by its inverse square."""

SIGMAS = 2.5

Counts = np.ndarray
"""Row 0 is how often each of the two states was misread, and row 1 how often it was prepared."""


class UnreadableQubit(CutError):
    """A qubit whose readout is too poor to correct. ``readout_qubit`` says which."""

    def __init__(self, message: str, readout_qubit: ReadoutQubit | None = None) -> None:
        super().__init__(message)
        self.readout_qubit = readout_qubit


def counts_of(zeros: np.ndarray, ones: np.ndarray) -> Counts:
    """From the bits that a qubit gave in each state."""
    return np.array([[zeros.sum(), len(ones) - ones.sum()], [len(zeros), len(ones)]])


def rates_of(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """The two rates and their standard errors, which are not zero if no shot was misread."""
    wrong, shots = counts
    cautious = (wrong + 0.5) / (shots + 1)
    return wrong / shots, np.sqrt(cautious * (1 - cautious) / shots)


def check_contrast(readout_qubit: ReadoutQubit, counts: Counts, backend: str) -> None:
    """Refuse a qubit whose readings say too little of its state."""
    rates, errors = rates_of(counts)
    if 1 - rates.sum() < max(LEAST_CONTRAST, SIGMAS * np.hypot(*errors)):
        raise UnreadableQubit(
            f"Physical qubit {readout_qubit.qubit} of {backend} reads too badly to correct: it misread "
            f"{rates[0]:.0%} of {counts[1, 0]:,} zeros and {rates[1]:.0%} of {counts[1, 1]:,} "
            "ones. Keep off it with initial_layout=, or turn readout_mitigation off.",
            readout_qubit,
        )


def calibration_of(
    readout_qubits: Sequence[ReadoutQubit | None],
    counts: Mapping[ReadoutQubit, Counts],
    first_key: int,
) -> ReadoutCalibration:
    """For a circuit's bits. ``None`` stands for a bit that needs no correction."""
    found, keys = (
        np.zeros((2, len(readout_qubits), 2)),
        np.zeros(len(readout_qubits), dtype=np.int64),
    )
    for i, readout_qubit in enumerate(readout_qubits):
        if readout_qubit is not None:
            found[:, i], keys[i] = (
                rates_of(counts[readout_qubit]),
                first_key + list(counts).index(readout_qubit),
            )
    return ReadoutCalibration(found[0], found[1], keys)
