"""Readout mitigation: calibrate the qubits that a batch measures, and correct its results."""

from pl_wirecut.devices.qiskit.mitigation.calibrator import SHARE, Calibrator, Plan
from pl_wirecut.devices.qiskit.mitigation.correction import corrected_results
from pl_wirecut.devices.qiskit.mitigation.counts import UnreadableQubit

__all__ = ["SHARE", "Calibrator", "Plan", "UnreadableQubit", "corrected_results"]
