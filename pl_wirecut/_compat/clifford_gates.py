"""PennyLane 0.45.1: ``default.clifford`` knows Clifford gates by their names alone.

A fragment's states and bases are written as rotations, which it would refuse or approximate.
"""

from functools import cache
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.devices.default_clifford import operation_stopping_condition as is_native
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import may_vary
from pl_wirecut._core.errors import CutError


def is_clifford(device: Device) -> bool:
    return device.name == "default.clifford"


def with_named_gates(tape: QuantumScript) -> QuantumScript:
    """Rewrite the Clifford gates that the device does not know by name.

    A one-qubit gate becomes a sequence of X, Z, H and S, and a wider one is decomposed first.

    Raises:
        CutError: If a ``qml.StatePrep`` is found not to be of a stabiliser state.
    """
    return tape.copy(operations=[gate for op in tape.operations for gate in _named(op)])


def _named(op: Operator) -> list[Operator]:
    if isinstance(op, qml.StatePrep) and not _is_stabilised(op):
        raise CutError(
            "default.clifford cannot prepare this state. If the adaptive protocol chose it, use "
            "protocol='static' or wc.Adaptive('weights')."
        )
    is_known = is_native(op) and "SX" not in op.name  # the device gives stim a name that it lacks
    if is_known or isinstance(op, Channel) or any(map(may_vary, op.data)) or op.batch_size:
        return [op]
    if len(op.wires) == 1 and op.has_matrix:
        matrix = qml.math.toarray(op.matrix())
        equal = (gates for gates, other in _cliffords() if abs(np.vdot(other, matrix)) > 2 - 1e-12)
        if (gates := next(equal, None)) is not None:
            return [gate(op.wires) for gate in gates or [qml.Identity]]
        return [op]
    return (
        [g for part in op.decomposition() for g in _named(part)] if op.has_decomposition else [op]
    )


def _is_stabilised(op: qml.StatePrep) -> bool:
    """Check that nonzero amplitudes differ by powers of i, as those of a stabiliser state do."""
    state = np.ravel(qml.math.toarray(op.data[0]))
    present = state[abs(state) > 1e-9]
    return np.allclose((present / present[0]) ** 4, 1)


@cache
def _cliffords() -> list[tuple[tuple[type, ...], np.ndarray]]:
    """List sequences of gates that cover the one-qubit Clifford group, with their matrices.

    The shortest come first, and each is in the order in which its gates are applied.
    """
    matrices = {gate: gate.compute_matrix() for gate in (qml.X, qml.Z, qml.H, qml.S)}
    lists = [gates for n in range(5) for gates in product(matrices, repeat=n)]
    unit = np.eye(2)
    return [(s, np.linalg.multi_dot([unit, unit, *(matrices[g] for g in s[::-1])])) for s in lists]
