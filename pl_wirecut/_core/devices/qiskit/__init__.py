"""Qiskit backends as a PennyLane device: the only part of pl-wirecut that imports Qiskit.

A tape is split into a ``structure`` and its angles. ``sampling`` takes a batch of them to its
results. The ``compiler`` transpiles each structure once, and ``scheduling`` packs the angles into
jobs. ``jobs`` sends those through one of the ``channels`` and keeps the ``journal``, and
``readout`` turns their bits into results.
"""

from pl_wirecut._core.devices.job_error import JobError
from pl_wirecut._core.devices.qiskit.adoption import AdoptedDevice
from pl_wirecut._core.devices.qiskit.device import QiskitDevice
from pl_wirecut._core.publishing import publish

__all__ = ["AdoptedDevice", "JobError", "QiskitDevice"]

publish("pl_wirecut.devices.qiskit", AdoptedDevice, JobError, QiskitDevice)
