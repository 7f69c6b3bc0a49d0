"""Readout mitigation: calibrate the qubits that a batch measures, and correct its results."""

from pl_wirecut.devices.qiskit.mitigation.calibrator import SHARE, Calibrator
from pl_wirecut.devices.qiskit.mitigation.correction import corrected_results

__all__ = ["SHARE", "Calibrator", "corrected_results"]
