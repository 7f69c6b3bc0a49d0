"""Hand ``default.qubit`` its gates as matrices, when it simulates in JAX.

The device applies a rotation by slicing and stacking the state, which XLA is slow to compile.
Building all the matrices of one kind of gate at once, and applying each as a product, compiles
several times faster.
"""

from collections import defaultdict
from typing import Any

import jax.numpy as jnp
import pennylane as qml
from pennylane.tape import QuantumScript

ROTATIONS = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.Rot, qml.PhaseShift, qml.CRX, qml.CRY, qml.CRZ, qml.IsingZZ}
)
MOST_WIRES = 14
"""On wider states, running takes longer than compiling."""


def with_matrices(tape: QuantumScript) -> QuantumScript:
    """Replace ``ROTATIONS`` and CNOTs by ``qml.QubitUnitary``.

    A tape of more than ``MOST_WIRES`` wires is returned unchanged.
    """
    if tape.num_wires > MOST_WIRES:
        return tape
    operations, places = list(tape.operations), defaultdict[Any, list[int]](list)
    for i, op in enumerate(operations):
        if type(op) in ROTATIONS:
            places[type(op), *map(jnp.shape, op.data)].append(i)
        elif type(op) is qml.CNOT:
            operations[i] = qml.QubitUnitary(op.matrix(), op.wires)
    for (kind, *_), found in places.items():
        columns = zip(*(operations[i].data for i in found), strict=True)
        # [gate] or [gate, item], for each of the kind's angles
        angles = jnp.broadcast_arrays(*(jnp.asarray(column, float).T for column in columns))
        matrices = kind.compute_matrix(*(angle.T.ravel() for angle in angles))
        matrices = matrices.reshape(*angles[0].T.shape, *matrices.shape[1:])
        for i, matrix in zip(found, jnp.unstack(matrices), strict=True):
            operations[i] = qml.QubitUnitary(matrix, operations[i].wires)
    return tape.copy(operations=operations)
