"""The device ``"wirecut.qiskit"``, its journal and its error. This module needs Qiskit."""

from pl_wirecut._core.devices.qiskit import AdoptedDevice, JobError, Journal, QiskitDevice

__all__ = ["AdoptedDevice", "JobError", "Journal", "QiskitDevice"]
