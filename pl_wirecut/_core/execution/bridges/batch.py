"""A batch of circuits as a function from its distinct parameters to one vector of results."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.arrays import Array, constant_like
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.parameter_shift import Columns
from pl_wirecut._core.operators.tapes import Tapes, distinct_operations
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes

ParameterNumbers = dict[int, dict[int, int]]
"""``numbers[id(gate)][i]`` is the index of ``gate.data[i]`` among the batch's parameters."""

Varied = tuple[int, ...]
"""The indices of the parameters that are differentiated, in the order of the Jacobian's columns."""


class ParameterisedBatch:
    """Circuits whose JAX, Autograd or Torch parameters can be replaced by NumPy values.

    A row of the batch's Jacobian is a number in the flattened results, and a column is a parameter.
    The items of a broadcast parameter share a column, as each of them reaches only its own item of
    the results.

    Args:
        tapes: The circuits.
        is_parameter: Tells which entries of the gates' data belong to the framework.

    Attributes:
        parameters: The distinct arrays for which ``is_parameter`` holds.
        sizes: The number of rows of each measurement of each circuit.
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
        self, points: Sequence[Sequence[np.ndarray]]
    ) -> tuple[list[QuantumScript], ParameterNumbers]:
        """Build the circuits at several points, each of which has a value for every parameter.

        Returns:
            The circuits of each point, end to end, and the parameters that each new gate holds.
        """
        tapes, found, known = list[QuantumScript](), ParameterNumbers(), dict[tuple, Operator]()
        for values in points:
            bound = dict(self._operations)
            for key, numbers in self._numbers.items():
                own = {i: values[number] for i, number in numbers.items()}
                if (name := (key, *map(id, own.values()))) not in known:
                    known[name] = _with_values(bound[key], own)
                bound[key] = known[name]
                found[id(bound[key])] = numbers
            tapes += [
                QuantumScript(
                    map(bound.__getitem__, map(id, t.operations)), t.measurements, t.shots
                )
                for t in self.tapes
            ]
        return tapes, found

    def check(self, varied: Varied) -> None:
        """Raise a ``CutError`` unless each of the ``varied`` parameters is a real angle."""
        chosen = set(varied)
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
        """Return the item of the broadcast batch that each row belongs to, of shape ``(rows,)``."""
        counts = [
            n or 1
            for n, shapes in zip(self._batch_sizes, self._shapes, strict=True)
            for _ in shapes
        ]
        pairs = zip(counts, self.sizes, strict=True)
        return np.concatenate([np.repeat(np.arange(n), size // n) for n, size in pairs])

    def gradients(self, rows: Iterable[Array], varied: Varied) -> list[Array]:
        """Give each varied parameter's gradient that parameter's shape.

        ``rows`` has one array of shape ``(items,)`` for each, with the contribution of each item of
        the broadcast batch. A parameter that is not broadcast gets their sum.
        """
        shapes = (qml.math.shape(self.parameters[i]) for i in varied)
        return [
            row[: s[0]] if s else qml.math.sum(row) for row, s in zip(rows, shapes, strict=True)
        ]

    def contracted(self, cotangent: Array, higher: Array, varied: Varied) -> list[Array]:
        """Compute a vector-Jacobian product that the caller's framework can differentiate.

        Args:
            cotangent: Weights of the results, or of their derivatives, of shape ``(rows, ...)``.
            higher: Those quantities and their derivatives, of shape ``(rows, ..., 1 + columns)``.
            varied: The parameter of each column.

        Returns:
            The gradient for each varied parameter.
        """
        terms = higher[..., 1:] * cotangent[..., None]
        by_row = qml.math.sum(qml.math.reshape(terms, (len(terms), -1, len(varied))), axis=1)
        items = self.items()
        in_item = constant_like(np.eye(items.max() + 1)[items], higher)
        by_item = qml.math.transpose(by_row) @ in_item
        return self.gradients([by_item[column] for column in range(len(varied))], varied)

    def slices(self, vector: Array) -> list[Array]:
        """Split the flattened results, of shape ``(rows,)``, into a slice for each measurement."""
        ends = accumulate(self.sizes)
        return [vector[end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def shaped(self, slices: Sequence[Array]) -> tuple:
        """Arrange the measurements' slices as a device would return each circuit's result."""
        rest = iter(slices)
        results = [
            tuple(next(rest) if len(shape) == 1 else next(rest).reshape(shape) for shape in shapes)
            for shapes in self._shapes
        ]
        return tuple(result[0] if len(result) == 1 else result for result in results)


def columns_of(numbers: ParameterNumbers, varied: Varied) -> Columns:
    """Map each gate that holds a varied parameter to that parameter's column of the Jacobian."""
    column_of = {number: column for column, number in enumerate(varied)}
    return {
        key: found
        for key, own in numbers.items()
        if (found := {i: column_of[number] for i, number in own.items() if number in column_of})
    }


def _with_values(op: Operator, values: Mapping[int, np.ndarray]) -> Operator:
    data = list(op.data)
    for i, value in values.items():
        # Shift rules and simulators want double precision, whatever the framework is set to.
        data[i] = value.astype(np.result_type(value, float)) if value.dtype.kind in "fc" else value
    return with_parameters(op, data)
