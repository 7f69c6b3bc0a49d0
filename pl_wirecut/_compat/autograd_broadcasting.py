"""PennyLane 0.45.1: under Autograd, ``default.qubit`` cannot apply a broadcast rotation to a wide
broadcast state."""

import pennylane as qml
from pennylane.devices.qubit.apply_operation import EINSUM_STATE_WIRECOUNT_PERF_THRESHOLD
from pennylane.tape import QuantumScript


def with_broadcast_rotations_as_matrices(tape: QuantumScript) -> QuantumScript:
    """Replace broadcast RX, RY and RZ gates by ``qml.QubitUnitary``, if the tape is wide enough."""
    if tape.num_wires < EINSUM_STATE_WIRECOUNT_PERF_THRESHOLD - 1:
        return tape
    operations = [
        qml.QubitUnitary(op.matrix(), op.wires)
        if isinstance(op, qml.RX | qml.RY | qml.RZ) and op.batch_size
        else op
        for op in tape.operations
    ]
    return tape.copy(operations=operations)
