"""The built-in simulator, which stands in for ``default.qubit`` and ``lightning.qubit``."""

from pl_wirecut._core.execution.simulator.eligibility import can_simulate, stands_in_for
from pl_wirecut._core.execution.simulator.executor import SimulatorExecutor
from pl_wirecut._core.execution.simulator.trajectories import TrajectoryExecutor

__all__ = ["SimulatorExecutor", "TrajectoryExecutor", "can_simulate", "stands_in_for"]
