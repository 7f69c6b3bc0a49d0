"""A design's gates as plain hashable values, and their conversion to and from PennyLane."""

from collections.abc import Iterable
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_wirecut._core.errors import CutError

# Only these names are ever looked up, so that a stored design cannot name code to run.
NAMED_GATES = {
    name: getattr(qml, name)
    for name in (
        *("Hadamard", "PauliX", "PauliY", "PauliZ", "S", "SX", "T"),
        *("RX", "RY", "RZ", "PhaseShift", "Rot", "U1", "U2", "U3"),
        *("CNOT", "CY", "CZ", "CH", "ECR", "SWAP", "ISWAP", "SISWAP"),
        *("CRX", "CRY", "CRZ", "ControlledPhaseShift", "IsingXX", "IsingXY", "IsingYY", "IsingZZ"),
    )
}
ADJOINT_GATES = {f"Adjoint({name})": name for name in NAMED_GATES}
MATRIX_GATE = "QubitUnitary"
PSEUDO_QASM = {"h": "Hadamard", "s": "S", "cx": "CNOT", "cz": "CZ"}


class DesignGate(NamedTuple):
    """One gate of a design.

    A ``QubitUnitary``'s parameters are the real and imaginary part of each entry, row by row.
    """

    name: str
    wires: tuple[int, ...]
    parameters: tuple[float, ...] = ()


Circuit = tuple[DesignGate, ...]


def is_index(value: object) -> bool:
    """Return whether a value is a non-negative integer."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def to_gate(operation: object) -> DesignGate:
    """Convert a PennyLane operation to a ``DesignGate``, and take it out of any recording queue.

    One that is not in ``NAMED_GATES``, nor the adjoint of such a gate, is kept as its matrix.
    """
    if isinstance(operation, DesignGate):
        return operation
    if not isinstance(operation, qml.operation.Operator):
        raise CutError(f"{operation!r} is not a gate. Give one such as qml.Hadamard(0).")
    # The caller may have made it inside a QNode, where it is no part of the circuit.
    qml.QueuingManager.remove(operation)
    if len(operation.wires) not in (1, 2) or not all(map(is_index, operation.wires)):
        raise CutError(
            f"A design's gates act on one or two of the wires 0, 1, 2, ..., but {operation} acts "
            f"on {operation.wires.tolist()}. Decompose it or relabel its wires."
        )
    wires = tuple(map(int, operation.wires))
    try:
        if operation.name in NAMED_GATES or operation.name in ADJOINT_GATES:
            gate = DesignGate(operation.name, wires, tuple(map(float, operation.parameters)))
        else:
            entries = np.array(qml.matrix(operation), dtype=complex).ravel()
            gate = DesignGate(MATRIX_GATE, wires, tuple(entries.view(float).tolist()))
    except (TypeError, ValueError, qml.exceptions.OperatorPropertyUndefined) as error:
        raise CutError(
            f"{operation.name} has no fixed matrix. Give a unitary gate with plain numbers as "
            "its parameters."
        ) from error
    return checked(gate)


def checked(gate: DesignGate) -> DesignGate:
    """Return the gate, or raise a ``CutError`` unless it describes a unitary."""
    width = len(gate.wires)
    named = NAMED_GATES.get(ADJOINT_GATES.get(gate.name, gate.name))
    if named is None and gate.name != MATRIX_GATE:
        raise CutError(
            f"The gate {gate.name[:40]!r} is unknown. Spell it as PennyLane does, such as "
            f"'Hadamard', or give it as a {MATRIX_GATE}."
        )
    wires, count = (named.num_wires, named.num_params) if named else (min(width, 2), 2 * 4**width)
    if width != wires or len(set(gate.wires)) != max(width, 1):
        raise CutError(f"{gate.name} cannot act on {list(gate.wires)}. Correct its wires.")
    if len(gate.parameters) != count or not np.isfinite(gate.parameters).all():
        raise CutError(f"{gate.name} takes {count} finite parameters. Correct its parameters.")
    if named is None:
        unitary = matrix(gate)
        if not np.allclose(unitary @ unitary.conj().T, np.eye(2**width), rtol=0, atol=1e-10):
            raise CutError(
                f"The gate on wires {list(gate.wires)} is not unitary. Give a unitary matrix, "
                "in double precision."
            )
    return gate


def to_operation(gate: DesignGate) -> qml.operation.Operator:
    """Convert a ``DesignGate`` to a PennyLane operation, without queuing it."""
    with qml.QueuingManager.stop_recording():
        if gate.name == MATRIX_GATE:
            entries = np.array(gate.parameters, dtype=float).view(complex)
            return qml.QubitUnitary(entries.reshape(2 ** len(gate.wires), -1), wires=gate.wires)
        if gate.name in ADJOINT_GATES:
            return qml.adjoint(to_operation(gate._replace(name=ADJOINT_GATES[gate.name])))
        return NAMED_GATES[gate.name](*gate.parameters, wires=gate.wires)


@lru_cache(maxsize=4096)
def matrix(gate: DesignGate) -> np.ndarray:
    """Return the gate's matrix on its own wires."""
    with qml.QueuingManager.stop_recording():
        return np.asarray(to_operation(gate).matrix(), dtype=complex)


def apply(gate: DesignGate, unitary: np.ndarray) -> np.ndarray:
    """Return G U for a gate G and a ``(d, d)`` matrix U, with wire 0 the most significant."""
    width, front = len(gate.wires), range(len(gate.wires))
    by_wire = unitary.reshape((2,) * (len(unitary).bit_length() - 1) + (-1,))
    moved = np.moveaxis(by_wire, gate.wires, front)
    product = (matrix(gate) @ moved.reshape(2**width, -1)).reshape(moved.shape)
    return np.moveaxis(product, front, gate.wires).reshape(unitary.shape)


def circuit_unitary(circuit: Circuit, num_wires: int) -> np.ndarray:
    """Return the matrix of a circuit, of shape ``(2**num_wires, 2**num_wires)``."""
    unitary = np.eye(2**num_wires, dtype=complex)
    for gate in circuit:
        unitary = apply(gate, unitary)
    return unitary


def relabel(circuit: Circuit, labels: Any) -> Circuit:
    """Return the circuit with each wire w moved to ``labels[w]``."""
    return tuple(gate._replace(wires=tuple(labels[w] for w in gate.wires)) for gate in circuit)


def count_two_qubit_gates(circuit: Iterable[DesignGate]) -> int:
    """Return the number of the circuit's gates that act on two wires."""
    return sum(len(gate.wires) == 2 for gate in circuit)


def from_pseudo_qasm(text: str) -> Circuit:
    """Parse a circuit such as ``"h 0; cx 0, 1;"``, the notation of Pednault's tables."""
    statements = (statement.replace(",", " ").split() for statement in text.split(";"))
    return tuple(
        DesignGate(PSEUDO_QASM[words[0]], tuple(map(int, words[1:])))
        for words in statements
        if words
    )


def to_pseudo_qasm(circuit: Circuit) -> str:
    """Format a circuit as text such as ``"h 0; cx 0, 1;"``."""
    words = {name: word for word, name in PSEUDO_QASM.items()}
    return " ".join(f"{words[gate.name]} {', '.join(map(str, gate.wires))};" for gate in circuit)
