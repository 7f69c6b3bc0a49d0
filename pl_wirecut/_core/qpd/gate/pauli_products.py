"""Expand a gate in products of Pauli operators: U = Σ c[a, b, ...] σ_a ⊗ σ_b ⊗ ...

Each factor acts on the *effective qubit* of one side of the cut. That is a single wire; or the
parity of several wires of a Pauli rotation; or the AND of several wires of a multi-controlled gate.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache, reduce
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.ops import Controlled, Exp, MidMeasure, Pow

from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.arrays import Array, constant_like, is_constant, is_fixed, parameters_of
from pl_wirecut._core.measurements.pauli_expansion import MATRICES
from pl_wirecut._core.operators.wrappers import can_decompose
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides

ROTATIONS = (qml.PauliRot, qml.MultiRZ)
ROUNDING_ERROR = 1e-12


class EffectiveQubit(NamedTuple):
    """The one effective qubit through which a cut gate acts on one side.

    Attributes:
        wires: After ``to_z_basis``, the effective qubit is 1 where all these wires are 1.
        letters: The Pauli operators along this side's axis of c: ``"IZ"`` or ``"IXYZ"``.
        to_z_basis: The gates that make the cut gate diagonal on this side, as (class, wires). There
            are none with ``"IXYZ"``.
    """

    wires: tuple[Hashable, ...]
    letters: str
    to_z_basis: tuple[tuple[type, tuple[Hashable, ...]], ...] = ()


def can_cut(op: Operator) -> bool:
    """Return whether a gate can be cut across any split of its wires without decomposing it."""
    if type(op) in ROTATIONS:
        return "I" not in op.hyperparameters.get("pauli_word", "")
    if _is_controlled_pauli(op):
        return True
    return len(op.wires) == 2 and is_unitary(op) and not _must_open(op)


def is_unitary(op: Operator) -> bool:
    """Return whether an operator has a matrix, and is no channel, measurement or conditional."""
    return op.has_matrix and not isinstance(op, Channel | MidMeasure | qml.ops.Conditional)


def ends_of(gate: GateCut, sides: Sides) -> tuple[EffectiveQubit, ...]:
    """Find the effective qubit of each side. The result does not depend on the gate's angles."""
    axes = dict(zip(gate.wires, gate.commuting_axes, strict=True))
    if not all(axes.values()):
        axes = dict(zip(gate.wires, _axes_of_matrix(gate), strict=True))
    if not all(axes.values()):
        return tuple(EffectiveQubit(side, "IXYZ") for side in sides)
    return tuple(_diagonal_end(gate, side, axes) for side in sides)


def coefficients(gate: GateCut, ends: Sequence[EffectiveQubit]) -> Array:
    """Compute a gate's Pauli coefficients c, in the framework of its parameters.

    Returns:
        A complex array with an axis of length ``len(end.letters)`` for each of ``ends``.
    """
    shape = tuple(len(end.letters) for end in ends)
    if len(gate.wires) == 2:
        matrix = _matrix(gate.gates, [end.wires[0] for end in ends])
        traces = _traces(
            *((end.letters, tuple(kind for kind, _ in end.to_z_basis)) for end in ends)
        )
        return qml.math.reshape(
            qml.math.reshape(matrix, (16,)) @ constant_like(traces, matrix), shape
        )
    identity, all_z = np.eye(2 ** len(ends), dtype=complex)[[0, -1]].reshape(2, *shape)
    if type(op := gate.gates[0]) in ROTATIONS:  # cos(t/2) 1 − i sin(t/2) Z ⊗ Z ⊗ ...
        cos, sin = qml.math.cos(op.data[0] / 2) + 0j, qml.math.sin(op.data[0] / 2) + 0j
        return cos * constant_like(identity, cos) + sin * constant_like(-1j * all_z, sin)
    # 1 − 2 Π ⊗ Π ⊗ ..., for Π = (1 − Z)/2
    return identity - 2 * reduce(np.multiply.outer, [np.array([0.5, -0.5])] * len(ends))


def has_angles(gate: GateCut) -> bool:
    """Return whether all of a gate's parameters are scalar angles of PennyLane's own gates.

    Such a gate is valid at any values of its parameters.
    """
    own = all(type(g).__module__.startswith("pennylane.") for g in gate.gates if g.data)
    shown = set(map(id, gate.data))
    hides = any(id(p) not in shown and not is_constant(p) for p in parameters_of(gate))
    return own and not hides and not any(gate.ndim_params)


