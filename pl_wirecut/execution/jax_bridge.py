"""A batch of circuits as one JAX function of its distinct parameters.

PennyLane's own bridge passes every parameter of every circuit, though fragments' circuits share
theirs; it fails under ``jax.vmap``, and under ``jax.jit`` for a circuit with no trainable gate.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from math import prod
from operator import is_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.execution.derivatives import Method, Tapes, as_matrix
from pl_wirecut.support.arrays import Array, jax_shape, on_host


class Batch:
    """Circuits whose JAX parameters can be replaced, and whose results fill one vector."""

    def __init__(self, tapes: Tapes) -> None:
        self.tapes = tapes
        data = {id(p): p for tape in tapes for op in tape.operations for p in op.data}
        self.parameters = [p for p in data.values() if isinstance(p, jax.Array)]
        self._number = {id(p): i for i, p in enumerate(self.parameters)}
        self._shapes = [[m.shape() for m in tape.measurements] for tape in tapes]
        self.starts = [0, *accumulate(sum(map(prod, shapes)) for shapes in self._shapes)]

    def bind(self, values: Sequence[np.ndarray]) -> list[QuantumScript]:
        """The circuits with NumPy values for their parameters."""
        # Shift rules and simulators want double precision, whatever JAX is set to.
        values = [v.astype(np.result_type(v, float)) if v.dtype.kind in "fc" else v for v in values]
        bound: dict[int, Operator] = {}
        for op in (op for tape in self.tapes for op in tape.operations):
            if id(op) not in bound:
                data = [
                    values[self._number[id(p)]] if id(p) in self._number else p for p in op.data
                ]
                bound[id(op)] = (
                    op if all(map(is_, data, op.data)) else bind_new_parameters(op, data)
                )
        return [
            QuantumScript([bound[id(op)] for op in tape.operations], tape.measurements, tape.shots)
            for tape in self.tapes
        ]

    def numbers(self, tape: QuantumScript) -> list[int | None]:
        """For each of a circuit's parameters, its place in ``parameters``."""
        return [self._number.get(id(p)) for op in tape.operations for p in op.data]

    def split(self, vector: Array) -> tuple:
        """Each circuit's result, shaped as a device would return it."""
        ends = list(accumulate(prod(shape) for shapes in self._shapes for shape in shapes))
        parts = iter(jnp.split(vector, ends[:-1]))
        results = [tuple(next(parts).reshape(shape) for shape in shapes) for shapes in self._shapes]
        return tuple(result[0] if len(result) == 1 else result for result in results)


def run_in_jax(
    tapes: Tapes, method: Method, device_for: Callable[[Any], Device], key: Array | None
) -> tuple:
    """The circuits' results, which JAX can jit, batch, and differentiate once."""
    tapes, restore = method.prepare(tapes)
    batch = Batch(tapes)
    result_shape = jax_shape((batch.starts[-1],))

    def values(parameters: list[np.ndarray], key: Any) -> np.ndarray:
        return _joined(method.run(device_for(key), batch.bind(parameters)))

    @jax.custom_jvp
    def results(parameters: list[Array], key: Any) -> Array:
        return on_host(values, result_shape, parameters, key)

    def results_and_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
        if any(tangents[0][i].shape or jnp.iscomplexobj(tangents[0][i]) for i in moving):
            raise CutError(
                "A trainable matrix, state or complex number has no gradient rule on this "
                'device. Use diff_method="backprop" without shots, or write it with rotations.'
            )

        def differentiate(parameters: list[np.ndarray], key: Any) -> tuple[np.ndarray, np.ndarray]:
            return _with_jacobian(batch, method, device_for(key), parameters, moving)

        shapes = (result_shape, jax_shape((batch.starts[-1], len(moving))))
        once = jax.custom_jvp(lambda *arguments: on_host(differentiate, shapes, *arguments))
        once.defjvp(_refuse_second_derivative)
        value, jacobian = once(*primals)
        return value, jacobian @ jnp.stack([tangents[0][i] for i in moving]).astype(value.dtype)

    results.defjvp(results_and_tangent, symbolic_zeros=True)
    return restore(batch.split(results(batch.parameters, key)))


def _with_jacobian(
    batch: Batch, method: Method, device: Device, parameters: list[np.ndarray], moving: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    column_of: dict[int | None, int] = {number: i for i, number in enumerate(moving)}
    tapes, columns = batch.bind(parameters), []
    for tape, traced in zip(tapes, batch.tapes, strict=True):
        numbers = batch.numbers(traced)
        tape.trainable_params = [i for i, number in enumerate(numbers) if number in column_of]
        columns.append([column_of[numbers[i]] for i in tape.trainable_params])
    varied = [i for i, found in enumerate(columns) if found]
    fixed = [i for i, found in enumerate(columns) if not found]
    results, jacobians = method.run_and_differentiate(
        device, [tapes[i] for i in varied], [tapes[i] for i in fixed]
    )
    matrix = np.zeros((batch.starts[-1], len(moving)))
    for i, jacobian in zip(varied, jacobians, strict=True):
        block = matrix[batch.starts[i] : batch.starts[i + 1]]
        np.add.at(block.T, columns[i], as_matrix(jacobian, tapes[i]).T)
    return _joined([results[i] for i in np.argsort(varied + fixed)]), matrix


def _joined(results: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in jax.tree.leaves(results)])


def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise CutError("A second derivative without backpropagation needs max_diff=2 on the QNode.")
