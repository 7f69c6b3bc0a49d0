"""The paper's superoperator tensors L, with channel(rho)[i, j] = sum L[i, j, l, m] rho[l, m]."""

import numpy as np

# A tensor has 16^k complex entries: 17 MB at five wires, 268 MB at six.
MAX_DENSE_WIRES = 5
_BATCH = 64


def identity(dimension: int) -> np.ndarray:
    """The channel that changes nothing."""
    delta = np.eye(dimension)
    return np.einsum("il,jm->ijlm", delta, delta)


def depolarising(dimension: int) -> np.ndarray:
    """Psi_1, which replaces every state with the maximally mixed one."""
    delta = np.eye(dimension)
    return np.einsum("ij,lm->ijlm", delta, delta) / dimension


def measure_and_prepare(unitary: np.ndarray) -> np.ndarray:
    """Psi_U, which measures in the basis of U's columns and prepares the state that it saw.

    >>> plus = np.full((2, 2), 0.5)
    >>> np.tensordot(measure_and_prepare(np.eye(2)), plus).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    return _mixture(np.ones(1), unitary[None])


def dense_residual(weights: np.ndarray, unitaries: np.ndarray) -> float:
    """The Frobenius norm of (d+1) sum_j p_j Psi_j - d Psi_1 - id."""
    dimension = unitaries.shape[-1]
    batches = (slice(start, start + _BATCH) for start in range(0, len(weights), _BATCH))
    average = sum(_mixture(weights[batch], unitaries[batch]) for batch in batches)
    error = (dimension + 1) * average - dimension * depolarising(dimension) - identity(dimension)
    return float(np.linalg.norm(error))


def _mixture(weights: np.ndarray, unitaries: np.ndarray) -> np.ndarray:
    """sum_j p_j Psi_j, as one matrix product."""
    projectors = np.einsum("nik,njk->nkij", unitaries, unitaries.conj())
    weighted = weights[:, None, None, None] * projectors
    return np.tensordot(weighted, projectors.conj(), axes=((0, 1), (0, 1)))
