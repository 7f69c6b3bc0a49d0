"""PennyLane 0.45.1: ``default.mixed`` gets some state preparations in a fragment wrong."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires


def with_later_states_as_gates(tape: QuantumScript) -> QuantumScript:
    """Decompose each ``StatePrep`` after the first operation.

    ``default.mixed`` accepts one anywhere, but can apply it only at the start.
    """
    first, rest = tape.operations[:1], tape.operations[1:]
    if not any(isinstance(op, qml.StatePrep) for op in rest):
        return tape
    parts = (op.decomposition() if isinstance(op, qml.StatePrep) else [op] for op in rest)
    return tape.copy(operations=[*first, *(op for part in parts for op in part)])


def with_density_matrices_in_order(tape: QuantumScript) -> QuantumScript:
    """Permute a ``QubitDensityMatrix`` that spans the whole tape into the device's wire order.

    ``default.mixed`` ignores the order of such a matrix's own wires. Identities are put first, to
    fix the device's order.
    """
    if not any(isinstance(op, qml.QubitDensityMatrix) for op in tape.operations):
        return tape
    # The device keeps wires 0, 1, ... in that order, and any others as they first appear.
    numbers = Wires(range(len(tape.wires)))
    order = numbers if numbers.toset() == tape.wires.toset() else tape.wires

    def ordered(op: Operator) -> Operator:
        if not isinstance(op, qml.QubitDensityMatrix) or len(op.wires) < len(order):
            return op
        return qml.QubitDensityMatrix(qml.math.expand_matrix(op.data[0], op.wires, order), order)

    return tape.copy(operations=[*map(qml.Identity, order), *map(ordered, tape.operations)])
