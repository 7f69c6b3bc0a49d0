"""The built-in simulator, which stands in for ``default.qubit`` and ``lightning.qubit``."""

from pl_wirecut.execution.simulator.executor import SimulatorExecutor
from pl_wirecut.execution.simulator.scope import can_simulate, stands_in_for

__all__ = ["SimulatorExecutor", "can_simulate", "stands_in_for"]
