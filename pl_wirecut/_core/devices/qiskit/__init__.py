"""Qiskit backends as a PennyLane device: the only part of pl-wirecut that imports Qiskit.

``structure`` splits a tape into its gates and its angles. ``sampling`` takes a batch of those to
its results. The ``compiler`` transpiles each structure once, after ``merging`` has made them few.
``scheduling`` shares the angles among jobs, side by side under ``packing``, and ``metering`` prices
those. ``jobs`` sends them through one of the ``transports`` and keeps the ``journal``, and
``readout`` turns their bits into results.

A *binding* is one circuit with one set of angles, as in Qiskit's primitives.
"""

from pl_wirecut._core.devices.job_error import JobError
from pl_wirecut._core.devices.qiskit.adoption import AdoptedDevice
from pl_wirecut._core.devices.qiskit.device import QiskitDevice
from pl_wirecut._core.devices.qiskit.journal import Journal
from pl_wirecut._core.publishing import publish

__all__ = ["AdoptedDevice", "JobError", "Journal", "QiskitDevice"]

publish("pl_wirecut.devices.qiskit", AdoptedDevice, JobError, Journal, QiskitDevice)
