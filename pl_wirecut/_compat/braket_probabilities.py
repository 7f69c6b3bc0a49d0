"""amazon-braket-pennylane-plugin 1.36.1: exact ``qml.probs`` are wrong for some orders of wires.

A cyclic order, such as ``[1, 2, 0]``, is one. Plugins wrap each other's simulators, so every device
is asked for its wires in sorted order.
"""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript

from pl_wirecut._core.operators.tapes import Transformed, unchanged, with_measurements


def with_sorted_probabilities(tape: QuantumScript, order: Sequence[Hashable] | None) -> Transformed:
    """Sort the wires of each exact ``qml.probs``, and restore their order in the results.

    Args:
        tape: The circuit. With shots it is not changed.
        order: The device's wires, in the order to sort by. If it is ``None`` or lacks a measured
            wire, integer wires are sorted by value, and others are left as they are.
    """
    if tape.shots:
        return unchanged(tape)
    asked = [_sorted(measurement, order) for measurement in tape.measurements]
    if all(new is old for new, old in zip(asked, tape.measurements, strict=True)):
        return unchanged(tape)

    def results(outputs: Sequence[Any]) -> Any:
        found = outputs[0] if len(asked) > 1 else outputs
        parts = tuple(map(_reordered, found, asked, tape.measurements))
        return parts if len(asked) > 1 else parts[0]

    return [with_measurements(tape, *asked)], results


def _sorted(measurement: MeasurementProcess, order: Sequence[Hashable] | None) -> Any:
    if type(measurement) is not ProbabilityMP or not _reads_wires(measurement):
        return measurement
    wires = measurement.wires.tolist()
    if order is not None and set(wires) <= set(order):
        ordered = sorted(wires, key=order.index)
    else:
        ordered = sorted(wires) if all(isinstance(wire, Integral) for wire in wires) else wires
    return measurement if ordered == wires else qml.probs(ordered)


def _reads_wires(measurement: MeasurementProcess) -> bool:
    return measurement.obs is None and measurement.mv is None


def _reordered(found: Any, asked: MeasurementProcess, wanted: MeasurementProcess) -> Any:
    if asked is wanted:
        return found
    by_wire = qml.math.reshape(found, (-1,) + (2,) * len(asked.wires))
    axes = [0, *(1 + i for i in asked.wires.indices(wanted.wires))]
    return qml.math.reshape(qml.math.transpose(by_wire, axes), qml.math.shape(found))
