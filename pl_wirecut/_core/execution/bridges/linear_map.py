"""A JAX primitive for a linear map whose transpose is a function of its own.

``jax.custom_vjp`` would rule out forward mode, and ``jax.custom_jvp`` alone finds the reverse pass
from the forward one. With this primitive as its tangent, a function has a rule for each mode.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pl_wirecut._core.arrays import Array

_LINEAR_MAP = Primitive("wirecut_linear_map")


def linear_map(
    forward: Callable,
    transpose: Callable,
    result: jax.ShapeDtypeStruct,
    vector: Array,
    *fixed: Array,
) -> Array:
    """Return ``forward(vector, *fixed)``, which is linear in ``vector``.

    Args:
        forward: Runs only if the result itself is needed, as in forward mode.
        transpose: Maps a cotangent of the result, and ``fixed``, to that of ``vector``.
        result: The shape and dtype of the result.
        vector: The argument of the map.
        *fixed: The arrays on which the map depends.
    """
    return _LINEAR_MAP.bind(vector, *fixed, forward=forward, transpose=transpose, result=result)


def jvp_of_some(
    function: Callable, primals: Sequence, tangents: Sequence, moving: Sequence[bool]
) -> tuple[Array, Array]:
    """Apply ``jax.jvp`` to the arguments that ``moving`` marks, and hold the others constant."""

    def moved(*arrays: Array) -> Array:
        rest = iter(arrays)
        return function(*(next(rest) if m else p for p, m in zip(primals, moving, strict=True)))

    return jax.jvp(moved, [*compress(primals, moving)], [*compress(tangents, moving)])


def _evaluate(*arguments: Array, forward: Callable, **_: Any) -> Array:
    return forward(*arguments)


def _shape(*_: Any, result: jax.ShapeDtypeStruct, **__: Any) -> Any:
    return jax.core.ShapedArray(result.shape, result.dtype)


def _transposed(cotangent: Array, _: Any, *fixed: Array, transpose: Callable, **__: Any) -> list:
    return [transpose(ad.instantiate_zeros(cotangent), *fixed), *[None] * len(fixed)]


def _differentiated(primals: Sequence, tangents: Sequence, forward: Callable, **_: Any) -> tuple:
    return jvp_of_some(forward, primals, tangents, [type(t) is not ad.Zero for t in tangents])


def _batched(
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    forward: Callable,
    transpose: Callable,
    result: jax.ShapeDtypeStruct,
) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    vector, *fixed = arguments
    if axes[0] is None:
        vector = jnp.broadcast_to(vector, (size, *vector.shape))
    else:
        vector = jnp.moveaxis(vector, axes[0], 0)
    mapped = (jax.vmap(function, (0, *axes[1:])) for function in (forward, transpose))
    result = jax.ShapeDtypeStruct((size, *result.shape), result.dtype)
    return linear_map(next(mapped), next(mapped), result, vector, *fixed), 0


_LINEAR_MAP.def_impl(_evaluate)
_LINEAR_MAP.def_abstract_eval(_shape)
mlir.register_lowering(_LINEAR_MAP, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_LINEAR_MAP] = _differentiated
ad.primitive_transposes[_LINEAR_MAP] = _transposed
batching.primitive_batchers[_LINEAR_MAP] = _batched
