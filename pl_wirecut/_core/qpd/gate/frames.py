"""Local frames: the one-qubit gates that can be factored out of a two-qubit gate at no cost.

With U = (L ⊗ L') V (R ⊗ R'), each side applies its own L and R, and only V is cut. A frame is
computed from the gate's current value, and is never differentiated. V is defined as whatever
remains, so the cut is exact in any frame; the best frame only minimises gamma.
"""

from typing import NamedTuple

import numpy as np

from pl_wirecut._core.measurements.pauli_expansion import MATRICES

PAULIS = np.array([MATRICES[letter] for letter in "IXYZ"], dtype=complex)
MAGIC = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / 2**0.5
"""The magic basis, in which local gates are real and every Σ u_k σ_k ⊗ σ_k is diagonal."""


class LocalFrame(NamedTuple):
    """The basis of local operators on one side: L σ R, for each Pauli operator σ in ``letters``.

    Attributes:
        left: The unitary L, applied last, shape ``(2, 2)``.
        letters: ``"IZ"`` or ``"IXYZ"``.
        right: The unitary R, applied first, shape ``(2, 2)``.
    """

    left: np.ndarray
    letters: str
    right: np.ndarray

    def reading(self, letters: str) -> np.ndarray:
        """Return the matrix that expands the Pauli operators ``letters`` in this frame.

        Entry [s, b] is Tr((L σ_b R)† σ_s)/2. The shape is ``(len(letters), len(self.letters))``.
        """
        branches = [self.left @ MATRICES[letter] @ self.right for letter in self.letters]
        return np.array([[np.vdot(b, MATRICES[s]) / 2 for b in branches] for s in letters])


def plain(letters: str) -> LocalFrame:
    """Return the frame whose L and R are the identity."""
    return LocalFrame(np.eye(2), letters, np.eye(2))


def diagonal_frames(c: np.ndarray) -> tuple[LocalFrame, ...]:
    """Find the phase gates that reduce a diagonal two-qubit gate to a pure ZZ rotation.

    ``c`` holds the gate's coefficients on "IZ" ⊗ "IZ", shape ``(2, 2)``.
    """
    signs = np.array([[1, 1], [1, -1]])
    phases = np.angle(signs @ c @ signs)
    angles = np.diff(phases.mean(axis=1)).item(), np.diff(phases.mean(axis=0)).item()
    return tuple(
        LocalFrame(np.diag([1, np.exp(1j * rotation)]), "IZ", np.eye(2)) for rotation in angles
    )


def kak_frames(c: np.ndarray, may_shrink: bool) -> tuple[LocalFrame, ...]:
    """Find the frames of a gate's KAK form, in which V = Σ u_k σ_k ⊗ σ_k.

    Args:
        c: The gate's coefficients on "IXYZ" ⊗ "IXYZ", shape ``(4, 4)``.
        may_shrink: If only two of the u_k are non-zero, as for a controlled gate, return frames on
            "IZ" in which V is a ZZ rotation.

    Returns:
        The frame of each side.
    """
    unitary = np.einsum("ab,aij,bkl->ikjl", c, PAULIS, PAULIS).reshape(4, 4)
    magic = MAGIC.conj().T @ unitary @ MAGIC
    symmetric = magic.T @ magic
    # Its real and imaginary parts commute, so a generic combination diagonalises both.
    inner = np.linalg.eigh(symmetric.real + 0.7310586 * symmetric.imag)[1]
    inner[:, 0] *= np.sign(np.linalg.det(inner))
    outer = (magic @ inner / np.sqrt(np.diag(inner.T @ symmetric @ inner))).real
    outer[:, 0] *= np.sign(np.linalg.det(outer))
    lefts, rights = (_factors(MAGIC @ real @ MAGIC.conj().T) for real in (outer, inner.T))
    frames = tuple(
        LocalFrame(left, "IXYZ", right) for left, right in zip(lefts, rights, strict=True)
    )
    rest = abs(frames[0].reading("IXYZ").T @ c @ frames[1].reading("IXYZ")) > 1e-12
    used = np.flatnonzero(rest.any(axis=0) | rest.any(axis=1))
    if not may_shrink or len(used) != 2:
        return frames
    # σ_j = σ_i (σ_i σ_j), and that product is a phase times T Z T†.
    first, axis = PAULIS[used[0]], PAULIS[used[0] ^ used[1]]
    rotation = np.linalg.eigh(-axis)[1]
    return tuple(
        LocalFrame(f.left @ first @ rotation, "IZ", rotation.conj().T @ f.right) for f in frames
    )


def _factors(product: np.ndarray) -> tuple[np.ndarray, ...]:
    """Factor A ⊗ B, of shape ``(4, 4)``, into the unitaries A and B, up to phases."""
    u, _, vh = np.linalg.svd(product.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4))
    polar = (np.linalg.svd(vector.reshape(2, 2)) for vector in (u[:, 0], vh[0]))
    return tuple(left @ right for left, _, right in polar)
