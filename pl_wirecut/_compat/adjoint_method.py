"""PennyLane 0.45.1 and Lightning 0.45.0: the adjoint methods are wrong past some gates.

They match trainable parameters to gates by counting, and count wrongly past a gate that has
several parameters, or a matrix of its own. The gradient is then that of another gate.
"""

from dataclasses import replace

import pennylane as qml
from pennylane.devices import DefaultQubit, Device, ExecutionConfig
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled
from pennylane.tape import QuantumScript

from pl_wirecut._compat.constant_matrix import ConstantUnitary
from pl_wirecut._core.operators.tapes import Tapes

ROTATIONS = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.MultiRZ, qml.GlobalPhase}
    | {qml.CRX, qml.CRY, qml.CRZ, qml.ControlledPhaseShift}
    | {qml.IsingXX, qml.IsingXY, qml.IsingYY, qml.IsingZZ}
    | {qml.SingleExcitation, qml.SingleExcitationMinus, qml.SingleExcitationPlus}
    | {qml.DoubleExcitation, qml.DoubleExcitationMinus, qml.DoubleExcitationPlus}
)


def adjoint_is_right(device: Device, tapes: Tapes, config: ExecutionConfig) -> bool:
    """Return whether the device's adjoint method gives the right gradient of every circuit.

    It does if, after the device's own preprocessing, no gate is left that it would miscount.
    """
    gates = {id(op): op for t in tapes for op in t.operations if op.data or op.hyperparameters}
    unusual = [op for op in gates.values() if type(op) not in ROTATIONS and _is_unusual(op, device)]
    if not unusual:
        return True
    if any(isinstance(op, ConstantUnitary) for op in unusual):
        return False
    config = replace(config, gradient_method="adjoint")
    sample = QuantumScript(unusual, [qml.expval(qml.Z(tapes[0].wires[0]))])
    try:
        made, _ = device.preprocess_transforms(device.setup_execution_config(config))([sample])
    except (DeviceError, qml.exceptions.WireError):
        return False
    return not any(_is_unusual(op, device) for op in made[0].operations)


def _is_unusual(op: Operator, device: Device) -> bool:
    if not op.data:
        return not op.has_matrix and not isinstance(op, qml.Barrier)
    if type(op) is qml.Rot:  # Lightning always decomposes it
        return isinstance(device, DefaultQubit)
    if type(op) is qml.QubitUnitary:
        return qml.math.requires_grad(op.data[0])
    while type(op) not in ROTATIONS and isinstance(op, Adjoint | Controlled):
        op = op.base
    return type(op) not in ROTATIONS
