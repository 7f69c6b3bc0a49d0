"""Optimal, differentiable wire and gate cutting for PennyLane."""

from pl_wirecut import _released, designs, devices, extending
from pl_wirecut._core.cut_finding import find_cuts
from pl_wirecut._core.designs import Design
from pl_wirecut._core.devices.pool import DevicePool
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.inspection.drawing import draw_mpl
from pl_wirecut._core.inspection.estimation import Estimate, estimate
from pl_wirecut._core.inspection.planning import plan
from pl_wirecut._core.measurements.nearest_distribution import nearest_distribution
from pl_wirecut._core.planning.plan import CutPlan
from pl_wirecut._core.protocols import Adaptive, Dynamic, Exact, Static
from pl_wirecut._core.publishing import publish
from pl_wirecut._core.qpd.gate_marker import GateCut
from pl_wirecut._core.transform import cut_circuit

__all__ = [
    "Adaptive",
    "CutError",
    "CutPlan",
    "Design",
    "DevicePool",
    "Dynamic",
    "Estimate",
    "Exact",
    "GateCut",
    "Static",
    "cut_circuit",
    "designs",
    "devices",
    "draw_mpl",
    "estimate",
    "extending",
    "find_cuts",
    "nearest_distribution",
    "plan",
]

publish(__name__, Adaptive, CutError, CutPlan, Design, DevicePool, Dynamic, Estimate, Exact)
publish(__name__, GateCut, Static, cut_circuit, draw_mpl, estimate, find_cuts, plan)
publish(__name__, nearest_distribution)
_released.register_old_modules()