def with_other_angles(gate: GateCut, centre: np.ndarray | None = None) -> list[GateCut]:
    """Return two copies of a gate at generic angles, about π/2 either side of ``centre``.

    Args:
        gate: A gate for which ``has_angles`` holds.
        centre: A value for each parameter, shape ``(parameters,)``. The default is zeros.
    """
    steps = (1.2 + 0.7 * (i * 0.618034 % 1) for i in count(1))
    start = np.zeros(len(gate.data)) if centre is None else centre
    moves = [sign * np.array(list(islice(steps, len(start)))) for sign in (1, -1)]
    return [with_parameters(gate, start + move) for move in moves]


def _is_controlled_pauli(op: Operator) -> bool:
    return isinstance(op, Controlled) and type(op.base) in (qml.X, qml.Y, qml.Z)


def _must_open(op: Operator) -> bool:
    """Return whether a gate must be decomposed before it is cut, to keep its gradient.

    An exponential may hide trainable coefficients, and a power's matrix has no gradient.
    """
    inner = op
    while not isinstance(inner, Exp | Pow) and hasattr(inner, "base"):
        inner = inner.base
    is_opaque = isinstance(inner, Exp) or (isinstance(inner, Pow) and not is_fixed(inner))
    return is_opaque and can_decompose(op)


def _diagonal_end(
    gate: GateCut, side: tuple[Hashable, ...], axes: dict[Hashable, str]
) -> EffectiveQubit:
    """Return the effective qubit of a gate that commutes with the Pauli operators ``axes``."""
    to_z: dict[str, list[type]] = {"X": [qml.H], "Y": [qml.SX], "Z": []}
    to_z_basis: list[tuple[type, tuple[Hashable, ...]]] = [
        (kind, (wire,)) for wire in side for kind in to_z[axes[wire]]
    ]
    if len(gate.wires) == 2:
        return EffectiveQubit(side, "IZ", tuple(to_z_basis))
    if type(op := gate.gates[0]) in ROTATIONS:
        return EffectiveQubit(
            side[-1:], "IZ", (*to_z_basis, *((qml.CNOT, (w, side[-1])) for w in side[:-1]))
        )
    values = dict(zip(op.control_wires, op.control_values, strict=True))
    return EffectiveQubit(
        side, "IZ", (*to_z_basis, *((qml.X, (w,)) for w in side if not values.get(w, True)))
    )


def _axes_of_matrix(gate: GateCut) -> tuple[str, str]:
    """Find the only Pauli operator, besides I, that a two-qubit gate's expansion has on each wire.

    Both are ``""`` if either wire has several, or if ``has_angles`` is false. A wire with only I
    gives ``"Z"``.
    """
    if not has_angles(gate):
        return "", ""
    samples = with_other_angles(gate) if gate.data else [gate]
    traces = _traces(("IXYZ", ()), ("IXYZ", ()))
    sizes = sum(abs(_matrix(sample.gates, gate.wires).ravel() @ traces) for sample in samples)
    used = np.reshape(sizes, (4, 4)) > ROUNDING_ERROR
    found = [np.array(list("XYZ"))[np.count_nonzero(used, axis=other)[1:] > 0] for other in (1, 0)]
    first, second = ("".join(letters) or "Z" for letters in found)
    return (first, second) if len(first + second) == 2 else ("", "")


def _matrix(gates: Sequence[Operator], wires: Sequence[Hashable]) -> Array:
    return qml.matrix(qml.tape.QuantumScript(gates), wire_order=list(wires)) + 0j


@lru_cache(maxsize=32)
def _traces(*ends: tuple[str, tuple[type, ...]]) -> np.ndarray:
    """Return the matrix from a flattened U to its coefficients Tr((σ_a ⊗ σ_b) U)/4.

    Each of the two ``ends`` gives a wire's letters and the class of its basis change, if any, which
    conjugates σ. The shape is ``(16, coefficients)``.
    """
    paulis = []
    for letters, kinds in ends:
        to_z_basis = kinds[0].compute_matrix() if kinds else np.eye(2)  # type: ignore[attr-defined]
        paulis.append([to_z_basis.conj().T @ MATRICES[letter] @ to_z_basis for letter in letters])
    return np.array([np.kron(a, b).T.ravel() / 4 for a in paulis[0] for b in paulis[1]]).T + 0j
