"""Allocate shots to circuits by their expected contributions to the variance.

A sum of variances v_i / n_i is least when the shots n_i are proportional to √v_i. The v_i here
follow from the plan alone, so the allocation is the same in every call and under ``jax.jit``.
"""

from collections.abc import Sequence

import numpy as np

from pl_wirecut._core.measurements.product_observables import CommutingGroup, Subobservables
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.base import Side


def apportion(total: int, weights: np.ndarray, least: int | np.ndarray = 1) -> np.ndarray:
    """Divide an integer total in proportion to some weights, with a minimum for each.

    Args:
        total: The number to divide. It must be at least the sum of the minimums.
        weights: Non-negative, of any shape. If all are 0, they count as equal.
        least: The minimums, which broadcast to that shape.

    Returns:
        Integers in the shape of ``weights``, which sum to ``total``.
    """
    shape = np.shape(weights)
    floors = np.broadcast_to(least, shape).ravel()
    weights = np.ravel(weights) + 1e-9 * (np.max(weights) or 1.0)
    free = np.ones(len(weights), dtype=bool)
    while True:
        shares = np.where(
            free, weights * (total - floors[~free].sum()) / weights[free].sum(), floors
        )
        short = shares < floors - 1e-9
        if not short.any():
            break
        free &= ~short
    counts = np.floor(shares + 1e-9).astype(int)
    counts[np.argsort(counts - shares, kind="stable")[: total - counts.sum()]] += 1
    return counts.reshape(shape)


def shot_variances(task: Task, fragment: Fragment, sides: Sequence[Side]) -> np.ndarray:
    """Estimate the single-shot variance that a fragment adds to each weighted observable.

    Args:
        task: The task.
        fragment: The fragment.
        sides: The fragment's sides of cuts among whose settings the shots are divided.

    Returns:
        Shape ``(observables,)``, with 0 for those that the fragment cannot affect.
    """
    variances = task.weights**2 * task.terms.depends_on[fragment.index]
    for side in sides:
        variances = variances * np.where(task.terms.cones[side.link], side.variance_factor, 1)
    return variances


def group_errors(task: Task, fragment: Fragment, sides: Sequence[Side]) -> np.ndarray:
    """Estimate the single-shot standard error of each of a fragment's commuting groups.

    The arguments are those of ``shot_variances``, and the shape is ``(groups,)``.
    """
    return group_weights(
        task.terms.subobservables[fragment.index], shot_variances(task, fragment, sides)
    )


def group_shares(subobservables: Subobservables, groups: Sequence[CommutingGroup]) -> np.ndarray:
    """Split each observable's variance evenly among the commuting groups that measure it.

    Returns:
        Fractions of shape ``(groups, observables)``, in which each column sums to 1.
    """
    reads = np.zeros((len(groups), len(subobservables.distinct)))
    for row, group in zip(reads, groups, strict=True):
        row[list(group.members)] = 1
    return (reads / reads.sum(axis=0))[:, subobservables.of_observable]


def group_weights(subobservables: Subobservables, variances: np.ndarray) -> np.ndarray:
    """Return the square root of the variance that falls to each commuting group.

    ``variances`` has shape ``(observables,)``, and the result has shape ``(groups,)``.
    """
    return np.sqrt(group_shares(subobservables, subobservables.commuting_groups) @ variances)
