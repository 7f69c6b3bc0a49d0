"""Helpers for tapes, and for a transform's result: tapes and a post-processing function."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript

Tapes = Sequence[QuantumScript]

Transformed = tuple[Tapes, Callable[[Sequence[Any]], Any]]
"""What a tape transform returns: the tapes to run, and the function that post-processes results."""


def unchanged(tape: QuantumScript) -> Transformed:
    """Return the identity transform of a tape: the tape alone, and a function that unpacks it."""
    return [tape], lambda results: results[0]


def concatenated(batches: Iterable[Transformed], combine: Callable = tuple) -> Transformed:
    """Join the outputs of several tape transforms into one batch.

    Args:
        batches: Pairs of tapes and their post-processing function.
        combine: Is applied to the list of the pairs' post-processed results.

    Returns:
        All the tapes, and the function from their results to the result of ``combine``.
    """
    listed = list(batches)

    def results(outputs: Sequence[Any]) -> Any:
        rest = iter(outputs)
        return combine([finish(tuple(islice(rest, len(tapes)))) for tapes, finish in listed])

    return [tape for tapes, _ in listed for tape in tapes], results


def followed_by(first: Transformed, step: Callable[[QuantumScript], Transformed]) -> Transformed:
    """Apply the transform ``step`` to each tape of ``first``, and chain the post-processing."""
    return concatenated(map(step, first[0]), first[1])


def distinct_operations(tapes: Tapes) -> dict[int, Operator]:
    """Map ``id(op)`` to ``op`` for all the tapes. A fragment's circuits share most operations."""
    operations = list(chain.from_iterable(tape.operations for tape in tapes))
    return dict(zip(map(id, operations), operations, strict=True))


def with_operations_replaced(tapes: Tapes, replace: Callable[[Operator], list[Operator]]) -> Tapes:
    """Replace each operation by some others. Tapes that shared it share its replacement."""
    parts = {key: replace(op) for key, op in distinct_operations(tapes).items()}
    if all(list(map(id, own)) == [key] for key, own in parts.items()):
        return tapes
    return [
        tape.copy(operations=[part for op in tape.operations for part in parts[id(op)]])
        for tape in tapes
    ]


def mid_measurements(tape: QuantumScript) -> list[MidMeasure]:
    """Return a tape's mid-circuit measurements, in order."""
    return [op for op in tape.operations if isinstance(op, MidMeasure)]


def with_measurements(
    tape: QuantumScript, *measurements: qml.measurements.MeasurementProcess
) -> QuantumScript:
    """Return a tape with other measurements. Unlike ``tape.copy``, it does not copy the gates."""
    return type(tape)(tape.operations, measurements, tape.shots)


def has_conditions(tape: QuantumScript) -> bool:
    """Return whether any of a tape's gates depends on a mid-circuit measurement."""
    return any(isinstance(op, Conditional) for op in tape.operations)
