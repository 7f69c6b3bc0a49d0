"""Sharing out shots by each circuit's expected part in the variance.

A sum of variances v_i / n_i is least when n_i goes as the root of v_i. The v_i here follow from
the plan alone, so the shares are the same in every call and under ``jax.jit``.
"""

from collections.abc import Sequence

import numpy as np

from pl_wirecut._core.measurements.product_observables import CommutingGroup, Subobservables
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.base import Side


def apportion(total: int, weights: np.ndarray, least: int | np.ndarray = 1) -> np.ndarray:
    """Integers that sum to ``total``, in proportion to the weights, none under ``least``."""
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
    """For each word, the variance that one shot of a fragment adds, through some of its sides."""
    variances = task.weights**2 * task.terms.depends_on[fragment.index]
    for side in sides:
        variances = variances * np.where(task.terms.cones[side.link], side.variance_factor, 1)
    return variances


def group_errors(task: Task, fragment: Fragment, sides: Sequence[Side]) -> np.ndarray:
    """The standard error that one shot leaves in each of a fragment's groups."""
    return group_weights(
        task.terms.subobservables[fragment.index], shot_variances(task, fragment, sides)
    )


def group_shares(subobservables: Subobservables, groups: Sequence[CommutingGroup]) -> np.ndarray:
    """Entry [group, word] is the part of a word's variance that falls to a group."""
    reads = np.zeros((len(groups), len(subobservables.distinct)))
    for row, group in zip(reads, groups, strict=True):
        row[list(group.members)] = 1
    return (reads / reads.sum(axis=0))[:, subobservables.of_observable]


def group_weights(subobservables: Subobservables, variances: np.ndarray) -> np.ndarray:
    """The root of the variance that falls to each of the pieces' groups."""
    return np.sqrt(group_shares(subobservables, subobservables.commuting_groups) @ variances)
