"""Qiskit backends as a PennyLane device: the only part of pl-wirecut that imports Qiskit.

A tape is split into a ``structure`` and its angles. The ``compiler`` transpiles each structure
once, and ``batching`` packs the angles into jobs. ``jobs`` sends them through one of the
``channels`` and keeps the ``journal``, and ``readout`` turns their bits into results.
"""

from pl_wirecut.devices.faults import JobError
from pl_wirecut.devices.qiskit.adoption import AdoptedDevice
from pl_wirecut.devices.qiskit.device import QiskitDevice

__all__ = ["AdoptedDevice", "JobError", "QiskitDevice"]
