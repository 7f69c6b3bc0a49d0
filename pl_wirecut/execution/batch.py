"""A batch of circuits as a function of its distinct parameters, with one vector for a result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, chain
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.support.arrays import Array

Tapes = Sequence[QuantumScript]
Columns = Mapping[int, dict[int, int]]
"""Under the ``id`` of an operation, the Jacobian's column for each parameter that moves."""


def distinct_operations(tapes: Tapes) -> dict[int, Operator]:
    """Each operation under its ``id``. A fragment's circuits share most of theirs."""
    operations = list(chain.from_iterable(tape.operations for tape in tapes))
    return dict(zip(map(id, operations), operations, strict=True))


def batch_sizes(tapes: Tapes, operations: Mapping[int, Operator] | None = None) -> list[int | None]:
    """Each tape's ``batch_size``, for which an operation is asked only once."""
    operations = operations or distinct_operations(tapes)
    if all(op.batch_size is None for op in operations.values()):
        return [None] * len(tapes)
    return [tape.batch_size for tape in tapes]


class Batch:
    """Circuits whose parameters of one framework can be replaced.

    A row of its Jacobian is a number in the results, and a column is a parameter. The items of a
    broadcast parameter share a column, as each of them reaches only its own item of the results.
    """

    def __init__(self, tapes: Tapes, is_parameter: Callable[[Any], bool]) -> None:
        self.tapes, self._operations = tapes, distinct_operations(tapes)
        data = {id(p): p for op in self._operations.values() for p in op.data if is_parameter(p)}
        self.parameters = list(data.values())
        numbers = {key: number for number, key in enumerate(data)}
        self._numbers = {
            key: found
            for key, op in self._operations.items()
            if (found := {i: numbers[id(p)] for i, p in enumerate(op.data) if id(p) in numbers})
        }
        self._batch_sizes = batch_sizes(tapes, self._operations)
        self._shapes = [
            [(size,) * (size is not None) + m.shape() for m in tape.measurements]
            for tape, size in zip(tapes, self._batch_sizes, strict=True)
        ]
        self.sizes = [prod(shape) for shapes in self._shapes for shape in shapes]

    def bind(
        self, points: Sequence[Sequence[np.ndarray]], moving: Sequence[int] = ()
    ) -> tuple[list[QuantumScript], Columns]:
        """The circuits at each point, a NumPy value for every parameter, and their columns."""
        column_of = {number: column for column, number in enumerate(moving)}
        tapes, columns, known = list[QuantumScript](), {}, dict[tuple, Operator]()
        for values in points:
            bound = dict(self._operations)
            for key, numbers in self._numbers.items():
                own = {i: values[number] for i, number in numbers.items()}
                if (name := (key, *map(id, own.values()))) not in known:
                    known[name] = _with_values(bound[key], own)
                bound[key] = known[name]
                if found := {i: column_of[n] for i, n in numbers.items() if n in column_of}:
                    columns[id(bound[key])] = found
            tapes += [
                QuantumScript(
                    map(bound.__getitem__, map(id, t.operations)), t.measurements, t.shots
                )
                for t in self.tapes
            ]
        return tapes, columns

    def check(self, moving: Sequence[int]) -> None:
        """Refuse to differentiate anything but angles."""
        chosen = set(moving)
        for key, numbers in self._numbers.items():
            op = self._operations[key]
            for i in (i for i, number in numbers.items() if number in chosen):
                is_array = qml.math.ndim(op.data[i]) and (not op.batch_size or op.ndim_params[i])
                if is_array or "complex" in qml.math.get_dtype_name(op.data[i]):
                    raise CutError(
                        "A trainable matrix, state or complex number has no gradient rule on this "
                        'device. Use diff_method="backprop" without shots, or write it with '
                        "rotations."
                    )

    def items(self) -> np.ndarray:
        """For each row of the Jacobian, its item of the broadcast batch."""
        counts = [
            n or 1
            for n, shapes in zip(self._batch_sizes, self._shapes, strict=True)
            for _ in shapes
        ]
        pairs = zip(counts, self.sizes, strict=True)
        return np.concatenate([np.repeat(np.arange(n), size // n) for n, size in pairs])

    def gradients(self, rows: Iterable[np.ndarray], moving: Sequence[int]) -> list[np.ndarray]:
        """The gradient for each parameter that moves, from its share in each item of the batch."""
        shapes = (qml.math.shape(self.parameters[i]) for i in moving)
        return [row[: s[0]] if s else row.sum() for row, s in zip(rows, shapes, strict=True)]

    def pieces(self, vector: Array) -> list[Array]:
        """The vector's slice for each measurement."""
        ends = accumulate(self.sizes)
        return [vector[end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def shaped(self, pieces: Sequence[Array]) -> tuple:
        """Each circuit's result as a device would return it, from a piece for each measurement."""
        rest = iter(pieces)
        results = [
            tuple(next(rest) if len(shape) == 1 else next(rest).reshape(shape) for shape in shapes)
            for shapes in self._shapes
        ]
        return tuple(result[0] if len(result) == 1 else result for result in results)


def as_numbers(results: Sequence[Any]) -> np.ndarray:
    """Some circuits' results as one vector."""
    listed = (result if isinstance(result, tuple | list) else [result] for result in results)
    return np.concatenate([np.ravel(part) for parts in listed for part in parts])


def _with_values(op: Operator, values: Mapping[int, np.ndarray]) -> Operator:
    data = list(op.data)
    for i, value in values.items():
        # Shift rules and simulators want double precision, whatever the framework is set to.
        data[i] = value.astype(np.result_type(value, float)) if value.dtype.kind in "fc" else value
    return bind_new_parameters(op, data)
