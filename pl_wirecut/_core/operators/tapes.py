"""Batches of tapes, and the functions that turn their results into those of other tapes."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

Tapes = Sequence[QuantumScript]

Transformed = tuple[Tapes, Callable[[Sequence[Any]], Any]]
"""Tapes to run in place of others, and the function from their results to the others'."""


def unchanged(tape: QuantumScript) -> Transformed:
    """A tape that stands for itself."""
    return [tape], lambda results: results[0]


def concatenated(batches: Iterable[Transformed], combine: Callable = tuple) -> Transformed:
    """Several batches as one, whose function gives ``combine`` of a list of each one's result."""
    listed = list(batches)

    def results(outputs: Sequence[Any]) -> Any:
        rest = iter(outputs)
        return combine([finish(tuple(islice(rest, len(tapes)))) for tapes, finish in listed])

    return [tape for tapes, _ in listed for tape in tapes], results


def followed_by(first: Transformed, step: Callable[[QuantumScript], Transformed]) -> Transformed:
    """A batch with each of its tapes put through a further transform."""
    return concatenated(map(step, first[0]), first[1])


def distinct_operations(tapes: Tapes) -> dict[int, Operator]:
    """Each operation under its ``id``. A fragment's circuits share most of theirs."""
    operations = list(chain.from_iterable(tape.operations for tape in tapes))
    return dict(zip(map(id, operations), operations, strict=True))


def mid_measurements(tape: QuantumScript) -> list[MidMeasure]:
    """A tape's mid-circuit measurements, in order."""
    return [op for op in tape.operations if isinstance(op, MidMeasure)]


def with_measurements(
    tape: QuantumScript, *measurements: qml.measurements.MeasurementProcess
) -> QuantumScript:
    """The same gates and shots with other measurements. ``tape.copy`` would copy every gate."""
    return type(tape)(tape.operations, measurements, tape.shots)
