"""Gates that PennyLane runs in a whole circuit, but that cannot go into a fragment as they are."""

import warnings

import jax
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import (
    Exp,
    LinearCombination,
    Pow,
    SProd,
    Sum,
)
from scipy.sparse import issparse

from pl_wirecut.errors import CutError
from pl_wirecut.support.arrays import (
    Array,
    is_constant,
    is_fixed,
    may_vary,
    parameters_of,
    value_of,
)
from pl_wirecut.support.rebinding import bind_new_parameters
from pl_wirecut.support.rotations import exponential_rotations
from pl_wirecut.support.wrappers import core_of, wrappers_of

MAY_SCALE = (Exp, SProd, Sum, qml.Hermitian, qml.QubitUnitary, qml.DiagonalQubitUnitary)
MOST_CHECKED_WIRES = 6


def densified(op: Operator) -> Operator:
    """PennyLane takes a sparse state only as a circuit's first gate, and few devices a matrix."""
    if not any(map(issparse, op.data)):
        return op
    data = [p.toarray() if issparse(p) else p for p in op.data]
    if isinstance(op, qml.StatePrep):
        return qml.StatePrep(data[0].ravel(), op.wires)
    return bind_new_parameters(op, data)


def is_awkward(op: Operator, core: Operator) -> bool:
    """Whether PennyLane can run it whole, but fails to move, shift or unbatch it."""
    powers = [wrapper.z for wrapper in wrappers_of(op) if isinstance(wrapper, Pow)]
    if not all(isinstance(z, int) for z in powers):
        return not is_fixed(op) and not isinstance(core, Exp)
    if isinstance(core, Exp):
        if powers or op.batch_size or _misleads_autograd(core):
            return True
        return not is_fixed(op) and _rotations(core) is not None
    return isinstance(core, SProd | LinearCombination | qml.IQP) or (
        bool(powers) and not is_fixed(op)
    )


def plainer(core: Operator) -> list[Operator] | None:
    """Gates to stand for the core of an awkward operation."""
    if isinstance(core, qml.IQP):  # its gates are on wires 0, 1, ..., wherever it has been moved
        return [gate.map_wires(dict(enumerate(core.wires))) for gate in core.decomposition()]
    if isinstance(core, LinearCombination):
        return [qml.dot(*core.terms())]
    if isinstance(core, SProd):
        check_unitary(core)
        return [core.base, qml.GlobalPhase(-qml.math.angle(core.scalar + 0j))]
    if isinstance(core, Exp):
        if (parts := _rotations(core)) is not None:
            return parts
        if _misleads_autograd(core):
            generator = qml.Hermitian(qml.math.toarray(core.base.matrix()), core.wires)
            return [qml.evolve(generator, -qml.math.imag(core.coeff))]
        return [qml.QubitUnitary(core.matrix(), core.wires) if core.batch_size else core]
    if isinstance(core, Pow):
        return core.decomposition() if core.has_decomposition else None
    return [core]


def _misleads_autograd(op: Exp) -> bool:
    """Under Autograd, PennyLane's matrix for the exponential of a sum is wrong."""
    is_trained = qml.math.get_interface(op.coeff) == "autograd" and not is_constant(op.coeff)
    return is_trained and not isinstance(op.base, qml.Hermitian) and _is_hermitian(op.base)


def _rotations(op: Exp) -> list[Operator] | None:
    check_unitary(op)
    return exponential_rotations(op)


def check_unitary(op: Operator) -> None:
    """A gate that changes the norm would change every result, even outside its light cone."""
    core = core_of(op)
    if not isinstance(core, MAY_SCALE) or len(core.wires) > MOST_CHECKED_WIRES:
        return
    if not _may_be_unitary(core):
        raise CutError(
            f"{op.name} on wires {op.wires.tolist()} is not unitary, so no fragment can run it. "
            "Embed it in a unitary with qml.BlockEncode."
        )


def warn_if_detached(core: Operator) -> None:
    """``BlockEncode`` copies a Torch matrix without its gradient, before the cut sees it."""
    if not isinstance(core, qml.BlockEncode):
        return
    [matrix] = core.data
    if qml.math.get_interface(matrix) == "torch" and qml.math.requires_grad(matrix):
        warnings.warn(
            "PennyLane's BlockEncode drops the gradient of a Torch matrix, cut or uncut. Train it "
            "with JAX, or build the unitary yourself and apply it with qml.QubitUnitary.",
            stacklevel=2,
        )


def _may_be_unitary(op: Operator) -> bool:
    if isinstance(op, Exp) and op.base.pauli_rep is not None:
        return all(_may_be_imaginary(op.coeff * h) for h in op.base.pauli_rep.values())
    if isinstance(op, Exp) and _is_hermitian(op.base):
        return _may_be_imaginary(op.coeff)
    if not any(map(may_vary, parameters_of(op))) and (is_fixed(op) or not isinstance(op, Exp)):
        with jax.ensure_compile_time_eval():
            matrix = qml.math.toarray(op.matrix())
        square = matrix @ np.swapaxes(matrix, -1, -2).conj()
        return np.allclose(square, np.eye(matrix.shape[-1]), atol=1e-3)
    size = value_of(op.scalar) if isinstance(op, SProd) else None
    return size is None or np.allclose(abs(size), 1, atol=1e-3)


def _may_be_imaginary(number: Array) -> bool:
    if (value := value_of(number)) is not None:
        return np.allclose(value.real, 0, atol=1e-6)
    return "complex" in qml.math.get_dtype_name(number)


def _is_hermitian(op: Operator) -> bool:
    """Whether it is known to be. PennyLane cannot tell under a trace."""
    return not any(map(may_vary, parameters_of(op))) and op.is_verified_hermitian
