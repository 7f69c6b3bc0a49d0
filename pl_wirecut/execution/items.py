"""Broadcast circuits, on devices and gradient rules that take one item at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pl_wirecut.execution.batch import Tapes, batch_sizes, distinct_operations
from pl_wirecut.execution.derivatives import Method
from pl_wirecut.support.arrays import take_items


@qml.QueuingManager.stop_recording()
def split_items(tapes: Tapes) -> tuple[Tapes, Callable[[Sequence[Any]], tuple]]:
    """A circuit for each item, and the function that stacks their results again."""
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

    def stack(results: Sequence[Any]) -> tuple:
        rest = iter(results)
        return tuple(
            _stacked(list(islice(rest, size)), tape) if size else next(rest)
            for tape, size in zip(tapes, sizes, strict=True)
        )

    pairs = zip(tapes, sizes, strict=True)
    return [item_of(t, i) if size else t for t, size in pairs for i in range(size or 1)], stack


def item_by_item(method: Method) -> Method:
    """The same method, with batches split on the host, so that a trace does not grow with them."""

    def run(device: Device, tapes: Tapes) -> Sequence[Any]:
        items, stack = split_items(tapes)
        return stack(method.run(device, items))

    return replace(method, run=run)


def _stacked(items: Sequence[Any], tape: QuantumScript) -> Any:
    if len(tape.measurements) == 1:
        return qml.math.stack(items)
    return tuple(qml.math.stack(column) for column in zip(*items, strict=True))
