"""Open templates until every marker shows, and drop what does nothing."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import (
    Adjoint,
    CompositeOp,
    Conditional,
    Exp,
    MidMeasure,
    Pow,
)
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.links.marker import GateCut
from pl_wirecut.planning.awkward import (
    check_unitary,
    densified,
    is_awkward,
    plainer,
    warn_if_detached,
)
from pl_wirecut.planning.conditional import ShiftableConditional
from pl_wirecut.support.commutation import COMMON_AXES
from pl_wirecut.support.wrappers import core_of, through_wrappers

INERT = (qml.Barrier, qml.Identity, qml.Snapshot)


def flatten(operations: Iterable[Operator]) -> Iterator[Operator]:
    """The gates and ``WireCut`` markers of a circuit, in order."""
    for op in operations:
        if type(op) in COMMON_AXES:  # a short cut past the checks below
            yield op
            continue
        _check_cuttable(op)
        op = densified(op)
        core = core_of(op)
        warn_if_detached(core)
        if isinstance(core, qml.WireCut):
            yield op if op is core else qml.WireCut(core.wires)
        elif isinstance(core, GateCut):
            yield from _marked_plainly(op) if op is core else [GateCut(op)]
        elif isinstance(core, INERT) or _is_global_phase(op) or not op.wires:
            continue
        elif isinstance(op, Conditional):
            yield from _conditioned(op)
        elif is_awkward(op, core) and (parts := through_wrappers(op, plainer)) is not None:
            yield from flatten(parts)
        elif _is_gate(op) or (parts := _decomposition(op)) is None:
            check_unitary(op)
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
    if more or marker.hyperparameters["sides"] or not is_awkward(gate, core_of(gate)):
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


def _is_global_phase(op: Operator) -> bool:
    while isinstance(op, Adjoint | Pow | Conditional):
        op = op.base
    return isinstance(op, qml.GlobalPhase)


def _is_gate(op: Operator) -> bool:
    """Whether to keep an operation whole: it hides no marker, and no wires that it leaves apart."""
    if isinstance(op, qml.StatePrep):
        return True
    core = core_of(op)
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
