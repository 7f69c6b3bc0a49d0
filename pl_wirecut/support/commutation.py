"""The Pauli operator that a gate commutes with on each of its wires, whatever its angles."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Pow

ON_EVERY_WIRE: dict[type, str] = {
    **dict.fromkeys([qml.X, qml.SX, qml.RX, qml.IsingXX], "X"),
    **dict.fromkeys([qml.Y, qml.RY, qml.IsingYY], "Y"),
    **dict.fromkeys([qml.Z, qml.S, qml.T, qml.RZ, qml.PhaseShift, qml.U1, qml.MultiRZ], "Z"),
    **dict.fromkeys([qml.CZ, qml.IsingZZ, qml.DiagonalQubitUnitary, qml.PCPhase], "Z"),
    **dict.fromkeys([qml.CPhaseShift00, qml.CPhaseShift01, qml.CPhaseShift10], "Z"),
}


def axes_of(op: Operator) -> tuple[str, ...]:
    """For each wire "X", "Y" or "Z"; or "" where none is known."""
    if (letter := ON_EVERY_WIRE.get(type(op))) is not None:
        return (letter,) * len(op.wires)
    if type(op) is qml.CNOT:
        return ("Z", "X")
    if type(op) is qml.PauliRot:
        return tuple(op.hyperparameters["pauli_word"].replace("I", "Z"))
    if isinstance(op, Controlled):
        return ("Z",) * len(op.control_wires) + axes_of(op.base)
    if isinstance(op, Adjoint | Pow | Conditional):
        return axes_of(op.base)
    return getattr(op, "commuting_axes", ("",) * len(op.wires))
