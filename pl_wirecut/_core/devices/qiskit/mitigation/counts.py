"""Estimate each qubit's readout error rates from the counts of calibration circuits."""

from collections.abc import Mapping, Sequence

import numpy as np

from pl_wirecut._core.devices.qiskit.structure import ReadoutQubit
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.subexperiments.readout_error import ReadoutCalibration

LEAST_CONTRAST = 0.25
"""The least 1 − e₀ − e₁ that is corrected, for the rates e₀ and e₁ at which 0 and 1 are read
wrongly. The variance grows as its inverse square."""

SIGMAS = 2.5

Counts = np.ndarray
"""Shape (2, 2): how often the states 0 and 1 were read wrongly, then how often prepared."""


class UnreadableQubit(CutError):
    """A qubit whose readout is too poor to correct. ``readout_qubit`` says which."""

    def __init__(self, message: str, readout_qubit: ReadoutQubit | None = None) -> None:
        super().__init__(message)
        self.readout_qubit = readout_qubit


def counts_of(zeros: np.ndarray, ones: np.ndarray) -> Counts:
    """Count a qubit's readout errors, from the bits that it gave when prepared in 0 and in 1."""
    return np.array([[zeros.sum(), len(ones) - ones.sum()], [len(zeros), len(ones)]])


def rates_of(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Return a qubit's error rates for 0 and 1, and their standard errors, which are never 0."""
    wrong, shots = counts
    cautious = (wrong + 0.5) / (shots + 1)
    return wrong / shots, np.sqrt(cautious * (1 - cautious) / shots)


def check_contrast(readout_qubit: ReadoutQubit, counts: Counts, backend: str) -> None:
    """Raise ``UnreadableQubit`` if a qubit's readout says too little of its state to correct."""
    rates, errors = rates_of(counts)
    if 1 - rates.sum() < max(LEAST_CONTRAST, SIGMAS * np.hypot(*errors)):
        raise UnreadableQubit(
            f"Physical qubit {readout_qubit.qubit} of {backend} reads too badly to correct: it "
            f"misread {rates[0]:.0%} of {counts[1, 0]:,} zeros and {rates[1]:.0%} of "
            f"{counts[1, 1]:,} ones. Keep off it with initial_layout= and without pack, or "
            "turn readout_mitigation off.",
            readout_qubit,
        )


def calibration_of(
    readout_qubits: Sequence[ReadoutQubit | None],
    counts: Mapping[ReadoutQubit, Counts],
    first_key: int,
) -> ReadoutCalibration:
    """Return the readout error rates of a circuit's bits.

    Args:
        readout_qubits: The qubit of each bit, or ``None`` for one that needs no correction.
        counts: Each qubit's calibration counts.
        first_key: The first of the identifiers that mark bits calibrated by the same shots.
    """
    found = np.zeros((2, len(readout_qubits), 2))
    keys = np.zeros(len(readout_qubits), dtype=np.int64)
    for i, qubit in enumerate(readout_qubits):
        if qubit is not None:
            found[:, i], keys[i] = rates_of(counts[qubit]), first_key + list(counts).index(qubit)
    return ReadoutCalibration(found[0], found[1], keys)
