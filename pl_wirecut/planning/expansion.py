"""Open templates until every marker shows, and drop what does nothing."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import (
    Adjoint,
    CompositeOp,
    Conditional,
    Controlled,
    Exp,
    LinearCombination,
    MidMeasure,
    Pow,
    SProd,
    Sum,
)
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pl_wirecut.errors import CutError
from pl_wirecut.links.marker import GateCut
from pl_wirecut.planning.conditional import ShiftableConditional
from pl_wirecut.support.arrays import is_constant, is_fixed, may_vary, parameters_of, value_of
from pl_wirecut.support.commutation import COMMON_AXES
from pl_wirecut.support.rebinding import bind_new_parameters
from pl_wirecut.support.rotations import exponential_rotations, through_wrappers

INERT = (qml.Barrier, qml.Identity, qml.Snapshot)
MAY_SCALE = (Exp, SProd, Sum, qml.Hermitian, qml.QubitUnitary, qml.DiagonalQubitUnitary)
MOST_CHECKED_WIRES = 6


def flatten(operations: Iterable[Operator]) -> Iterator[Operator]:
    """The gates and ``WireCut`` markers of a circuit, in order."""
    for op in operations:
        if type(op) in COMMON_AXES:  # a short cut past the checks below
            yield op
            continue
        _check_cuttable(op)
        op = _densified(op)
        core = _core(op)
        if isinstance(core, qml.WireCut):
            yield op if op is core else qml.WireCut(core.wires)
        elif isinstance(core, GateCut):
            yield from _marked_plainly(op) if op is core else [GateCut(op)]
        elif isinstance(core, INERT) or _is_global_phase(op) or not op.wires:
            continue
        elif isinstance(op, Conditional):
            yield from _conditioned(op)
        elif _is_awkward(op, core) and (parts := through_wrappers(op, _plainer)) is not None:
            yield from flatten(parts)
        elif _is_gate(op) or (parts := _decomposition(op)) is None:
            _check_unitary(op)
            yield op
        else:
            yield from flatten(parts)


def items_of(tape: QuantumScript) -> tuple[Sequence[QuantumScript], Callable]:
    """``broadcast_expand``, after opening the templates and products that it cannot take apart."""
    if tape.batch_size is None:
        return qml.transforms.broadcast_expand(tape)
    with qml.QueuingManager.stop_recording():
        keeps_batch = qml.GlobalPhase(np.zeros(tape.batch_size))
        flat = tape.copy(operations=[*flatten(tape.operations), keeps_batch])
        return qml.transforms.broadcast_expand(flat)


def _marked_plainly(marker: GateCut) -> Iterator[Operator]:
    gate, *more = marker.gates
    if more or marker.hyperparameters["sides"] or not _is_awkward(gate, _core(gate)):
        yield marker
    else:
        yield from map(GateCut, flatten([gate]))


def _conditioned(op: Conditional) -> Iterator[Operator]:
    """Each gate of a conditional's body under the same condition, ready to be shifted."""
    base = op.base
    for part in flatten([base]):
        if isinstance(part, qml.WireCut):
            yield part
        elif isinstance(op, ShiftableConditional) and part is base:
            yield op
        else:
            yield ShiftableConditional(op.meas_val, part)


def _densified(op: Operator) -> Operator:
    """PennyLane takes a sparse state only as a circuit's first gate, and few devices a matrix."""
    if not any(map(issparse, op.data)):
        return op
    data = [p.toarray() if issparse(p) else p for p in op.data]
    if isinstance(op, qml.StatePrep):
        return qml.StatePrep(data[0].ravel(), op.wires)
    return bind_new_parameters(op, data)


def _is_awkward(op: Operator, core: Operator) -> bool:
    """Whether PennyLane can run it whole, but fails to move, shift or unbatch it."""
    powers = [wrapper.z for wrapper in _wrappers(op) if isinstance(wrapper, Pow)]
    if not all(isinstance(z, int) for z in powers):
        return not is_fixed(op) and not isinstance(core, Exp)
    if isinstance(core, Exp):
        if powers or op.batch_size or _misleads_autograd(core):
            return True
        return not is_fixed(op) and _rotations(core) is not None
    return isinstance(core, SProd | LinearCombination | qml.IQP) or (
        bool(powers) and not is_fixed(op)
    )


def _misleads_autograd(op: Exp) -> bool:
    """Under Autograd, PennyLane's matrix for the exponential of a sum is wrong."""
    is_trained = qml.math.get_interface(op.coeff) == "autograd" and not is_constant(op.coeff)
    return is_trained and not isinstance(op.base, qml.Hermitian) and _is_hermitian(op.base)


