"""Find the Pauli operator that a gate commutes with on each of its wires, at any angle."""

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
COMMON_AXES: dict[type, tuple[str, ...]] = {
    **{qml.RX: ("X",), qml.RY: ("Y",), qml.RZ: ("Z",), qml.Rot: ("",), qml.H: ("",)},
    **{qml.CNOT: ("Z", "X"), qml.CZ: ("Z", "Z"), qml.IsingZZ: ("Z", "Z")},
}
"""A fast path for the commonest gates, which are looked up again at every training step."""


def axes_of(op: Operator) -> tuple[str, ...]:
    """Return, for each wire of a gate, the Pauli operator on it that commutes with the gate.

    Returns:
        ``"X"``, ``"Y"`` or ``"Z"`` for each wire, or ``""`` where none is known.
    """
    if (letter := ON_EVERY_WIRE.get(type(op))) is not None:
        return (letter,) * len(op.wires)
    if type(op) in COMMON_AXES:
        return COMMON_AXES[type(op)]
    if type(op) is qml.PauliRot:
        return tuple(op.hyperparameters["pauli_word"].replace("I", "Z"))
    if isinstance(op, Controlled):
        return ("Z",) * len(op.control_wires) + axes_of(op.base)
    if isinstance(op, Adjoint | Pow | Conditional):
        return axes_of(op.base)
    return getattr(op, "commuting_axes", ("",) * len(op.wires))
