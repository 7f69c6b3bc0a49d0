"""Measure-and-prepare channels as the columns of the linear equation for a design's weights.

The equation is id = -a_0 Psi_1 + sum_j a_j Psi_j (Pednault 2023), where Psi_j measures in basis j
and prepares the state that it saw, and Psi_1 depolarises. In the Pauli basis Psi_1 has a single
entry, at the identity, so a_0 settles that row alone. Both forms below leave that row out.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import Protocol

import numpy as np
from scipy.linalg import orth

from pl_wirecut._core.designs import gates, paulis
from pl_wirecut._core.designs.gates import Circuit, DesignGate
from pl_wirecut._core.designs.superoperators import measure_and_prepare


class Superoperators(Protocol):
    """A representation of measurement bases, and of their channels as vectors.

    Attributes:
        target: The identity channel as such a vector.
        start: The computational basis.
    """

    target: np.ndarray
    start: np.ndarray

    def step(self, basis: np.ndarray, gate: DesignGate) -> np.ndarray:
        """Return the basis of a circuit with one more gate."""

    def key(self, basis: np.ndarray) -> bytes:
        """Return a value that is equal for bases with the same measure-and-prepare channel."""

    def column(self, basis: np.ndarray) -> np.ndarray:
        """Return a basis's measure-and-prepare channel, as a vector shaped like ``target``."""


class CliffordSuperoperators:
    """Represents a stabiliser basis of k wires by the Pauli words that are diagonal in it.

    Its channel keeps those words and erases the rest. So it is a boolean mask over the 4^k - 1
    words other than the identity.
    """

    def __init__(self, num_wires: int) -> None:
        self._num_wires = num_wires
        self._tables: dict[DesignGate, np.ndarray] = {}
        self.target = np.ones(4**num_wires - 1)
        self.start = np.array(paulis.kept_words((), num_wires)[1:], dtype=np.int32)

    def step(self, basis: np.ndarray, gate: DesignGate) -> np.ndarray:
        if gate not in self._tables:
            self._tables[gate] = paulis.permutation(gate, self._num_wires)
        return self._tables[gate][basis]

    def key(self, basis: np.ndarray) -> bytes:
        return np.sort(basis).tobytes()

    def column(self, basis: np.ndarray) -> np.ndarray:
        return np.bincount(basis - 1, minlength=len(self.target)).astype(bool)

    def columns(self, circuits: Iterable[Circuit]) -> np.ndarray:
        """Return the circuits' channels as the columns of a matrix, of shape ``(4**k - 1, n)``."""
        bases = (reduce(self.step, circuit, self.start) for circuit in circuits)
        return np.column_stack([self.column(basis) for basis in bases]).astype(float)


class DenseSuperoperators:
    """Represents a basis by its unitary, and its channel by its Pauli transfer matrix.

    That matrix is real and symmetric, so one triangle holds all of it.
    """

    def __init__(self, num_wires: int) -> None:
        self.start = np.eye(2**num_wires, dtype=complex)
        words = [reduce(np.kron, factors) for factors in product(paulis.MATRICES, repeat=num_wires)]
        self._words = np.array(words[1:]) / np.sqrt(len(self.start))
        self._triangle = np.triu_indices(len(self._words))
        self.target = np.eye(len(self._words))[self._triangle]
        rng = np.random.default_rng(0)
        self._test_states = rng.normal(size=(4, len(self.start), 2)) @ [1, 1j]

    def step(self, basis: np.ndarray, gate: DesignGate) -> np.ndarray:
        return gates.apply(gate, basis)

    def key(self, basis: np.ndarray) -> bytes:
        # tr(rho Psi(rho)) for a few random states tells channels apart without their tensors.
        return (np.abs(self._test_states @ basis) ** 4).sum(axis=1).round(7).tobytes()

    def column(self, basis: np.ndarray) -> np.ndarray:
        words = self._words.reshape(len(self._words), -1)
        tensor = measure_and_prepare(basis).reshape(basis.size, basis.size)
        return (words.conj() @ tensor @ words.T).real[self._triangle]

    def spans_all_observables(self, generators: Sequence[DesignGate]) -> bool:
        """Return whether the bases that circuits of these gates reach are informationally complete.

        If not, their channels cannot sum to the identity, and no design exists.
        """
        unitaries = [self.start, *(self.step(self.start, gate) for gate in generators)]
        rotations = [
            np.einsum("qji,pij->qp", self._words, u @ self._words @ u.conj().T).real
            for u in unitaries
        ]
        seen, size = orth(np.einsum("pii->pi", self._words).real), 0
        while seen.shape[1] > size:
            size = seen.shape[1]
            seen = orth(np.hstack([rotation @ seen for rotation in rotations]), rcond=1e-9)
        return size == len(self._words)


def distinct_superoperators(
    superoperators: Superoperators, generators: Sequence[DesignGate]
) -> Iterator[tuple[Circuit, np.ndarray]]:
    """Yield each distinct channel that the gates reach, with its circuit, breadth first.

    This is Algorithm 3 of Pednault (2023).
    """
    queue: deque[tuple[Circuit, np.ndarray]] = deque([((), superoperators.start)])
    seen = {superoperators.key(superoperators.start)}
    while queue:
        circuit, basis = queue.popleft()
        yield circuit, superoperators.column(basis)
        for gate in generators:
            image = superoperators.step(basis, gate)
            if (key := superoperators.key(image)) not in seen:
                seen.add(key)
                queue.append(((*circuit, gate), image))
