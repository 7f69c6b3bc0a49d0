"""Average the estimates that several circuits give of the same rows of a table."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from pl_wirecut._core.arrays import Array, constant_like


def pool(
    results: Sequence[Array], rows: Sequence[np.ndarray], weights: Iterable[ArrayLike]
) -> Array:
    """The weighted mean of each row. Result i holds the rows ``rows[i]``; all rows occur.

    A result has one weight, or one for each of its rows. They are fixed before the results are
    seen, so the means stay unbiased.
    """
    targets = np.concatenate(rows)
    estimates = qml.math.reshape(qml.math.concatenate(list(results)), (len(targets), -1))
    order = np.argsort(targets, kind="stable")
    counts = np.bincount(targets)
    if counts.max() == 1:
        return estimates[order]
    slots = np.arange(len(targets)) - np.repeat(np.cumsum(counts) - counts, counts)
    sources = np.zeros((len(counts), counts.max()), dtype=int)
    shares = np.zeros(sources.shape)
    sources[targets[order], slots] = order
    by_row = [np.full(len(some), weight) for some, weight in zip(rows, weights, strict=True)]
    shares[targets[order], slots] = np.concatenate(by_row)[order]
    shares /= shares.sum(axis=1, keepdims=True)
    return (constant_like(shares[:, None, :], estimates) @ estimates[sources])[:, 0]


def pair_axes(
    values: Array, firsts: Sequence[int], seconds: Sequence[int], batch: tuple[int, ...] = ()
) -> Array:
    """Turn axes (row, *firsts, *seconds, *batch) into a row, one axis for each pair, and batch."""
    sizes = [*firsts, *seconds]
    order = [i + j for i in range(len(firsts)) for j in (0, len(firsts)) if sizes[i + j] > 1]
    if order != sorted(order):
        values = qml.math.reshape(values, (-1, *(sizes[i] for i in sorted(order)), prod(batch)))
        places = 1 + np.argsort(np.argsort(order))
        values = qml.math.transpose(values, [0, *places.tolist(), len(order) + 1])
    pairs = (a * b for a, b in zip(firsts, seconds, strict=True))
    return qml.math.reshape(values, (-1, *pairs, *batch))


def pool_axis(
    values: Array, axis: int, rows: np.ndarray, weights: np.ndarray, entries: np.ndarray
) -> Array:
    """In the rows marked, put (values · weights) × cells along an axis."""
    if not rows.any():
        return values
    grid = qml.math.reshape(values, (len(rows), prod(values.shape[1:axis]), len(entries), -1))
    means = constant_like(weights[None], grid) @ grid
    marked = rows.astype(float)[:, None, None, None]
    pooled = grid * constant_like(1 - marked, grid) + means * constant_like(
        marked * entries[:, None], grid
    )
    return qml.math.reshape(pooled, tuple(values.shape))


def set_rows(values: Array, rows: np.ndarray, entries: np.ndarray) -> Array:
    """Put the same cells in all the rows marked, and in every item of a batch."""
    if not rows.any():
        return values
    grid = qml.math.reshape(values, (len(rows), len(entries), -1))
    marked = rows.astype(float)[:, None, None]
    grid = grid * constant_like(1 - marked, grid) + constant_like(marked * entries[:, None], grid)
    return qml.math.reshape(grid, tuple(values.shape))
