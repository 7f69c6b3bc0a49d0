"""Decompose operations into gates that Qiskit has and whose only parameters are angles."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from qiskit.circuit import Barrier, library
from scipy.linalg import hadamard

from pl_wirecut._core.errors import CutError

MOST_MATRIX_WIRES = 5
"""The widest gate that is decomposed from its matrix alone, into about 4^wires gates."""

NAMED_ALIKE = "S T SX RX RY RZ U1 U2 U3 CY CZ CH CCZ CRX CRY CRZ ECR"
UNOBSERVABLE = frozenset({"Identity", "GlobalPhase", "Adjoint(GlobalPhase)"})
# A matrix or a state cannot be bound to a transpiled circuit, so those become rotations.
GATES = {
    "Barrier": Barrier,
    "PauliX": library.XGate,
    "PauliY": library.YGate,
    "PauliZ": library.ZGate,
    "Hadamard": library.HGate,
    "PhaseShift": library.PhaseGate,
    "CNOT": library.CXGate,
    "Toffoli": library.CCXGate,
    "SWAP": library.SwapGate,
    "ISWAP": library.iSwapGate,
    "CSWAP": library.CSwapGate,
    **{f"Ising{axes}": getattr(library, f"R{axes}Gate") for axes in ("XX", "YY", "ZZ")},
    **{f"Adjoint({name})": getattr(library, f"{name}dgGate") for name in ("S", "T", "SX")},
    **{name: getattr(library, f"{name}Gate") for name in NAMED_ALIKE.split()},
}


def native_operations(operations: Sequence[Operator]) -> list[Operator]:
    """Decompose a circuit, up to a phase, into measurements and ``GATES``, conditional or not."""
    if not all(map(_is_native, operations)):
        [tape], _ = qml.devices.preprocess.decompose(
            qml.tape.QuantumScript(operations),
            stopping_condition=_is_native,
            skip_initial_state_prep=False,
            decomposer=_decomposition,
            name="wirecut.qiskit",
            error=CutError,
        )
        operations = tape.operations
    return [op for op in operations if gate_of(op).name not in UNOBSERVABLE]


def gate_of(op: Operator) -> Operator:
    """Return the gate inside a conditional, or any other operation as it is."""
    return op.base if isinstance(op, Conditional) else op


def _is_native(op: Operator) -> bool:
    gate = gate_of(op)
    if isinstance(op, Conditional) and isinstance(gate, Conditional | MidMeasure):
        raise CutError(
            "IBM's backends allow only gates inside a condition, but this qml.cond holds "
            "a measurement or another qml.cond. Measure outside it, and join conditions with &."
        )
    return gate.name in GATES or gate.name in UNOBSERVABLE or isinstance(op, MidMeasure)


def _decomposition(op: Operator) -> Sequence[Operator]:
    """Decompose an operation. A state preparation gets gates that do not depend on the state.

    Only their angles do, so one transpiled circuit serves every ``BasisState`` or ``StatePrep`` on
    the same wires. PennyLane's own decompositions leave out rotations by zero.
    """
    if isinstance(op, qml.BasisState):
        return [qml.RX(np.pi * bit, wire) for bit, wire in zip(op.data[0], op.wires, strict=True)]
    if isinstance(op, qml.StatePrep):
        state = op.data[0].toarray() if op.is_sparse else op.data[0]
        return _prepare(np.ravel(qml.math.to_numpy(state)), list(op.wires))
    if not op.has_decomposition and op.has_matrix and len(op.wires) <= MOST_MATRIX_WIRES:
        matrix = np.asarray(qml.matrix(op), complex)
        if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-6):
            return [qml.QubitUnitary(matrix, op.wires)]
    return op.decomposition()


def _prepare(state: np.ndarray, wires: list) -> list[Operator]:
    """Prepare a state by the method of Möttönen et al. (quant-ph/0407010), with fixed gates."""
    if not wires:
        return []
    pairs = state.reshape(-1, 2)
    sizes, phases = np.abs(pairs), np.angle(pairs)
    others = np.linalg.norm(pairs, axis=1) * np.exp(1j * phases.mean(axis=1))
    y_rotations = _multiplexed(qml.RY, 2 * np.arctan2(sizes[:, 1], sizes[:, 0]), wires)
    z_rotations = _multiplexed(qml.RZ, phases[:, 1] - phases[:, 0], wires)
    if len(wires) > 1:
        # Either sequence works backwards too, and then their closing CNOTs meet and cancel.
        del y_rotations[-1], z_rotations[-1]
    return [*_prepare(others, wires[:-1]), *y_rotations, *reversed(z_rotations)]


def _multiplexed(rotation: type[Operator], angles: np.ndarray, wires: list) -> list[Operator]:
    """Rotate the last wire by ``angles[i]`` where the others are in basis state ``i``."""
    *controls, target = wires
    size = len(angles)
    spectrum = hadamard(size) @ angles / size
    gray_code = [i ^ (i >> 1) for i in range(size)]
    gates = []
    for code, following in zip(gray_code, [*gray_code[1:], 0], strict=True):
        gates.append(rotation(spectrum[code], target))
        if controls:
            gates.append(qml.CNOT([controls[-(code ^ following).bit_length()], target]))
    return gates