def _rotations(op: Exp) -> list[Operator] | None:
    _check_unitary(op)
    return exponential_rotations(op)


def _plainer(core: Operator) -> list[Operator] | None:
    if isinstance(core, qml.IQP):  # its gates are on wires 0, 1, ..., wherever it has been moved
        return [gate.map_wires(dict(enumerate(core.wires))) for gate in core.decomposition()]
    if isinstance(core, LinearCombination):
        return [qml.dot(*core.terms())]
    if isinstance(core, SProd):
        _check_unitary(core)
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


def _decomposition(op: Operator) -> list[Operator] | None:
    """A template's gates, unless it has none for these arguments and must go whole."""
    try:
        return op.decomposition()
    except (ValueError, DecompositionUndefinedError):
        if isinstance(op, StatePrepBase):
            return [qml.StatePrep(qml.math.reshape(op.state_vector(), (-1,)), op.wires)]
        if op.has_matrix:
            return None
        raise


def _wrappers(op: Operator) -> Iterator[Operator]:
    while isinstance(op, Adjoint | Pow | Conditional | Controlled):
        yield op
        op = op.base


def _core(op: Operator) -> Operator:
    """The operation under any ``adjoint``, ``ctrl``, ``pow`` and ``cond``."""
    wrappers = list(_wrappers(op))
    return wrappers[-1].base if wrappers else op


def _is_global_phase(op: Operator) -> bool:
    while isinstance(op, Adjoint | Pow | Conditional):
        op = op.base
    return isinstance(op, qml.GlobalPhase)


def _is_gate(op: Operator) -> bool:
    """Whether to keep an operation whole: it hides no marker, and no wires that it leaves apart."""
    if isinstance(op, qml.StatePrep):
        return True
    core = _core(op)
    if isinstance(core, Exp):
        return True
    if _is_built_in(core) and not isinstance(core, CompositeOp):
        return op.has_matrix or not op.has_decomposition
    if not op.has_decomposition:
        return True
    if isinstance(core, CompositeOp) or not op.has_matrix:
        return False
    return not any(isinstance(part, qml.WireCut | GateCut) for part in flatten(op.decomposition()))


def _is_built_in(op: Operator) -> bool:
    return type(op).__module__.startswith("pennylane.")


def _check_cuttable(op: Operator) -> None:
    if isinstance(op, qml.Projector) or (isinstance(op, MidMeasure) and op.postselect is not None):
        raise CutError(
            f"Postselection on wires {op.wires.tolist()} cannot be cut: it renormalises the whole "
            "state. Measure a qml.Projector times your observable, and divide by the projector."
        )
    if isinstance(op, qml.allocation.Allocate):
        raise CutError(
            "Wires from qml.allocate have no place in a fragment. Apply "
            "qml.transforms.resolve_dynamic_wires before wc.cut_circuit."
        )


def _check_unitary(op: Operator) -> None:
    """A gate that changes the norm would change every result, even outside its light cone."""
    core = _core(op)
    if not isinstance(core, MAY_SCALE) or len(core.wires) > MOST_CHECKED_WIRES:
        return
    if not _may_be_unitary(core):
        raise CutError(
            f"{op.name} on wires {op.wires.tolist()} is not unitary, so no fragment can run it. "
            "Embed it in a unitary with qml.BlockEncode."
        )


def _may_be_unitary(op: Operator) -> bool:
    if isinstance(op, Exp) and _is_hermitian(op.base):
        if (coefficient := value_of(op.coeff)) is not None:
            return np.allclose(coefficient.real, 0)
        return "complex" in qml.math.get_dtype_name(op.coeff)
    if not any(map(may_vary, parameters_of(op))) and (is_fixed(op) or not isinstance(op, Exp)):
        with jax.ensure_compile_time_eval():
            matrix = qml.math.toarray(op.matrix())
        square = matrix @ np.swapaxes(matrix, -1, -2).conj()
        return np.allclose(square, np.eye(matrix.shape[-1]), atol=1e-3)
    size = value_of(op.scalar) if isinstance(op, SProd) else None
    return size is None or np.allclose(abs(size), 1, atol=1e-3)


def _is_hermitian(op: Operator) -> bool:
    """Whether it is known to be. PennyLane cannot tell under a trace."""
    return not any(map(may_vary, parameters_of(op))) and op.is_verified_hermitian
