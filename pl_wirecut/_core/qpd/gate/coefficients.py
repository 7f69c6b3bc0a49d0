"""The coefficients of a cut gate in a basis of local operators, and its least gamma.

With U = Σ c[a, b] A_a ⊗ B_b, the gate's channel is

    ρ → Σ c[a, b] c*[a', b'] (A_a ⊗ B_b) ρ (A_a' ⊗ B_b')†.

The local operations of one side span the maps ρ → A_a ρ A_a'†, and likewise for B. So the gate's
parameters enter through c alone.

On each side the gate acts through one *effective qubit* (see ``pauli_products``). A side's *frame*
is a pair of one-qubit gates L and R that are factored out of the gate, so that its A_a are L σ_a R
for Pauli operators σ_a (see ``frames``).
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import Array, constant_like, is_fixed, value_of
from pl_wirecut._core.qpd.gate.frames import LocalFrame, diagonal_frames, kak_frames, plain
from pl_wirecut._core.qpd.gate.pauli_products import (
    EffectiveQubit,
    coefficients,
    ends_of,
    has_angles,
)
from pl_wirecut._core.qpd.gate.settings import actions
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides
from pl_wirecut._core.subexperiments.broadcasting import take_items


class GateCoefficients:
    """A cut gate's Pauli coefficients c, with the local frames and gamma that follow from them.

    Attributes:
        gate: The marked gate; for a broadcast gate, its first item.
        ends: The effective qubit through which the gate acts on each side.
        coefficients: c in the framework of the gate's parameters, with an axis of length 2 or 4 for
            each side.
        value: c in NumPy, or ``None`` if the gate is broadcast or a trace hides its parameters.
        is_constant: Whether no parameter is being differentiated or traced.
        is_rigid: Whether the gate is constant and has no angle to shift. Its local operations then
            need span only the operators that occur in it.
    """

    def __init__(self, gate: GateCut, sides: Sides) -> None:
        # A batch only needs a worst-case gamma here. Its items are then cut one by one.
        is_batch, gate = gate.batch_size is not None, take_items(gate, 0)
        self.gate, self.ends = gate, ends_of(gate, sides)
        self.coefficients = coefficients(gate, self.ends)
        self.value = None if is_batch else value_of(self.coefficients)
        self.is_constant = is_fixed(gate)
        self.is_rigid = self.is_constant and not (gate.data and has_angles(gate))

    @property
    def rounding_error(self) -> float:
        """The magnitude under which a coefficient counts as zero, at the precision of c."""
        return 1e-6 if self.value is not None and self.value.dtype == np.complex64 else 1e-12

    @cached_property
    def frames(self) -> Sequence[LocalFrame]:
        """Each side's local frame. They are trivial if c is unknown, or past two sides."""
        if self.value is None or len(self.ends) > 2:
            return [plain(end.letters) for end in self.ends]
        if self.ends[0].letters == "IZ":
            return diagonal_frames(self.value)
        return kak_frames(self.value, may_shrink=self.is_rigid)

    @property
    def gamma(self) -> float:
        """The gate's gamma, or ``worst_gamma`` if c is unknown.

        For two sides it is the least possible, 2 (Σ singular values of c)² − 1 (Schmitt, Piveteau
        and Sutter, arXiv:2312.11638). For more, it is the 1-norm of the QPD that measures
        mid-circuit on every side.
        """
        if self.value is None:
            return self.worst_gamma
        if len(self.ends) == 2:
            return round(2 * float(np.linalg.svd(self.value, compute_uv=False).sum()) ** 2 - 1, 10)
        duals = [actions("IZ", "measure")[1]] * len(self.ends)
        return round(float(abs(along(pairs(self.value), duals)).sum()), 10)

    @property
    def worst_gamma(self) -> float:
        """An upper bound on gamma over all values of the gate's parameters."""
        return 1.0 + 2 ** (len(self.ends) - 1) if self.ends[0].letters == "IZ" else 7.0


@qml.QueuingManager.stop_recording()
def gamma_of(
    operations: Operator | Sequence[Operator], worst: bool = False, num_sides: int = 2
) -> float:
    """Return the gamma of cutting a gate between its first wire and its other wires.

    Args:
        operations: One gate, or consecutive gates on one pair of wires to be cut as one.
        worst: Whether to assume the worst case for constant parameters too. It is always assumed
            for trainable ones.
        num_sides: The fragments among which it is cut. All but the last get one wire each.
    """
    gates = [operations] if isinstance(operations, Operator) else operations
    gate = GateCut(*(g for op in gates for g in (op.gates if isinstance(op, GateCut) else [op])))
    wires = gate.wires.labels
    found = GateCoefficients(gate, (*zip(wires[: num_sides - 1]), wires[num_sides - 1 :]))
    return found.gamma if found.is_constant and not (worst and gate.data) else found.worst_gamma


def in_frames(c: Array, ends: Sequence[EffectiveQubit], frames: Sequence[LocalFrame]) -> Array:
    """Re-express the Pauli coefficients c on the operators L σ R of each side's frame.

    Args:
        c: Has an axis of length ``len(end.letters)`` for each side.
        ends: The effective qubit through which the gate acts on each side.
        frames: The frame of each side.

    Returns:
        An array with an axis of length ``len(frame.letters)`` for each side.
    """
    return along(c, [frame.reading(end.letters) for end, frame in zip(ends, frames, strict=True)])


def pairs(c: Array) -> Array:
    """Return the channel's coefficients c[a, b, ...] c*[a', b', ...].

    The result is indexed [(a, a'), (b, b'), ...], so shape ``(m, n)`` becomes ``(m², n²)``.
    """
    kets = qml.math.reshape(c, [n for size in c.shape for n in (size, 1)])
    bras = qml.math.reshape(qml.math.conj(c), [n for size in c.shape for n in (1, size)])
    return qml.math.reshape(kets * bras, [size**2 for size in c.shape])


def along(array: Array, matrices: Sequence[np.ndarray]) -> Array:
    """Multiply each axis of an array by its own matrix, in any framework.

    Axis i has length ``matrices[i].shape[0]`` before, and ``matrices[i].shape[1]`` after.
    """
    for matrix in matrices:
        rest = tuple(array.shape[1:])
        columns = qml.math.transpose(qml.math.reshape(array, (len(matrix), prod(rest))))
        array = qml.math.reshape(columns @ constant_like(matrix + 0j, array), (*rest, -1))
    return array
