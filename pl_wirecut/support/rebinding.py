"""Gates that PennyLane changes in other ways when it gives them new parameters.

Every shift, item of a batch and conversion to NumPy goes through ``bind_new_parameters``.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.ops import Evolution, Exp
from pennylane.ops.functions import bind_new_parameters

__all__ = ["bind_new_parameters"]


@bind_new_parameters.register
def _phase(op: qml.PCPhase, params: Sequence[Any]) -> qml.PCPhase:
    """It would remember the size of its old batch."""
    return qml.PCPhase(params[0], op.hyperparameters["dimension"][0], op.wires)


@bind_new_parameters.register
def _parity(op: qml.MultiRZ, params: Sequence[Any]) -> qml.MultiRZ:
    """So would this."""
    return qml.MultiRZ(params[0], op.wires)


@bind_new_parameters.register
def _controlled(op: qml.ControlledQubitUnitary, params: Sequence[Any]) -> qml.operation.Operator:
    """It would forget its control values."""
    return qml.ControlledQubitUnitary(
        params[0],
        op.wires,
        op.control_values,
        work_wires=op.work_wires,
        work_wire_type=op.work_wire_type,
    )


@bind_new_parameters.register
def _exponential(op: Exp, params: Sequence[Any]) -> Exp:
    """It would make a deep copy of its generator, which Torch refuses for computed tensors."""
    return Exp(bind_new_parameters(op.base, params[1:]), params[0])


@bind_new_parameters.register
def _evolution(op: Evolution, params: Sequence[Any]) -> Evolution:
    """It would look for its generator's coefficients among its own parameters."""
    return Evolution(op.base, params[0])
