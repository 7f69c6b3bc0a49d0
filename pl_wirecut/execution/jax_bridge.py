"""A batch of circuits as one JAX function of its distinct parameters.

PennyLane's own bridge passes every parameter of every circuit, though fragments' circuits share
theirs; it fails under ``jax.vmap``, and under ``jax.jit`` for a circuit with no trainable gate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from pennylane.devices import Device

from pl_wirecut.execution.batch import Batch, Tapes, as_numbers
from pl_wirecut.execution.derivatives import Method, refuse_second_derivative
from pl_wirecut.support.arrays import Array, jax_shape, on_host


def run_in_jax(
    tapes: Tapes, method: Method, device_for: Callable[[Any], Device], key: Array | None
) -> tuple:
    """The circuits' results, which JAX can jit, batch, and differentiate once."""
    tapes, restore = method.prepare(tapes)
    batch = Batch(tapes, lambda p: isinstance(p, jax.Array))
    size, ranks = sum(batch.sizes), [p.ndim for p in batch.parameters]
    key_rank = 0 if key is None else key.ndim
    # Under jax.vmap, the host gets all the points at once, and they run as one batch.
    at_once = partial(on_host, vmap_method="expand_dims")

    def values(parameters: list[np.ndarray], key: Any) -> np.ndarray:
        shape, points = _points([*parameters, np.asarray(key)], [*ranks, key_rank])
        results = method.run(device_for(key), batch.bind(points)[0])
        return as_numbers(results).reshape(*shape, size)

    def linearised(moving: list[int], parameters: list[np.ndarray], key: Any) -> tuple:
        shape, points = _points([*parameters, np.asarray(key)], [*ranks, key_rank])
        bound, columns = batch.bind(points, moving)
        results, jacobian = method.linearise(device_for(key), bound, columns, len(moving), True)
        return as_numbers(results).reshape(*shape, size), jacobian.reshape(*shape, size, -1)

    @jax.custom_jvp
    def results(parameters: list[Array], key: Any) -> Array:
        return at_once(values, jax_shape((size,)), parameters, key)

    def results_and_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
        batch.check(moving)
        shapes = (jax_shape((size,)), jax_shape((size, len(moving))))
        once = jax.custom_jvp(lambda *point: at_once(partial(linearised, moving), shapes, *point))
        once.defjvp(refuse_second_derivative)
        value, jacobian = once(*primals)
        # Circuits may have batches of different lengths, and none reads past its own.
        longest = max(tangents[0][i].shape for i in moving)
        steps = jnp.stack([jnp.resize(tangents[0][i], longest) for i in moving], axis=-1)
        steps = steps.astype(value.dtype)
        if steps.ndim == 1:
            return value, jacobian @ steps
        return value, (jacobian * steps[batch.items()]).sum(axis=1)

    results.defjvp(results_and_tangent, symbolic_zeros=True)
    vector = results(batch.parameters, key)
    return restore(batch.shaped(jnp.split(vector, list(accumulate(batch.sizes))[:-1])))


def _points(
    arrays: Sequence[np.ndarray], ranks: Sequence[int]
) -> tuple[tuple[int, ...], list[list[np.ndarray]]]:
    """The shape that ``jax.vmap`` put in front of the arrays, and their values at each index.

    An array that does not vary gives the same object each time, so its gates are shared.
    """
    fronts = [array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks, strict=True)]
    shape, columns = np.broadcast_shapes(*fronts), []
    for array, front in zip(arrays, fronts, strict=True):
        own = [array[(*index, ...)] for index in np.ndindex(front)]
        places = np.broadcast_to(np.arange(len(own)).reshape(front), shape)
        columns.append([own[i] for i in places.flat])
    return shape, list(map(list, zip(*columns, strict=True)))
