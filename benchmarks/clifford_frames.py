"""Find the Clifford gates in a Clifford circuit that a transpiler has written with other angles.

Each class takes a circuit's gates one at a time, and returns stim's lines as they become known.
"""

from collections import defaultdict
from itertools import product

import numpy as np
import stim
from qiskit.circuit import CircuitInstruction

QUARTER_TURNS = ("I", "S", "Z", "S_DAG")
CYCLES = ("I", "C_XYZ", "C_ZYX")
CLASSES = ["I {0} {1}", "SWAP {0} {1}"] + [
    f"{first} {{0}}\n{second} {{1}}\n{gate} {{0}} {{1}}"
    for first, second, gate in product(CYCLES, CYCLES, ("CZ", "CZSWAP"))
]
"""Every two-qubit Clifford gate is one of these, followed by one-qubit gates."""
INVERSES = np.array(
    [
        stim.Circuit(lines.format(0, 1)).to_tableau().inverse().to_unitary_matrix(endian="big")
        for lines in CLASSES
    ]
)
TO_Z = {"H": [[0, 1], [1, 0]], "H_YZ": [[0, -1j], [1j, 0]], "I": [[1, 0], [0, -1]]}
CZ, NOT_CLIFFORD = np.diag([1, 1, 1, -1]), "This chip takes only Clifford circuits."


class Phases:
    """Holds a Z rotation back until the next sx, as the transpiler may have split it in two."""

    def __init__(self) -> None:
        self._turns: dict[int, float] = defaultdict(float)
        self._in_superposition: set[int] = set()

    def rotate(self, qubit: int, step: CircuitInstruction) -> str:
        if step.name == "rz":
            self._turns[qubit] += step.params[0] / (np.pi / 2)
            return ""
        if step.name == "x":
            self._turns[qubit] *= -1
            return f"X {qubit}"
        turns = self._turns.pop(qubit, 0) * (qubit in self._in_superposition)
        if abs(turns - round(turns)) > 1e-5:
            raise ValueError(NOT_CLIFFORD)
        self._in_superposition.add(qubit)
        return f"{QUARTER_TURNS[round(turns) % 4]} {qubit}\nSQRT_X {qubit}"

    def cz(self, a: int, b: int) -> str:
        return f"CZ {a} {b}"

    def settle(self, qubit: int) -> str:
        self._in_superposition.discard(qubit)
        return ""


class Frames:
    """Carries any rotation along, as a qubit's *frame*. It is slower than ``Phases``.

    At its default level, Qiskit synthesises a run of gates on one pair of qubits anew. The run is
    still a Clifford gate between rotations, though its single gates are not.
    """

    def __init__(self) -> None:
        self._frames: dict[int, np.ndarray] = defaultdict(lambda: np.eye(2))
        self._runs: dict[tuple[int, int], np.ndarray] = {}

    def rotate(self, qubit: int, step: CircuitInstruction) -> str:
        matrix = step.matrix
        if pair := self._run_on(qubit):
            factors = [matrix if own == qubit else np.eye(2) for own in pair]
            self._runs[pair] = np.kron(*factors) @ self._runs[pair]
        else:
            self._frames[qubit] = matrix @ self._frames[qubit]
        return ""

    def cz(self, a: int, b: int) -> str:
        pair = min(a, b), max(a, b)
        if {self._run_on(a), self._run_on(b)} - {pair, None}:
            raise ValueError(NOT_CLIFFORD)
        run = CZ @ self._runs.pop(pair, np.kron(*map(self._frames.__getitem__, pair)))
        rests = (run @ INVERSES).reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)
        left, values, right = np.linalg.svd(rests)
        if values[best := values[:, 1].argmin(), 1] > 1e-4:
            self._runs[pair] = run
            return ""
        for qubit, factor in zip(pair, (left[best, :, 0], right[best, 0]), strict=True):
            self._frames[qubit] = 2**0.5 * factor.reshape(2, 2)
        return CLASSES[best].format(*pair)

    def settle(self, qubit: int) -> str:
        """Return the gates after which a qubit can be measured or reset."""
        frame = self._frames.pop(qubit, np.eye(2))
        measured = frame.conj().T @ np.diag([1, -1]) @ frame
        for (gate, pauli), sign in product(TO_Z.items(), (1, -1)):
            if np.allclose(measured, sign * np.array(pauli), atol=1e-4) and not self._run_on(qubit):
                return f"{gate} {qubit}\n{'I' if sign > 0 else 'X'} {qubit}"
        raise ValueError(NOT_CLIFFORD)

    def _run_on(self, qubit: int) -> tuple[int, int] | None:
        return next((pair for pair in self._runs if qubit in pair), None)
