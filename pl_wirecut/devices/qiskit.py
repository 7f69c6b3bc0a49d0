"""The device ``"wirecut.qiskit"``, and its error. This module needs Qiskit."""

from pl_wirecut._core.devices.qiskit import AdoptedDevice, JobError, QiskitDevice

__all__ = ["AdoptedDevice", "JobError", "QiskitDevice"]
