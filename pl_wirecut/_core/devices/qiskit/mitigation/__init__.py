"""Readout mitigation: calibrate the qubits that a batch measures, and correct its results."""

from pl_wirecut._core.devices.qiskit.mitigation.calibrator import SHARE, CalibrationPlan, Calibrator
from pl_wirecut._core.devices.qiskit.mitigation.correction import corrected_results
from pl_wirecut._core.devices.qiskit.mitigation.counts import UnreadableQubit

__all__ = ["SHARE", "CalibrationPlan", "Calibrator", "UnreadableQubit", "corrected_results"]
