"""Rewrite gates that PennyLane runs in a whole circuit, but that fail inside a fragment."""

from numbers import Integral

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp, LinearCombination, Pow, Prod, SProd, Sum
from scipy.sparse import issparse

from pl_wirecut._compat.autograd_exponential import misleads_autograd, with_dense_generator
from pl_wirecut._compat.iqp import gates_of_iqp
from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.arrays import is_fixed, varies
from pl_wirecut._core.normalisation.checks import (
    MOST_CHECKED_WIRES,
    check_norm,
    constant_matrix,
    is_phase,
    is_unitary,
    may_be_unitary,
)
from pl_wirecut._core.normalisation.rotations import exponential_rotations
from pl_wirecut._core.operators.wrappers import core_of, through_wrappers, wrappers_of


def densified(op: Operator) -> Operator:
    """Make an operation's sparse parameters dense.

    PennyLane takes a sparse state only as a circuit's first gate, and few devices take a sparse
    matrix.
    """
    if not any(map(issparse, op.data)):
        return op
    data = [p.toarray() if issparse(p) else p for p in op.data]
    if isinstance(op, qml.StatePrep):
        return qml.StatePrep(data[0].ravel(), op.wires)
    return with_parameters(op, data)


def needs_rewriting(op: Operator) -> bool:
    """Return whether PennyLane fails on an operation in a step that cutting needs.

    The steps are to map its wires, shift its parameters, decompose it, and split its batch.
    """
    core = core_of(op)
    powers = [wrapper.z for wrapper in wrappers_of(op) if isinstance(wrapper, Pow)]
    if not all(isinstance(z, Integral) for z in powers):
        return not is_fixed(op) and not isinstance(core, Exp)
    if isinstance(core, Exp):
        if powers or op.batch_size or misleads_autograd(core):
            return True
        return not is_fixed(op) and _rotations(core) is not None
    if isinstance(core, SProd | LinearCombination | qml.IQP) or _is_unitary_only_whole(core):
        return True
    return bool(powers) and not is_fixed(op)


def rewritten(op: Operator) -> list[Operator] | None:
    """Return the gates for an operation that ``needs_rewriting``, or ``None`` if none are known."""
    return through_wrappers(op, _rewritten_core)


def _rewritten_core(core: Operator) -> list[Operator] | None:
    if isinstance(core, qml.IQP):
        return gates_of_iqp(core)
    if isinstance(core, LinearCombination):
        return [qml.dot(*core.terms())]
    if _is_unitary_only_whole(core):
        return [qml.QubitUnitary(constant_matrix(core), core.wires)]
    if isinstance(core, SProd):
        if varies(core) and _may_scale(core.base) and not is_phase(core.scalar):
            # The scalar may be what makes a sum unitary, so it cannot be dropped.
            return [qml.QubitUnitary(core.matrix(), core.wires)]
        check_norm(core)
        return [core.base, qml.GlobalPhase(-qml.math.angle(core.scalar + 0j))]
    if isinstance(core, Exp):
        if (parts := _rotations(core)) is not None:
            return parts
        if misleads_autograd(core):
            return [with_dense_generator(core)]
        return [qml.QubitUnitary(core.matrix(), core.wires) if core.batch_size else core]
    if isinstance(core, Pow):
        return core.decomposition() if core.has_decomposition else None
    return [core]


def _is_unitary_only_whole(op: Operator) -> bool:
    """Return whether ``op`` is a unitary product of factors that are not, as (X + Z) / √2 is."""
    if not isinstance(op, SProd | Prod) or len(op.wires) > MOST_CHECKED_WIRES or not op.has_matrix:
        return False
    if varies(op):
        return False
    factors = [op.base] if isinstance(op, SProd) else op.operands
    are_gates = all(_is_unitary_factor(factor) for factor in factors)
    return not are_gates and is_unitary(constant_matrix(op))


def _may_scale(op: Operator) -> bool:
    return isinstance(op, Sum | qml.Hermitian) and len(op.wires) <= MOST_CHECKED_WIRES


def _is_unitary_factor(op: Operator) -> bool:
    return is_unitary(constant_matrix(op)) if isinstance(op, Prod) else may_be_unitary(core_of(op))


def _rotations(op: Exp) -> list[Operator] | None:
    check_norm(op)
    return exponential_rotations(op)
