"""Optimal, differentiable wire and gate cutting for PennyLane."""

from pl_wirecut import designs
from pl_wirecut.designs import Design
from pl_wirecut.devices.pool import DevicePool
from pl_wirecut.errors import CutError
from pl_wirecut.finding import find_cuts
from pl_wirecut.inspection.drawing import draw_mpl
from pl_wirecut.inspection.estimation import Estimate, estimate
from pl_wirecut.inspection.planning import plan
from pl_wirecut.links.marker import GateCut
from pl_wirecut.planning.plan import CutPlan
from pl_wirecut.protocols import Adaptive, Dynamic, Exact, Static
from pl_wirecut.transform import cut_circuit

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
    "draw_mpl",
    "estimate",
    "find_cuts",
    "plan",
]
