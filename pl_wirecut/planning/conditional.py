"""Gates that must survive having their parameters shifted, or picked from a batch."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pennylane as qml
from pennylane.ops import Conditional
from pennylane.ops.functions import bind_new_parameters


class ShiftableConditional(Conditional):
    """PennyLane differentiates ``qml.cond`` by finite differences, which shots turn into noise.

    In each branch the gate either acts or does not, so its own shift rule holds.
    """

    @property
    def grad_method(self) -> str | None:
        return getattr(self.base, "grad_method", None)

    @property
    def parameter_frequencies(self) -> list[tuple[float, ...]]:
        return self.base.parameter_frequencies

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "ShiftableConditional":
        return ShiftableConditional(
            self.meas_val.map_wires(wire_map), self.base.map_wires(wire_map)
        )


# ``defer_measurements`` knows a conditional by the name of its class, and would skip the condition.
ShiftableConditional.__name__ = Conditional.__name__


@bind_new_parameters.register
def _rebind(op: ShiftableConditional, params: Sequence[Any]) -> ShiftableConditional:
    return ShiftableConditional(op.meas_val, bind_new_parameters(op.base, params))


@bind_new_parameters.register
def _rebind_phase(op: qml.PCPhase, params: Sequence[Any]) -> qml.PCPhase:
    """PennyLane's fallback copies the gate, and the copy remembers the size of the old batch."""
    return qml.PCPhase(params[0], op.hyperparameters["dimension"][0], op.wires)
