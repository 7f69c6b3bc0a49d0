"""Channels as tensors L of shape (d, d, d, d): channel(rho)[i, j] = sum L[i, j, l, m] rho[l, m]."""

import numpy as np

# A tensor has 16^k complex entries: 17 MB at five wires, 268 MB at six.
MAX_TENSOR_WIRES = 5
_BATCH = 64


def identity(dimension: int) -> np.ndarray:
    """Return the tensor of the identity channel."""
    delta = np.eye(dimension)
    return np.einsum("il,jm->ijlm", delta, delta)


def depolarising(dimension: int) -> np.ndarray:
    """Return the tensor of Psi_1, which replaces every state with the maximally mixed one."""
    delta = np.eye(dimension)
    return np.einsum("ij,lm->ijlm", delta, delta) / dimension


def measure_and_prepare(unitary: np.ndarray) -> np.ndarray:
    """Return the tensor of Psi_U, which measures in U's columns and prepares the state it saw.

    >>> plus = np.full((2, 2), 0.5)
    >>> np.tensordot(measure_and_prepare(np.eye(2)), plus).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    return _mixture(np.ones(1), unitary[None])


def dense_residual(weights: np.ndarray, unitaries: np.ndarray) -> float:
    """Return a design's error in the wire-cutting identity, as a Frobenius norm.

    It is that of (d+1) sum_j p_j Psi_j - d Psi_1 - id, where Psi_j measures and prepares in the
    basis of U_j, and Psi_1 depolarises.

    Args:
        weights: The p_j, of shape ``(n,)``.
        unitaries: The U_j, of shape ``(n, d, d)``.
    """
    dimension = unitaries.shape[-1]
    batches = (slice(start, start + _BATCH) for start in range(0, len(weights), _BATCH))
    average = sum(_mixture(weights[batch], unitaries[batch]) for batch in batches)
    error = (dimension + 1) * average - dimension * depolarising(dimension) - identity(dimension)
    return float(np.linalg.norm(error))


def _mixture(weights: np.ndarray, unitaries: np.ndarray) -> np.ndarray:
    """Return the tensor of sum_j p_j Psi_j, the mixture of measure-and-prepare channels."""
    projectors = np.einsum("nik,njk->nkij", unitaries, unitaries.conj())
    weighted = weights[:, None, None, None] * projectors
    return np.tensordot(weighted, projectors.conj(), axes=((0, 1), (0, 1)))
