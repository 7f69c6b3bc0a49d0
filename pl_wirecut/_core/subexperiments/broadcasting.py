"""Split broadcast circuits, for devices and gradient rules that take one item at a time."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.operators.tapes import (
    Tapes,
    Transformed,
    concatenated,
    distinct_operations,
    unchanged,
)


def take_items(op: Operator, items: np.ndarray | int) -> Operator:
    """Index a broadcast gate's parameters along the batch axis. Other gates are returned as is.

    Args:
        op: The gate.
        items: One index, which removes the batch axis, or an array of indices.
    """
    if not (op.data and op.batch_size):
        return op
    data = [
        (np.asarray(p) if isinstance(p, list | tuple) else p)[items]
        if qml.math.ndim(p) > ndim
        else p
        for p, ndim in zip(op.data, op.ndim_params, strict=True)
    ]
    return with_parameters(op, data)


def batch_sizes(tapes: Tapes, operations: Mapping[int, Operator] | None = None) -> list[int | None]:
    """Return each tape's ``batch_size``, quickly where no gate is broadcast.

    Args:
        tapes: Circuits that may share operations.
        operations: Their distinct operations by ``id``, if the caller has them already.
    """
    operations = operations or distinct_operations(tapes)
    if all(op.batch_size is None for op in operations.values()):
        return [None] * len(tapes)
    return [tape.batch_size for tape in tapes]


def split_items(tapes: Tapes) -> Transformed:
    """Replace each broadcast tape by one tape for each item of its batch.

    Returns:
        The tapes, and a function from their results to one result for each of ``tapes``. That of a
        broadcast tape has a leading batch axis.
    """
    operations = distinct_operations(tapes)
    sizes = batch_sizes(tapes, operations)
    if not any(sizes):
        return tapes, tuple
    taken = {
        key: [take_items(op, item) for item in range(op.batch_size)]
        for key, op in operations.items()
        if op.batch_size
    }

    def item_of(tape: QuantumScript, item: int) -> QuantumScript:
        gates = (taken[id(op)][item] if id(op) in taken else op for op in tape.operations)
        return QuantumScript(gates, tape.measurements, tape.shots)

    return concatenated(
        ([item_of(tape, i) for i in range(size)], partial(_stacked, tape))
        if size
        else unchanged(tape)
        for tape, size in zip(tapes, sizes, strict=True)
    )


def _stacked(tape: QuantumScript, items: Sequence[Any]) -> Any:
    if len(tape.measurements) == 1:
        return qml.math.stack(items)
    return tuple(qml.math.stack(column) for column in zip(*items, strict=True))
