"""Predict how a chip's errors shrink measured parities, by following Pauli operators back in time.

A product of measured signs is a product of Z operators. Going back through the circuit, a Clifford
gate turns it into another Pauli operator, and any other gate into a sum of them. A *path* takes one
of those at each gate, drawn by its squared coefficient.

A gate's error is taken to be depolarising, so it shrinks just the paths that are not the identity
on its qubits. The paths that reach the start with only I and Z are those that give the mean.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache, reduce
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.transpiler import Target

from pl_wirecut._core.devices.error_model import CircuitNoise
from pl_wirecut._core.devices.qiskit.footprint import placed_instructions

LEAST_PATHS, PATHS_IN_ALL = 64, 2048
"""The paths that are drawn for each product, and for all together if that gives each one more."""

X, Z = 1, 2
"""A Pauli operator is these two bits, so I is 0 and Y is 3."""
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])

LEAST_FIDELITY = 1e-3


def log_fidelities(circuit: QuantumCircuit, target: Target) -> np.ndarray:
    """Return the logarithm of the factor by which each instruction shrinks a path that it touches.

    The shape is ``(instructions,)``, in the order of ``placed_instructions``.
    """

    def factors() -> Iterator[float]:
        for step, qubits in placed_instructions(circuit):
            # A reset is no better than its qubit's readout, though the target gives it no error.
            name = "measure" if step.name == "reset" else step.name
            places = target.get(name, {})
            error = getattr(places.get(qubits) or places.get(None), "error", None) or 0.0
            yield 1 - error / (1 - 0.5 ** len(qubits))

    return np.log(np.fromiter(factors(), float).clip(min=LEAST_FIDELITY))


def noise_of(
    circuit: QuantumCircuit, logs: np.ndarray, reads: np.ndarray, is_mitigated: bool
) -> CircuitNoise:
    """Predict the noise of some products of a circuit's measured signs.

    Args:
        circuit: The transpiled circuit, with numbers for its angles.
        logs: Its ``log_fidelities`` on each of the regions that share its shots, shape
            ``(regions, instructions)``.
        reads: The probability that each product includes each classical bit: ``(products, bits)``.
        is_mitigated: Whether readout errors are corrected, and so add variance in place of bias.
    """
    each = max(LEAST_PATHS, PATHS_IN_ALL // len(reads))
    rng, count = np.random.default_rng(0), len(reads) * each
    paths: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(count, np.uint8))
    of_gates, of_readout = np.zeros((2, len(logs), count))
    is_lost = np.zeros(count, dtype=bool)
    steps = list(placed_instructions(circuit))
    for (step, qubits), log in zip(steps[::-1], logs.T[::-1, :, None], strict=True):
        if step.name.startswith("measure"):
            chances = np.repeat(reads[:, circuit.find_bit(step.clbits[0]).index], each)
            is_read = rng.random(count) < chances
            is_lost |= paths[qubits[0]] & X > 0
            paths[qubits[0]][is_read] ^= Z
            of_readout[:, is_read] += log
        elif step.name == "reset":
            is_lost |= paths[qubits[0]] & X > 0
            of_gates[:, paths.pop(qubits[0]) > 0] += log
        elif isinstance(step.operation, Gate):
            of_gates[:, _through(step.operation, [paths[qubit] for qubit in qubits], rng)] += log
    for letters in paths.values():
        is_lost |= letters & X > 0

    def mean(logarithms: np.ndarray) -> np.ndarray:
        return np.exp(logarithms).reshape(len(logs), -1, each).mean(axis=(0, 2))

    return CircuitNoise(
        mean(of_gates if is_mitigated else of_gates + of_readout),
        mean((-2 * is_mitigated * of_readout).clip(max=200)),
        1 - is_lost.reshape(-1, each).mean(axis=1),
        *_two_qubit_size([on for step, on in steps if isinstance(step.operation, Gate)]),
    )


def _through(gate: Gate, letters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Move paths back through a gate, in place, and return the indices of those that it touches.

    ``letters`` has each path's Pauli operator on each of the gate's qubits.
    """
    words = sum(own.astype(int) << 2 * i for i, own in enumerate(letters))
    touched = np.flatnonzero(words)
    if len(touched):
        ends = _transitions(gate.to_matrix().tobytes(), len(letters))[np.take(words, touched)]
        drawn = (ends < rng.random((len(touched), 1))).sum(axis=1)
        for i, own in enumerate(letters):
            own[touched] = drawn >> 2 * i & 3
    return touched


@lru_cache(maxsize=4096)
def _transitions(matrix: bytes, num_qubits: int) -> np.ndarray:
    """Return the cumulative chances that a gate turns each Pauli word into each other one.

    The shape is ``(4^n, 4^n − 1)``, as the last sum is 1.
    """
    words, size = _pauli_words(num_qubits), 2**num_qubits
    unitary = np.frombuffer(matrix, complex).reshape(size, size)
    overlaps = np.einsum("aij,bji->ab", unitary.conj().T @ words @ unitary, words).real / size
    return np.cumsum(overlaps**2, axis=1)[:, :-1]


@cache
def _pauli_words(num_qubits: int) -> np.ndarray:
    return np.array([reduce(np.kron, word) for word in product(PAULIS, repeat=num_qubits)])


def _two_qubit_size(gates: Sequence[tuple[int, ...]]) -> tuple[int, int]:
    """Count the gates on several qubits, and their layers, given the qubits of every gate."""
    entangling, depths = [on for on in gates if len(on) > 1], defaultdict[int, int](int)
    for qubits in entangling:
        depths.update(dict.fromkeys(qubits, 1 + max(depths[qubit] for qubit in qubits)))
    return len(entangling), max(depths.values(), default=0)
