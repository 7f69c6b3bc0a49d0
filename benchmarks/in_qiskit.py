"""The workloads in Qiskit, for the peers and for references. Qiskit is imported on first use."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.circuit import Instruction
    from qiskit.quantum_info import SparsePauliOp

NAMES = {"Hadamard": "h", "RX": "rx", "RY": "ry", "RZ": "rz"}
NAMES |= {"CNOT": "cx", "CZ": "cz", "IsingZZ": "rzz"}


def as_qiskit(tape: QuantumScript, cut_marker: Instruction | None = None) -> QuantumCircuit:
    """A tape's gates, with a peer's marker, if any, on each cut wire."""
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(tape.num_wires)
    for op in tape.operations:
        if not isinstance(op, qml.WireCut):
            getattr(circuit, NAMES[op.name])(*map(float, op.data), *op.wires)
        elif cut_marker is not None:
            for wire in op.wires:
                circuit.append(cut_marker, [wire])
    return circuit


def observable_of(tape: QuantumScript) -> SparsePauliOp:
    """The sum of Pauli words that a tape measures."""
    from qiskit.quantum_info import SparsePauliOp

    words = tape.measurements[0].obs.pauli_rep.items()
    terms = [("".join(word.values()), list(word), c) for word, c in words]
    return SparsePauliOp.from_sparse_list(terms, tape.num_wires)


def by_matrix_product_state(tape: QuantumScript) -> float:
    """The uncut value, from Qiskit Aer."""
    from qiskit_aer import AerSimulator

    uncut = as_qiskit(tape)
    uncut.save_expectation_value(observable_of(tape), uncut.qubits)
    result = AerSimulator(method="matrix_product_state").run(uncut, shots=1).result()
    return result.data()["expectation_value"]


@dataclass(frozen=True)
class Distribution:
    """A circuit's exact outcomes, as integers whose bit ``i`` is classical bit ``i``."""

    outcomes: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Distribution:
        """A measurement splits the states into branches only if its qubit is used again."""
        from qiskit.quantum_info import Operator

        n, place = circuit.num_qubits, {bit: 1 + i for i, bit in enumerate(circuit.qubits)}
        states, records = np.eye(1, 2**n, dtype=complex).reshape(1, *[2] * n), np.zeros(1, int)
        bits = np.indices((1, *[2] * n))
        unread: dict[int, int] = {}
        for step in circuit.data:
            axes = [place[qubit] for qubit in reversed(step.qubits)]
            for axis in unread.keys() & axes if step.name != "barrier" else ():
                states = np.concatenate([states * (1 - bits[axis]), states * bits[axis]])
                records = np.concatenate([records, records | unread.pop(axis)])
            if step.name == "measure":
                unread[axes[0]] = 1 << circuit.find_bit(step.clbits[0]).index
            elif step.name != "barrier":
                matrix = Operator(step.operation).data if step.matrix is None else step.matrix
                moved = np.moveaxis(states, axes, range(-len(axes), 0))
                moved = (moved.reshape(-1, len(matrix)) @ matrix.T).reshape(moved.shape)
                states = np.moveaxis(moved, range(-len(axes), 0), axes)
        last = sum((bits[axis] * value for axis, value in unread.items()), bits[0])
        outcomes, which = np.unique(records[:, None] | last.ravel(), return_inverse=True)
        probabilities = np.bincount(which.ravel(), abs(states.ravel()) ** 2)
        return cls(outcomes, probabilities / probabilities.sum())

    def draw(self, shots: int, rng: np.random.Generator) -> dict[int, int]:
        counts = rng.multinomial(shots, self.probabilities)
        seen = counts > 0
        return dict(zip(self.outcomes[seen].tolist(), counts[seen].tolist(), strict=True))


def counts_key(outcome: int, circuit: QuantumCircuit) -> str:
    """An outcome as Qiskit spells it: highest bit first, with a space between registers."""
    fields = []
    for register in circuit.cregs:
        fields.append(f"{outcome % 2**register.size:0{register.size}b}")
        outcome >>= register.size
    return " ".join(reversed(fields))
