"""``pack=True``: run several circuits, or copies of one, side by side on the chip.

``regions`` chooses the places. The ``packer`` transpiles each circuit for them and composes the
whole chip's circuit, and ``assignment`` decides which circuit runs where in each job.
"""

from pl_wirecut._core.devices.qiskit.packing.assignment import (
    LEAST_OCCUPANCY,
    Eligibility,
    plan_packed_jobs,
)
from pl_wirecut._core.devices.qiskit.packing.packer import Packer, Placed, packer_for

__all__ = ["LEAST_OCCUPANCY", "Eligibility", "Packer", "Placed", "packer_for", "plan_packed_jobs"]
