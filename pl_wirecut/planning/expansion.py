"""Open templates until every marker shows, and drop what does nothing."""

from collections.abc import Iterable, Iterator

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, CompositeOp, Conditional, Controlled, Exp, MidMeasure, Pow

from pl_wirecut.errors import CutError
from pl_wirecut.planning.conditional import ShiftableConditional
from pl_wirecut.support.arrays import is_constant

INERT = (qml.Barrier, qml.Identity, qml.Snapshot)
# A short cut past the checks below, which every gate meets at every training step.
COMMON_GATES = frozenset({qml.RX, qml.RY, qml.RZ, qml.Rot, qml.H, qml.CNOT, qml.CZ, qml.IsingZZ})


def flatten(operations: Iterable[Operator]) -> Iterator[Operator]:
    """The gates and ``WireCut`` markers of a circuit, in order."""
    for op in operations:
        if type(op) in COMMON_GATES:
            yield op
            continue
        _check_cuttable(op)
        core = _core(op)
        if isinstance(core, qml.WireCut):
            yield op if op is core else qml.WireCut(core.wires)
        elif isinstance(core, INERT) or _is_global_phase(op) or not op.wires:
            continue
        elif isinstance(op, Conditional):
            yield from _conditioned(op)
        elif _is_gate(op):
            yield op
        else:
            yield from flatten(op.decomposition())


def _conditioned(op: Conditional) -> Iterator[Operator]:
    """Each gate of a conditional's body under the same condition, ready to be shifted."""
    base = op.base
    lacks_rule = getattr(base, "grad_method", None) != "A" and _is_trained(base)
    for part in flatten(base.decomposition() if lacks_rule and base.has_decomposition else [base]):
        if isinstance(part, qml.WireCut):
            yield part
        elif isinstance(op, ShiftableConditional) and part is base:
            yield op
        else:
            yield ShiftableConditional(op.meas_val, part)


def _is_trained(op: Operator) -> bool:
    hidden = op.base.data if isinstance(op, Exp) else ()  # an Evolution lists only its time
    return not all(map(is_constant, (*op.data, *hidden)))


def _core(op: Operator) -> Operator:
    """The operation under any ``adjoint``, ``ctrl``, ``pow`` and ``cond``."""
    while isinstance(op, Adjoint | Pow | Conditional | Controlled):
        op = op.base
    return op


def _is_global_phase(op: Operator) -> bool:
    while isinstance(op, Adjoint | Pow | Conditional):
        op = op.base
    return isinstance(op, qml.GlobalPhase)


def _is_gate(op: Operator) -> bool:
    """Whether to keep an operation whole: it hides no marker, and no wires that it leaves apart."""
    if isinstance(op, qml.StatePrep):
        return True
    core = _core(op)
    if isinstance(core, Exp) and _is_trained(core):  # the shift rule misses its coefficients
        return not op.has_decomposition
    if _is_built_in(core) and not isinstance(core, CompositeOp):
        return op.has_matrix or not op.has_decomposition
    if not op.has_decomposition:
        return True
    if isinstance(core, CompositeOp) or not op.has_matrix:
        return False
    return not any(isinstance(part, qml.WireCut) for part in flatten(op.decomposition()))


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
