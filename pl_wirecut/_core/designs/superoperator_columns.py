"""Measure-and-prepare channels as the columns of the paper's linear equation.

The equation is id = -a_0 Psi_1 + sum_j a_j Psi_j. In the Pauli basis Psi_1 has a single entry, at
the identity word, so a_0 settles that row alone. Both forms below leave it out.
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
    """A way to write the channel of a circuit as a vector."""

    target: np.ndarray
    start: np.ndarray

    def step(self, basis: np.ndarray, gate: DesignGate) -> np.ndarray:
        """The basis after one more gate."""

    def key(self, basis: np.ndarray) -> bytes:
        """A value that is equal for bases with the same channel."""

    def column(self, basis: np.ndarray) -> np.ndarray:
        """The channel as a vector like ``target``."""


class CliffordSuperoperators:
    """A basis is its Pauli words; its channel marks them among the 4^k - 1."""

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
        """The matrix of the equation for these circuits."""
        bases = (reduce(self.step, circuit, self.start) for circuit in circuits)
        return np.column_stack([self.column(basis) for basis in bases]).astype(float)


class DenseSuperoperators:
    """A basis is its unitary; its channel is its tensor, turned to the Pauli basis.

    There the tensor is a real symmetric matrix, so one triangle holds all of it.
    """

    def __init__(self, num_wires: int) -> None:
        self.start = np.eye(2**num_wires, dtype=complex)
        words = [reduce(np.kron, factors) for factors in product(paulis.MATRICES, repeat=num_wires)]
        self._words = np.array(words[1:]) / np.sqrt(len(self.start))
        self._triangle = np.triu_indices(len(self._words))
        self.target = np.eye(len(self._words))[self._triangle]
        rng = np.random.default_rng(0)
        self._probes = rng.normal(size=(4, len(self.start), 2)) @ [1, 1j]

    def step(self, basis: np.ndarray, gate: DesignGate) -> np.ndarray:
        return gates.apply(gate, basis)

    def key(self, basis: np.ndarray) -> bytes:
        # tr(rho Psi(rho)) for a few random states tells channels apart without their tensors.
        return (np.abs(self._probes @ basis) ** 4).sum(axis=1).round(7).tobytes()

    def column(self, basis: np.ndarray) -> np.ndarray:
        words = self._words.reshape(len(self._words), -1)
        tensor = measure_and_prepare(basis).reshape(basis.size, basis.size)
        return (words.conj() @ tensor @ words.T).real[self._triangle]

    def can_see_every_word(self, generators: Sequence[DesignGate]) -> bool:
        """Whether the bases that the gates reach span all observables, as a design's must."""
        unitaries = [self.start, *(self.step(self.start, gate) for gate in generators)]
        turns = [
            np.einsum("qji,pij->qp", self._words, u @ self._words @ u.conj().T).real
            for u in unitaries
        ]
        seen, size = orth(np.einsum("pii->pi", self._words).real), 0
        while seen.shape[1] > size:
            size = seen.shape[1]
            seen = orth(np.hstack([turn @ seen for turn in turns]), rcond=1e-9)
        return size == len(self._words)


def distinct_superoperators(
    superoperators: Superoperators, generators: Sequence[DesignGate]
) -> Iterator[tuple[Circuit, np.ndarray]]:
    """The paper's Algorithm 3: each channel that the gates reach, breadth first, with a circuit."""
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
