"""Make a batch of circuits a JAX function: one callback gives values and derivatives together."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from pl_wirecut._core.arrays import Array, jax_shape, on_host
from pl_wirecut._core.execution.bridges.batch import ParameterisedBatch, Varied
from pl_wirecut._core.execution.bridges.evaluation import BatchAtPoint, Evaluator
from pl_wirecut._core.execution.bridges.linear_map import jvp_of_some, linear_map


def is_jax_array(parameter: Any) -> bool:
    return isinstance(parameter, jax.Array)


def run_in_jax(batch: ParameterisedBatch, evaluator: Evaluator, key: Array | None) -> tuple:
    """Run the circuits, and return results that JAX can jit, batch and differentiate."""
    vector = _derivatives(batch, evaluator, ())(batch.parameters, key)
    return batch.shaped(jnp.split(vector, list(accumulate(batch.sizes))[:-1]))


def _derivatives(
    batch: ParameterisedBatch, evaluator: Evaluator, orders: tuple[Varied, ...]
) -> Callable:
    """Wrap ``Evaluator.derivatives`` as a JAX function of the batch's parameters and a key."""
    shape = (sum(batch.sizes), *(1 + len(varied) for varied in orders))
    ranks = [p.ndim for p in batch.parameters]

    @jax.custom_jvp
    def derivatives(parameters: list[Array], key: Any) -> Array:
        key_rank = 0 if key is None else key.ndim

        def at_points(values: list[np.ndarray], key: Any) -> np.ndarray:
            front, points = _points([*values, np.asarray(key)], [*ranks, key_rank])
            return evaluator.derivatives(batch, points, key, orders).reshape(*front, *shape)

        # Under jax.vmap, the callback gets all the points at once, and they run as one batch.
        return on_host(at_points, jax_shape(shape), parameters, key, vmap_method="expand_dims")

    def with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        varied = tuple(i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero))
        evaluator.check_order(len(orders) + 1)
        batch.check(varied)
        # Circuits may have batches of different lengths, and none reads past its own.
        longest = max(tangents[0][i].shape for i in varied)
        steps = jnp.stack([jnp.resize(tangents[0][i], longest) for i in varied], axis=-1)
        steps = steps.astype(jax_shape(shape).dtype)
        if evaluator.method.always_pulls_back and not orders:
            maps = _tangent_maps(batch, evaluator, varied, steps.shape)
            return derivatives(*primals), linear_map(*maps, jax_shape(shape), steps, *primals[0])
        higher = _derivatives(batch, evaluator, (*orders, varied))(*primals)
        return higher[..., 0], _along(batch, higher[..., 1:], steps)

    derivatives.defjvp(with_tangent, symbolic_zeros=True)
    return derivatives


def _along(batch: ParameterisedBatch, slopes: Array, steps: Array) -> Array:
    """Multiply slopes ``(rows, ..., columns)`` by steps ``(columns,)`` or ``(items, columns)``."""
    if steps.ndim == 1:
        return slopes @ steps
    return jnp.einsum("r...c,rc->r...", slopes, steps[batch.items()])


def _tangent_maps(
    batch: ParameterisedBatch, evaluator: Evaluator, varied: Varied, shape: tuple[int, ...]
) -> tuple[Callable, Callable]:
    """Return the map from the parameters' steps to the results' tangent, and its transpose.

    The first needs the whole Jacobian, and the second only one reverse pass. Each takes its vector,
    and then the parameters. The steps have the given shape.
    """

    def forward(steps: Array, *parameters: Array) -> Array:
        jacobian = _derivatives(batch, evaluator, (varied,))(list(parameters), None)
        return _along(batch, jacobian[:, 1:], steps)

    ranks = [1, *(p.ndim for p in batch.parameters)]

    def pulled_back(*arrays: np.ndarray) -> np.ndarray:
        front, points = _points(arrays, ranks)
        found, known = [], dict[tuple, BatchAtPoint]()
        for cotangent, *values in points:  # those of a Jacobian share their point
            point = BatchAtPoint(batch, evaluator, values, None)
            point = known.setdefault(tuple(map(id, values)), point)
            by_item = point.pull_back_by_item(cotangent, varied)
            steps = np.zeros(shape).reshape(-1, len(varied))
            # As in ``_along``, the items past the last step read that one.
            np.add.at(steps, np.arange(by_item.shape[1]).clip(max=len(steps) - 1), by_item.T)
            found.append(steps)
        return np.reshape(found, (*front, *shape))

    @jax.custom_jvp
    def transpose(*arrays: Array) -> Array:
        return on_host(pulled_back, jax_shape(shape), *arrays, vmap_method="expand_dims")

    def by_jacobian(cotangent: Array, *parameters: Array) -> Array:
        jacobian = _derivatives(batch, evaluator, (varied,))(list(parameters), None)
        along = partial(_along, batch, jacobian[:, 1:])
        return jax.linear_transpose(along, jax_shape(shape))(cotangent)[0]

    def with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        return jvp_of_some(by_jacobian, primals, tangents, moving)

    transpose.defjvp(with_tangent, symbolic_zeros=True)
    return forward, transpose


def _points(
    arrays: Sequence[np.ndarray], ranks: Sequence[int]
) -> tuple[tuple[int, ...], list[list[np.ndarray]]]:
    """Split arrays along the leading axes that ``jax.vmap`` has added to them.

    An array that is not mapped gives the same object each time, so its gates are shared.

    Args:
        arrays: The mapped arrays.
        ranks: The number of axes of each before it was mapped.

    Returns:
        The shape of the added axes, and the arrays' values at each index of it.
    """
    fronts = [array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks, strict=True)]
    shape, columns = np.broadcast_shapes(*fronts), []
    for array, front in zip(arrays, fronts, strict=True):
        own = [array[(*index, ...)] for index in np.ndindex(front)]
        places = np.broadcast_to(np.arange(len(own)).reshape(front), shape)
        columns.append([own[i] for i in places.flat])
    return shape, list(map(list, zip(*columns, strict=True)))
