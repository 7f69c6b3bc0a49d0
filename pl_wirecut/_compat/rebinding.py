"""PennyLane 0.45.1: ``bind_new_parameters`` changes more than the parameters of some gates.

``MultiRZ`` and ``PCPhase`` keep the size of their old batch, ``ControlledQubitUnitary`` loses its
control values, ``Exp`` deep-copies its generator, which Torch refuses for computed tensors, and
``Evolution`` looks for its generator's coefficients among its own parameters.
"""

from collections.abc import Sequence
from copy import copy
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, ControlledOp, Evolution, Exp, Pow
from pennylane.ops.functions import bind_new_parameters


def with_parameters(op: Operator, parameters: Sequence[Any]) -> Operator:
    """Return a copy of a gate with ``parameters`` as its data, and nothing else changed."""
    kind = type(op)
    if isinstance(op, qml.MultiRZ | qml.PCPhase):
        # A copy keeps a subclass and its arguments. Initialising it again resets its batch size.
        twin = copy(op)
        Operator.__init__(twin, *parameters, wires=op.wires)
        return twin
    if kind is qml.ControlledQubitUnitary:
        return kind(parameters[0], op.wires, op.control_values, **_work_wires(op))
    if kind is Evolution:
        return Evolution(op.base, parameters[0])
    if kind is Exp:
        return Exp(with_parameters(op.base, parameters[1:]), parameters[0])
    # PennyLane's own rules for wrappers would take the gate inside through the faults above.
    if kind in (Controlled, ControlledOp):
        base = with_parameters(op.base, parameters)
        return kind(base, op.control_wires, op.control_values, **_work_wires(op))
    if isinstance(op, Adjoint):
        return Adjoint(with_parameters(op.base, parameters))
    if isinstance(op, Pow):
        return Pow(with_parameters(op.base, parameters), op.z)
    if kind is qml.ops.Prod:
        return kind(*each_with_parameters(op.operands, parameters))
    if isinstance(op, Conditional):
        return kind(op.meas_val, with_parameters(op.base, parameters))
    return bind_new_parameters(op, parameters)


def each_with_parameters(gates: Sequence[Operator], parameters: Sequence[Any]) -> list[Operator]:
    """Return copies of gates with new data. ``parameters`` lists every gate's, in order."""
    rest = iter(parameters)
    return [with_parameters(g, list(islice(rest, len(g.data)))) if g.data else g for g in gates]


def _work_wires(op: Controlled) -> dict[str, Any]:
    return {"work_wires": op.work_wires, "work_wire_type": op.work_wire_type}
