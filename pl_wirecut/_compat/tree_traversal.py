"""PennyLane 0.45.1 and Lightning 0.45.0: faults of ``mcm_method="tree-traversal"``."""

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut._core.operators.tapes import mid_measurements

TILT = 1e-11


def without_leading_state(tape: QuantumScript) -> QuantumScript:
    """Put an identity before a leading state preparation, so that the device decomposes it.

    Tree traversal would take that state for the state of all the wires.
    """
    if not (mid_measurements(tape) and isinstance(tape[0], StatePrepBase)):
        return tape
    return tape.copy(operations=[qml.Identity(tape.wires[0]), *tape.operations])


def without_vanishing_branches(tape: QuantumScript) -> QuantumScript:
    """Rotate each qubit by a negligible angle before it is measured mid-circuit.

    Without shots, Lightning follows a branch whose amplitude is only rounding error, and then fails
    to normalise it.
    """
    operations: list[Operator] = []
    for i, op in enumerate(tape.operations):
        if isinstance(op, MidMeasure):  # each about its own axis, so that no two rotations cancel
            operations.append(qml.Rot(float(i), TILT, -float(i), op.wires))
        operations.append(op)
    return tape.copy(operations=operations)
