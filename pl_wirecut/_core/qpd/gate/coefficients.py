"""A cut gate's coefficients in its frames, and its least gamma.

With U = Σ c[a, b] A_a ⊗ B_b, the gate's channel is Σ c[a, b] c*[a', b'] A_a · A_a'† ⊗ B_b · B_b'†.
The sides' settings span those maps, so the gate's parameters enter through c alone.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import Array, constant_like, is_fixed, value_of
from pl_wirecut._core.qpd.gate.frames import LocalFrame, diagonal_frames, kak_frames, plain
from pl_wirecut._core.qpd.gate.pauli_products import LogicalQubit, coefficients, ends_of, has_angles
from pl_wirecut._core.qpd.gate.settings import actions
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides
from pl_wirecut._core.subexperiments.broadcasting import take_items


class GateCoefficients:
    """A gate's coefficients, and what follows from their value where a trace does not hide it."""

    def __init__(self, gate: GateCut, sides: Sides) -> None:
        # A batch is only priced, at its worst. Its items are then cut one by one.
        is_batch, gate = gate.batch_size is not None, take_items(gate, 0)
        self.gate, self.ends = gate, ends_of(gate, sides)
        self.coefficients = coefficients(gate, self.ends)
        self.value = None if is_batch else value_of(self.coefficients)
        self.is_constant = is_fixed(gate)
        self.is_rigid = self.is_constant and not (gate.data and has_angles(gate))
        """It has no angle, and no gradient. So its settings need span only its own branches."""

    @property
    def rounding_error(self) -> float:
        return 1e-6 if self.value is not None and self.value.dtype == np.complex64 else 1e-12

    @cached_property
    def frames(self) -> Sequence[LocalFrame]:
        if self.value is None or len(self.ends) > 2:
            return [plain(end.letters) for end in self.ends]
        if self.ends[0].letters == "IZ":
            return diagonal_frames(self.value)
        return kak_frames(self.value, may_shrink=self.is_rigid)

    @property
    def gamma(self) -> float:
        """The least gamma: 2 (Σ singular values of c)² − 1 for two sides. If the value is hidden,
        it is the most that training can make it."""
        if self.value is None:
            return self.worst_gamma
        if len(self.ends) == 2:
            return round(2 * float(np.linalg.svd(self.value, compute_uv=False).sum()) ** 2 - 1, 10)
        duals = [actions("IZ", "measure")[1]] * len(self.ends)
        return round(float(abs(along(pairs(self.value), duals)).sum()), 10)

    @property
    def worst_gamma(self) -> float:
        return 1.0 + 2 ** (len(self.ends) - 1) if self.ends[0].letters == "IZ" else 7.0


@qml.QueuingManager.stop_recording()
def gamma_of(operations: Operator | Sequence[Operator], worst: bool = False) -> float:
    """The gamma of a gate, or of a run of them on one pair, cut in two. Constants count by their
    value, and trained parameters, or with ``worst`` all parameters, by their worst."""
    gates = [operations] if isinstance(operations, Operator) else operations
    gate = GateCut(*(g for op in gates for g in (op.gates if isinstance(op, GateCut) else [op])))
    found = GateCoefficients(gate, (gate.wires.labels[:1], gate.wires.labels[1:]))
    return found.gamma if found.is_constant and not (worst and gate.data) else found.worst_gamma


def in_frames(c: Array, ends: Sequence[LogicalQubit], frames: Sequence[LocalFrame]) -> Array:
    return along(c, [frame.reading(end.letters) for end, frame in zip(ends, frames, strict=True)])


def pairs(c: Array) -> Array:
    """c[a, b] c*[a', b'], as [(a, a'), (b, b')]."""
    kets = qml.math.reshape(c, [n for size in c.shape for n in (size, 1)])
    bras = qml.math.reshape(qml.math.conj(c), [n for size in c.shape for n in (1, size)])
    return qml.math.reshape(kets * bras, [size**2 for size in c.shape])


def along(array: Array, matrices: Sequence[np.ndarray]) -> Array:
    """Each axis in turn times its matrix."""
    for matrix in matrices:
        rest = tuple(array.shape[1:])
        columns = qml.math.transpose(qml.math.reshape(array, (len(matrix), prod(rest))))
        array = qml.math.reshape(columns @ constant_like(matrix + 0j, array), (*rest, -1))
    return array
