"""Average the estimates that several circuits give of the same rows of a table."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from pl_wirecut.support.arrays import Array, constant_like


def pool(results: Sequence[Array], rows: Sequence[np.ndarray], weights: ArrayLike) -> Array:
    """The weighted mean of each row. Result i holds the rows ``rows[i]``; all rows occur.

    The weights are fixed before the results are seen, so the means stay unbiased.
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
    shares[targets[order], slots] = np.repeat(weights, [len(r) for r in rows])[order]
    shares /= shares.sum(axis=1, keepdims=True)
    return (constant_like(shares[:, None, :], estimates) @ estimates[sources])[:, 0]


def pair_axes(values: Array, firsts: Sequence[int], seconds: Sequence[int]) -> Array:
    """Turn axes (row, *firsts, *seconds) into a row axis and one axis for each pair."""
    n = len(firsts)
    values = qml.math.reshape(values, (-1, *firsts, *seconds))
    if n > 1:
        values = qml.math.transpose(values, [0, *(i + j for i in range(1, n + 1) for j in (0, n))])
    return qml.math.reshape(values, (-1, *(a * b for a, b in zip(firsts, seconds, strict=True))))
