"""Compute a tape's results from its measured bits, corrected for readout errors."""

import numpy as np
from pennylane.measurements import MeasurementProcess, ProbabilityMP, SampleMP, VarianceMP
from pennylane.typing import Result

from pl_wirecut._core.devices.qiskit.readout import Readout, pauli_term
from pl_wirecut._core.subexperiments.readout_error import (
    MOST_LISTED,
    ReadoutCalibration,
    alternatives,
)


def corrected_results(
    readout: Readout, bits: np.ndarray, regions: np.ndarray, calibration: ReadoutCalibration
) -> Result:
    """Return a tape's results, corrected for readout errors.

    Args:
        readout: Says what the bits mean.
        bits: The measured bits, of shape ``(shots, bits)``.
        regions: The region of the chip that gave each shot, of shape ``(shots,)``.
        calibration: The error rates of each bit, on one region after another.
    """
    width = bits.shape[1]

    def result(measurement: MeasurementProcess, rows: np.ndarray) -> Result:
        seen, counts = np.unique(rows[:, -1], return_counts=True)
        found = [
            _corrected(
                readout,
                measurement,
                rows[rows[:, -1] == region, :-1],
                calibration.of(range(region * width, (region + 1) * width)),
            )
            for region in seen
        ]
        if getattr(getattr(measurement, "statistic", None), "lists_shots", False):
            return np.concatenate(found)
        mean = np.tensordot(counts / len(rows), found, 1)[()]
        return mean[1] - mean[0] ** 2 if isinstance(measurement, VarianceMP) else mean

    return readout.results(np.column_stack([bits, regions]).astype(np.int64), result)


def _corrected(
    readout: Readout,
    measurement: MeasurementProcess,
    bits: np.ndarray,
    calibration: ReadoutCalibration,
) -> Result:
    """Return a measurement's result on one region. For a variance, it is the first two moments."""
    columns = readout.columns(measurement)
    own = calibration.of(columns)
    if hasattr(measurement, "statistic"):
        return measurement.statistic.corrected(own)(bits[:, columns])
    if isinstance(measurement, ProbabilityMP):
        probabilities = np.asarray(readout.result(measurement, bits))
        for bit, inverse in enumerate(np.linalg.inv(own.confusions)):
            probabilities = inverse @ probabilities.reshape(2**bit, 2, -1)
        return probabilities.ravel()
    if term := pauli_term(measurement):
        mean = term[1] * (1 - 2 * own.soft(bits[:, columns])).prod(axis=1).mean()
        square = term[1] ** 2
    else:
        mean, square = _moments(readout, measurement, bits, own)
    return (mean, square) if isinstance(measurement, VarianceMP) else mean


def _moments(
    readout: Readout, measurement: MeasurementProcess, bits: np.ndarray, own: ReadoutCalibration
) -> tuple[float, float]:
    """Return the corrected mean of any measurement's samples, and that of their squares."""
    columns = readout.columns(measurement)
    read, counts = bits[:, columns], np.ones(len(bits), dtype=np.intp)
    if len(columns) <= MOST_LISTED:
        read, counts = np.unique(read, axis=0, return_counts=True)
    outcomes, weights = alternatives(own.soft(read))
    rows = np.zeros((weights.size, bits.shape[1]), dtype=np.int64)
    rows[:, columns] = outcomes.reshape(weights.size, -1)
    sample = SampleMP(measurement.obs if measurement.mv is None else measurement.mv)
    values = np.ravel(readout.result(sample, rows)).astype(float)
    shares = (weights * counts).ravel() / len(bits)
    return shares @ values, shares @ values**2
