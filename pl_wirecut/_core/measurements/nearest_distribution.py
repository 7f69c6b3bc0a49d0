"""``nearest_distribution``: turn reconstructed probabilities into a true distribution."""

import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like
from pl_wirecut._core.errors import CutError


def nearest_distribution(probs: Array) -> Array:
    """Return the probability vector nearest to a reconstructed one, which may be negative in parts.

    This is the Euclidean projection onto the simplex: max(probs − t, 0), for the t that makes the
    sum 1. The result is never farther from the true distribution than ``probs`` is. But it is
    biased, and it has exact zeros, so add a small constant before taking its logarithm. It can be
    differentiated in JAX, Autograd and Torch, and works under ``jax.jit``.

    Args:
        probs: Real numbers of shape ``(..., outcomes)``. Each vector along the last axis is
            projected on its own.

    Returns:
        An array of the same shape and framework.

    Raises:
        CutError: If ``probs`` is complex, or has no outcome.

    >>> wc.nearest_distribution(np.array([0.75, 0.5, -0.25]))
    array([0.625, 0.375, 0.   ])
    """
    probs = _checked(probs)
    probs = probs - qml.math.max(qml.math.detach(probs), axis=-1)[..., None]  # keeps the precision
    # The entries that stay positive do not change with a small step, so they need no derivative.
    held = qml.math.detach(probs)
    is_kept = held > _threshold(held)
    kept = qml.math.cast_like(is_kept, held)
    excess = qml.math.sum(probs * kept, axis=-1, keepdims=True) - 1
    shifted = probs - excess / qml.math.sum(kept, axis=-1, keepdims=True)
    # Rounding may leave an entry at the threshold just under 0.
    return qml.math.where(qml.math.detach(shifted * kept) <= 0, 0 * kept, shifted)


def _threshold(probs: Array) -> Array:
    """Return t, of shape ``(..., 1)``: the most of (sum of the k largest − 1) / k over all k."""
    counts = constant_like(np.arange(1, probs.shape[-1] + 1, dtype=np.float32), probs)
    descending = -qml.math.sort(-probs)
    return qml.math.max((qml.math.cumsum(descending, -1) - 1) / counts, axis=-1)[..., None]


def _checked(probs: Array) -> Array:
    if isinstance(probs, list | tuple) and probs:
        probs = qml.math.stack(probs)
    if not qml.math.shape(probs) or not qml.math.shape(probs)[-1]:
        raise CutError(
            "nearest_distribution takes probabilities of shape (..., outcomes), as qml.probs "
            f"returns them, but got {probs!r}."
        )
    if "complex" in qml.math.get_dtype_name(probs):
        raise CutError("nearest_distribution takes real probabilities. Pass their real part.")
    return probs * 1.0
