"""PennyLane 0.45.1: a conditional gate does not keep the shift rule of the gate inside it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pennylane.ops import Conditional
from pennylane.ops.functions import bind_new_parameters

from pl_wirecut._compat.rebinding import with_parameters


class ShiftableConditional(Conditional):
    """A conditional gate that keeps the parameter-shift rule of the gate inside it.

    PennyLane differentiates ``qml.cond`` by finite differences, which shots turn into noise. In
    each branch the gate either acts or does not, so its own shift rule holds.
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
    return ShiftableConditional(op.meas_val, with_parameters(op.base, params))
