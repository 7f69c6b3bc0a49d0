"""Decompose templates until every cut marker is visible, and drop what does nothing."""

from collections.abc import Iterable, Iterator

import numpy as np
import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import Adjoint, CompositeOp, Conditional, Exp, Pow
from pennylane.tape import QuantumScript

from pl_wirecut._compat.block_encode import warn_if_detached
from pl_wirecut._compat.conditional import ShiftableConditional
from pl_wirecut._compat.constant_matrix import ConstantUnitary
from pl_wirecut._core.normalisation.checks import check_cuttable, check_norm
from pl_wirecut._core.normalisation.rewrites import densified, needs_rewriting, rewritten
from pl_wirecut._core.normalisation.rotations import exponential_rotations
from pl_wirecut._core.normalisation.shift_rules import Differentiation
from pl_wirecut._core.operators.commutation import COMMON_AXES
from pl_wirecut._core.operators.tapes import Tapes, Transformed, unchanged, with_operations_replaced
from pl_wirecut._core.operators.wrappers import can_decompose, core_of, through_wrappers
from pl_wirecut._core.qpd.gate_marker import GateCut
from pl_wirecut._core.subexperiments.broadcasting import split_items

INERT = (qml.Barrier, qml.Identity, qml.Snapshot)


def normalise(
    operations: Iterable[Operator],
    differentiation: Differentiation | None = None,
    keep_barriers: bool = False,
) -> Iterator[Operator]:
    """Rewrite operations as gates and cut markers that planning and devices can take.

    A gate that needs no change is yielded as the same object.

    Args:
        operations: Any PennyLane operations, templates included.
        differentiation: If given, gates that it cannot differentiate are replaced too.
        keep_barriers: Whether to keep each ``qml.Barrier`` that is not only for drawing.

    Raises:
        CutError: For an operation that no fragment can run.
    """
    for op in operations:
        if type(op) in COMMON_AXES:  # these pass every check below
            yield op
            continue
        check_cuttable(op)
        op = densified(op)
        core = core_of(op)
        warn_if_detached(core)
        if isinstance(core, qml.WireCut):
            yield op if op is core else qml.WireCut(core.wires)
        elif isinstance(core, GateCut) and differentiation is None:
            yield from _marked_plainly(op) if op is core else [GateCut(op)]
        elif type(op) is qml.Identity:  # a noise model may act on it, but it ties no wires together
            yield from [op] if len(op.wires) == 1 else map(qml.Identity, op.wires)
        elif keep_barriers and isinstance(core, qml.Barrier) and not core.only_visual:
            yield qml.Barrier(core.wires)
        elif isinstance(core, INERT) or _is_global_phase(op) or not op.wires:
            continue
        elif isinstance(op, Conditional):
            yield from _conditioned(op, differentiation)
        elif (parts := _replacement(op, differentiation)) is None:
            yield op
        else:
            yield from normalise(parts, differentiation, keep_barriers)


def decomposed(op: Operator) -> list[Operator] | None:
    """Decompose a gate that must be cut, and normalise its gates. It is ``None`` without any."""
    if can_decompose(op):
        return list(normalise(op.decomposition()))
    parts = through_wrappers(op, _commuting_rotations)
    return None if parts is None else list(normalise(parts))


def normalise_for_gradient(tapes: Tapes, differentiation: Differentiation) -> Tapes:
    """Rewrite subexperiments so that a gradient method can differentiate all their parameters.

    Only the gates that it cannot differentiate are normalised again. This waits until the circuits
    are made, because backpropagation needs none of it, a cut gate must stay whole, and a transform
    after the cut may add gates.
    """
    return with_operations_replaced(
        tapes,
        lambda op: [op] if differentiation.accepts(op) else [*normalise([op], differentiation)],
    )


@qml.QueuingManager.stop_recording()
def items_of(tape: QuantumScript) -> Transformed:
    """Split a broadcast tape into a tape for each item, decomposing its templates if need be.

    Returns:
        The tapes, and a function that stacks their results.
    """
    if tape.batch_size is None:
        return unchanged(tape)
    keeps_batch = qml.GlobalPhase(np.zeros(tape.batch_size))
    items, stack = split_items([tape.copy(operations=[*normalise(tape.operations), keeps_batch])])
    return items, lambda results: stack(results)[0]


def _replacement(op: Operator, differentiation: Differentiation | None) -> list[Operator] | None:
    """Return the gates that replace an operation, or ``None`` if it stays."""
    if needs_rewriting(op) and (parts := rewritten(op)) is not None:
        return parts
    if not _is_gate(op) and (parts := _decomposition(op)) is not None:
        return parts
    check_norm(op)
    return None if differentiation is None else differentiation.replacement(op)


def _marked_plainly(marker: GateCut) -> Iterator[Operator]:
    gate, *more = marker.gates
    if more or marker.hyperparameters["sides"] or not needs_rewriting(gate):
        yield marker
    else:
        yield from (GateCut(part, part_of=marker.wires.labels) for part in normalise([gate]))


def _conditioned(op: Conditional, differentiation: Differentiation | None) -> Iterator[Operator]:
    """Normalise a conditional's gate, and put each resulting gate under the same condition."""
    base = op.base
    for part in normalise([base], differentiation):
        if isinstance(part, qml.WireCut):
            yield part
        elif isinstance(op, ShiftableConditional) and part is base:
            yield op
        else:
            yield ShiftableConditional(op.meas_val, part)


def _decomposition(op: Operator) -> list[Operator] | None:
    """Decompose a template, or return ``None`` if it has only a matrix for these arguments."""
    try:
        return op.decomposition()
    except (ValueError, DecompositionUndefinedError):
        if isinstance(op, StatePrepBase):
            return [qml.StatePrep(qml.math.reshape(op.state_vector(), (-1,)), op.wires)]
        if op.has_matrix:
            return None
        raise


def _commuting_rotations(op: Operator) -> list[Operator] | None:
    return exponential_rotations(op) if isinstance(op, Exp) else None


def _is_global_phase(op: Operator) -> bool:
    while isinstance(op, Adjoint | Pow | Conditional):
        op = op.base
    return isinstance(op, qml.GlobalPhase)


def _is_gate(op: Operator) -> bool:
    """Return whether to keep an operation whole.

    ``StatePrep``, ``Exp``, ``ConstantUnitary`` and whatever has no decomposition are kept. Of the
    rest, a composite such as a product, or an operation without a matrix, is decomposed, as its
    gates may leave some wires unconnected. So is a user's operation that hides a cut marker.
    """
    if isinstance(op, qml.StatePrep):
        return True
    core = core_of(op)
    if isinstance(core, Exp | ConstantUnitary):
        return True
    if _is_built_in(core) and not isinstance(core, CompositeOp):
        return op.has_matrix or not op.has_decomposition
    if not op.has_decomposition:
        return True
    if isinstance(core, CompositeOp) or not op.has_matrix:
        return False
    return not any(
        isinstance(part, qml.WireCut | GateCut) for part in normalise(op.decomposition())
    )


def _is_built_in(op: Operator) -> bool:
    return type(op).__module__.startswith("pennylane.")
