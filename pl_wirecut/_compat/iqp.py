"""PennyLane 0.45.1: ``qml.IQP`` decomposes onto wires 0, 1, ..., wherever it has been moved."""

import pennylane as qml
from pennylane.operation import Operator


def gates_of_iqp(op: qml.IQP) -> list[Operator]:
    """Decompose a ``qml.IQP`` onto its own wires."""
    return [gate.map_wires(dict(enumerate(op.wires))) for gate in op.decomposition()]
