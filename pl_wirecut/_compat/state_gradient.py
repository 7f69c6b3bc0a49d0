"""Lightning 0.45.0: the adjoint method differentiates expectation values, but not a state.

For an observable H it returns 2 Re <Hψ|dψ>, and it never needs H to be Hermitian. So a sparse H
with a single column, which maps ψ to any vector λ, gives the derivative of Re <λ|ψ>.
"""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import csr_matrix


def state_gradient(
    device: Device,
    operations: Sequence[Operator],
    trained: Sequence[int],
    state: np.ndarray,
    costate: np.ndarray,
) -> np.ndarray:
    """Return the derivatives of Re <costate|ψ>, where ψ is the state that a circuit prepares.

    Args:
        device: A Lightning device on wires 0, 1, ...
        operations: The circuit, in gates that the device's adjoint method takes.
        trained: The indices of the parameters to differentiate.
        state: ψ, shape ``(2**wires,)``.
        costate: Shape ``(2**wires,)``.
    """
    size, largest = len(state), abs(state).argmax()
    entries = costate / (2 * state[largest]), np.full(size, largest), np.arange(size + 1)
    mapping = qml.SparseHamiltonian(csr_matrix(entries, shape=(size, size)), device.wires)
    tape = QuantumScript(operations, [qml.expval(mapping)], trainable_params=trained)
    return np.ravel(device.compute_derivatives(tape, ExecutionConfig(gradient_method="adjoint")))


def has_state_gradient(device: Device) -> bool:
    """Return whether ``state_gradient`` is right on a one-wire device, by trying it."""
    costate, gate = np.array([0.3 + 0.4j, 1 - 0.5j]), qml.RX(0.7, 0)
    expected = np.vdot(costate, qml.RX(0.7 + np.pi, 0).matrix()[:, 0] / 2).real
    found = state_gradient(device, [gate], [0], gate.matrix()[:, 0], costate)
    return bool(np.allclose(found, expected, atol=1e-5))
