"""Defer a user's mid-circuit measurement onto its own wire, where nothing disturbs that wire.

If all that follows on the wire commutes with Z, the wire goes on holding the outcome. Whatever
waits for the outcome can then be controlled by the wire, and the measurement itself changes no
result. The circuit needs no further wire, and stays fit for backpropagation.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import product

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.measurements.product_observables import ProductObservable, basis_of
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.planning.partition import Step, light_cone, partition, steps_of

MOST_CONTROLS = 6
"""A condition on n outcomes becomes up to 2^n controlled gates."""


def deferred(
    operations: list[Operator],
    observables: Sequence[ProductObservable],
    keep_conditionals: bool = False,
) -> list[Operator]:
    """Replace mid-circuit measurements by controlled gates, wherever that needs no further wire.

    Args:
        operations: A circuit's gates and cut markers, from ``normalise``.
        observables: What is measured at its end.
        keep_conditionals: Whether to drop only the measurements that no condition reads.

    Returns:
        A circuit that gives the same value for each observable.
    """
    if not any(isinstance(op, MidMeasure) for op in operations):
        return operations
    steps = steps_of(operations)
    letters = {pair for observable in observables for pair in basis_of(observable).items()}
    measured = tuple(dict.fromkeys(wire for observable in observables for wire, _ in observable))
    cone = light_cone(steps, measured)
    dropped = _undisturbed(operations, steps, cone, letters)
    readers = [i for i in cone if steps[i].reads]
    keep_conditionals = keep_conditionals or (bool(readers) and _feeds_across(steps, measured))
    while stuck := {
        read
        for i in readers
        if keep_conditionals or not _can_control(operations[i], i, steps, dropped)
        for read in dropped.intersection(steps[i].reads)
    }:
        dropped -= stuck
    if not dropped:
        return operations
    # A control would draw gates into the light cone that a measurement had left outside it.
    first = min(dropped)
    found = operations[:first]
    for i in (i for i in cone if i > first and i not in dropped):
        if dropped.intersection(steps[i].reads):
            found += normalise(_controlled(operations[i]))
        else:
            found.append(operations[i])
    return found


def _undisturbed(
    operations: Sequence[Operator],
    steps: Sequence[Step],
    cone: Sequence[int],
    letters: set[tuple[Hashable, str]],
) -> set[int]:
    """Return the positions of the measurements whose wire keeps the outcome while it is in use."""
    used = {wire for wire, _ in letters}
    disturbed = {wire for wire, letter in letters if letter != "Z"}
    found = set()
    for i in reversed(cone):
        op, step = operations[i], steps[i]
        if isinstance(op, MidMeasure):
            is_plain = type(op) is MidMeasure
            if is_plain and op.wires[0] not in (used if op.reset else disturbed):
                found.add(i)
            if op.reset or not is_plain:
                disturbed.update(step.wires)
        elif not step.is_marker:
            axes = dict(zip(step.wires, step.axes, strict=False))
            disturbed.update(wire for wire in step.wires if axes.get(wire) != "Z")
        used.update(() if step.is_marker else step.wires)
    return found


def _feeds_across(steps: tuple[Step, ...], measured: tuple[Hashable, ...]) -> bool:
    """Return whether a condition reads a measurement in another fragment.

    Such a circuit is refused. Turning the condition into a control would silently undo the cut.
    """
    try:
        partition(steps, measured)
    except CutError:
        return True
    return False


def _can_control(op: Conditional, position: int, steps: Sequence[Step], dropped: set[int]) -> bool:
    """Return whether a conditional gate can be controlled by the measured wires instead.

    It cannot across a cut, where the control would be in another fragment than the measurement.
    """
    step = steps[position]
    controls = {steps[read].wires[0]: read for read in sorted(step.reads, reverse=True)}
    return (
        dropped.issuperset(step.reads)
        and len(controls) <= MOST_CONTROLS
        and op.base.has_matrix
        and controls.keys().isdisjoint(step.wires)
        and not any(
            between.is_marker and wire in between.wires
            for wire, read in controls.items()
            for between in steps[read:position]
        )
    )


def _controlled(op: Conditional) -> Iterator[Operator]:
    """Yield a conditional's gate, controlled on each outcome for which the condition holds."""
    reads = [measurement.wires[0] for measurement in op.meas_val.measurements]
    wires = list(dict.fromkeys(reads))
    for bits in product((0, 1), repeat=len(wires)):
        if op.meas_val.processing_fn(*(bits[wires.index(wire)] for wire in reads)):
            yield qml.ctrl(op.base, wires, control_values=bits)
