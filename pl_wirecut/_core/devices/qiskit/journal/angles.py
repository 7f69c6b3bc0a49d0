"""Compare gate angles with those in a journal, allowing for rounding.

Another processor, or ``jax.jit``, may round the last digits differently. JAX and Torch compute in
single precision by default, and their angles often reach the device widened to double.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pennylane as qml

DOUBLE_TOLERANCE = 1e-10
SINGLE_TOLERANCE = 8 * float(np.finfo(np.float32).eps)
"""The tolerance of single-precision angles up to 1. Above that it grows in proportion."""

MOST_TOLERANCE = 1e-3
"""A larger difference would change results, however coarse the precision of a huge angle is."""

SINGLE_GRID = 2.0**-36
"""Every single-precision number above 2**-13 is a multiple of this."""

MOST_ON_GRID = 2.0**7
"""Past this size, the steps of double precision are too coarse to tell that grid by."""


def has_single_precision(parameters: Iterable[Any]) -> bool:
    """Return whether any of these arrays is of single precision, or was widened from it."""
    arrays = [np.ravel(qml.math.to_numpy(p)) for p in parameters]
    inexact = [array for array in arrays if array.dtype.kind in "fc"]
    if any(array.real.itemsize < 8 for array in inexact):
        return True
    values = np.concatenate([[], *inexact]).real
    # A round number, such as 0.5 or 100, fits any precision, and so shows nothing.
    return bool(((values == values.astype(np.float32)) & (values * 2**12 % 1 != 0)).any())


def are_close(new: np.ndarray, old: np.ndarray, is_single: bool) -> np.ndarray:
    """Return, for each pair of angles, whether they agree within their precision."""
    gap, size = abs(new - old), np.maximum(1, abs(old))
    # A parameter shift is added in double precision. Only the gap then shows single's steps.
    off_grid = abs(gap - SINGLE_GRID * np.round(gap / SINGLE_GRID))
    is_rounding = is_single | ((off_grid <= 2 * np.spacing(size)) & (size <= MOST_ON_GRID))
    is_near = gap <= np.minimum(SINGLE_TOLERANCE * size, MOST_TOLERANCE)
    return (gap <= DOUBLE_TOLERANCE) | (is_rounding & is_near)


def signature_of(parameters: Iterable[Any]) -> tuple[float, float]:
    """Reduce a circuit's parameters, in any order, to one number that tells them from others.

    Returns:
        The number, and the most by which rounding in single precision can change it.
    """
    values = np.concatenate([[], *map(np.ravel, parameters)]).astype(complex).view(float)
    values = values[np.isfinite(values)]
    slack = SINGLE_TOLERANCE * np.maximum(1, abs(values)).sum()
    return float(np.sin(values + 1).sum()), float(slack)
