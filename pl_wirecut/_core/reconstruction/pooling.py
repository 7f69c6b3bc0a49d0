"""Average repeated estimates of a table's entries, and arrange them into the table's axes."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from pl_wirecut._core.arrays import Array, constant_like


def pool(
    results: Sequence[Array], rows: Sequence[np.ndarray], weights: Iterable[ArrayLike]
) -> Array:
    """Take the weighted mean of all the estimates of each row.

    Args:
        results: Result i holds estimates of the rows ``rows[i]``, row after row. Every row has the
            same length, ``width``.
        rows: The row indices of each result. Every row from 0 up must occur somewhere.
        weights: For each result, one weight, or one for each of its rows. They must be fixed before
            the results are seen, so that the means stay unbiased.

    Returns:
        The means, shape ``(rows, width)``.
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
    """Merge axis i of ``firsts`` with axis i of ``seconds``, such as settings with outcomes.

    Args:
        values: Any array that reshapes to ``(rows, *firsts, *seconds, *batch)``.
        firsts: The lengths of the first group of axes.
        seconds: The lengths of the second group, which vary fastest in the merged axes.
        batch: ``(items,)`` if there is a batch axis.

    Returns:
        Shape ``(rows, firsts[0] * seconds[0], firsts[1] * seconds[1], ..., *batch)``.
    """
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
    """In some rows, replace each vector v along an axis by (v · weights) × entries.

    This pools the settings of a cut for the rows that have the cut outside their light cone.

    Args:
        values: Shape ``(rows, ...)``, with length n along ``axis``.
        axis: The axis to pool, from 1 up.
        rows: A mask of the rows to change, shape ``(rows,)``.
        weights: Shape ``(n,)``.
        entries: Shape ``(n,)``.

    Returns:
        An array of the same shape as ``values``.
    """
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
    """Overwrite some rows of a table with the same entries, in every item of a batch.

    Args:
        values: Shape ``(rows, *link axes)``, perhaps with a last axis for a batch.
        rows: A mask of the rows to overwrite, shape ``(rows,)``.
        entries: The new row, flattened over the link axes.

    Returns:
        An array of the same shape as ``values``.
    """
    if not rows.any():
        return values
    grid = qml.math.reshape(values, (len(rows), len(entries), -1))
    marked = rows.astype(float)[:, None, None]
    grid = grid * constant_like(1 - marked, grid) + constant_like(marked * entries[:, None], grid)
    return qml.math.reshape(grid, tuple(values.shape))
