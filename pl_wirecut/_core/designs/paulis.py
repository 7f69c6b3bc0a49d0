"""Clifford circuits as maps on Pauli words, with signs ignored.

A Pauli word is an integer with two bits for each wire, wire 0 lowest: I, X, Z, Y = 0, 1, 2, 3. The
product of two words is their XOR. On k wires, a Clifford circuit's basis diagonalises d = 2^k
words. The channel that measures in that basis and prepares the state that it saw keeps those words
and removes the rest, so that set stands for the channel.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from pl_wirecut._core.designs.gates import Circuit, DesignGate, matrix

X, Z, Y = 1, 2, 3

MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
_TWO_WIRES = np.array([np.kron(first, second) for second in MATRICES for first in MATRICES])


def letter(word: int, wire: int) -> int:
    """Return a Pauli word's factor on one wire: 0, 1, 2 or 3 for I, X, Z or Y."""
    return word >> 2 * wire & 3


@lru_cache(maxsize=4096)
def _local_action(gate: DesignGate) -> tuple[int, ...] | None:
    """Return G P G† for each Pauli word P on the gate's wires, or ``None`` if G is not Clifford."""
    unitary = matrix(gate)
    words = MATRICES if len(gate.wires) == 1 else _TWO_WIRES
    images = unitary @ words @ unitary.conj().T
    overlaps = np.abs(np.einsum("pij,qji->pq", images, words)) / len(unitary)
    if np.abs(overlaps - overlaps.round()).max() > 1e-14:
        return None
    return tuple(overlaps.argmax(axis=1).tolist())


def is_clifford(gates: Iterable[DesignGate]) -> bool:
    """Return whether every gate maps Pauli words to Pauli words."""
    return all(_local_action(gate) is not None for gate in gates)


def conjugate(words: Iterable[int], gate: DesignGate) -> list[int]:
    """Return G P G† for each Pauli word P and a Clifford gate G."""
    action = _local_action(gate)
    assert action is not None
    low = 2 * gate.wires[0]
    if len(gate.wires) == 1:
        return [word & ~(3 << low) | action[word >> low & 3] << low for word in words]
    high = 2 * gate.wires[1]
    others = ~(3 << low | 3 << high)
    placed = [(image & 3) << low | (image >> 2) << high for image in action]
    return [word & others | placed[word >> low & 3 | (word >> high & 3) << 2] for word in words]


def permutation(gate: DesignGate, num_wires: int) -> np.ndarray:
    """Return G P G† for all Pauli words P, as a look-up table of shape ``(4**num_wires,)``."""
    return np.array(conjugate(range(4**num_wires), gate), dtype=np.int32)


def span(generators: Iterable[int]) -> list[int]:
    """Return every product of some Pauli words, the identity first."""
    words = [0]
    for generator in generators:
        words += [word ^ generator for word in words]
    return words


def kept_words(circuit: Circuit, num_wires: int) -> list[int]:
    """Return the 2^k Pauli words that are diagonal in a Clifford circuit's basis."""
    generators = [Z << 2 * wire for wire in range(num_wires)]
    for gate in circuit:
        generators = conjugate(generators, gate)
    return span(generators)


def cover_residual(weights: Iterable[float], circuits: Sequence[Circuit], num_wires: int) -> float:
    """Return the error of a Clifford design in the wire-cutting identity.

    It is the norm of (d+1) sum_j p_j Psi_j - d Psi_1 - id, which is diagonal on Pauli words. Psi_j
    measures in the basis of circuit j, p_j is its weight, and Psi_1 depolarises.
    """
    dimension = 2**num_wires
    cover = np.zeros(4**num_wires)
    for weight, circuit in zip(weights, circuits, strict=True):
        cover[kept_words(circuit, num_wires)] += (dimension + 1) * weight
    cover[0] -= dimension
    return float(np.linalg.norm(cover - 1))
