"""Estimate the variance of a contraction of noisy tables, from resampled copies of them.

A *copy* of a table is the measured table plus fresh Gaussian noise with the covariance of its shot
noise. A table with copies has a last axis ``BATCH``: the measured table, then the copies.

Take the tables in the order in which they ran. Table f adds the variance of

    contract(earlier tables as measured, noise of f, true later tables).

A later table T is known only with noise ε of its own, which would inflate that square. So one
factor of the square uses T + ε' and the other T − ε', for fresh noise ε' distributed as ε. Then
E[(T + ε')(T − ε')] is the square of the true table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from pl_wirecut._core.reconstruction.contraction import BATCH, Table, contract
from pl_wirecut._core.reconstruction.counts import CountedResult

FEWEST_COPIES, MOST_COPIES = 24, 512
MOST_PRODUCTS = 2**25
"""A rough limit on the arithmetic for all the copies. ``FEWEST_COPIES`` overrides it."""


@dataclass(frozen=True)
class ValuesWithNoise:
    """The terms' estimated values, with samples of their noise from which to find variances.

    Attributes:
        means: The values, shape ``(terms,)``.
        last: The deviations due to the last noisy table, shape ``(terms, copies)``.
        plus: The summed deviations due to the other tables, with +ε' on the tables after each.
            Shape ``(terms, copies)``.
        minus: The same, with −ε'.
        freedom: The degrees of freedom of the variance estimate.
    """

    means: np.ndarray
    last: np.ndarray
    plus: np.ndarray
    minus: np.ndarray
    freedom: float

    def variance(self, slopes: np.ndarray) -> float:
        """Estimate the variance of ``slopes @ means``, for ``slopes`` of shape ``(terms,)``."""
        used = np.flatnonzero(slopes)
        last, plus, minus = (slopes[used] @ x[used] for x in (self.last, self.plus, self.minus))
        return float(np.mean(last**2) + max(np.mean(plus * minus), 0.0))


def count_copies(products: int) -> int:
    """Choose the number of copies, given that each takes ``products`` multiplications."""
    return int(np.clip(MOST_PRODUCTS // max(products, 1), FEWEST_COPIES, MOST_COPIES))


def with_copies(counted: CountedResult, copies: int, rng: np.random.Generator) -> np.ndarray:
    """Resample a circuit's means, with its shot noise and the error of its readout calibration.

    Returns:
        Shape ``(size, 1 + copies)``: the measured means, and then the noisy copies.
    """
    blocks = []
    for part, ([(indices, values, _)], counts) in counted.parts:
        outcomes = np.broadcast_to(np.arange(len(counts)), indices.shape)
        places, shots = (indices.ravel(), outcomes.ravel()), counts.sum()
        effects = coo_array((values.ravel(), places), (part.size, len(counts)))
        changes = np.sqrt(counts)[:, None] * rng.standard_normal((len(counts), copies))
        # A single shot has no sample variance, so it is not centred and its square stands in.
        if shots > 1:
            changes -= counts[:, None] * changes.sum(axis=0) / shots
        blocks.append(effects @ changes / np.sqrt(shots * max(shots - 1, 1)))
    noise = np.concatenate(blocks)
    for key, drift in counted.drifts.items():  # circuits that share a rate share its noise
        noise += np.outer(drift, np.random.default_rng(key).standard_normal(copies))
    return counted.means[:, None] + np.pad(noise, ((0, 0), (1, 0)))


def as_measured(table: Table) -> Table:
    """Return a table without its axis of copies, if it has one."""
    if BATCH not in table.links:
        return table
    return replace(table, values=table.values[..., 0], links=table.links[:-1])


def propagate_noise(
    tables: Sequence[Table], complete: Sequence[Table], freedom: float = np.inf
) -> ValuesWithNoise:
    """Contract tables that have noisy copies, and propagate their noise to the terms.

    Args:
        tables: The tables in the order in which they ran. Those without copies count as exact.
        complete: For each table, the version to contract with the noise of earlier tables. Every
            entry must be unbiased on its own, which is not so where the adaptive protocol has run a
            cut in one eigenbasis.
        freedom: The degrees of freedom that the variance estimate would have with endless copies,
            as limited by the data behind ``complete``.

    Returns:
        The contraction of the measured tables, with samples of its noise.
    """
    plain = list(map(as_measured, tables))
    means = contract(plain)
    noisy = [f for f, table in enumerate(tables) if BATCH in table.links]
    copies = max((tables[f].values.shape[-1] - 1 for f in noisy), default=1)
    sides = [[_moved(table, sign) for table in complete] for sign in (1, -1)]
    last, plus, minus = np.zeros((3, len(means), copies))
    for f in noisy:
        noise = replace(tables[f], values=_noise(tables[f]))
        if f == noisy[-1]:
            last = contract([*plain[:f], noise, *plain[f + 1 :]])
        else:
            plus += contract([*plain[:f], noise, *sides[0][f + 1 :]])
            minus += contract([*plain[:f], noise, *sides[1][f + 1 :]])
    return ValuesWithNoise(means, last, plus, minus, 1 / (1 / freedom + 1 / copies))


def _noise(table: Table) -> np.ndarray:
    return table.values[..., 1:] - table.values[..., :1]


def _moved(table: Table, sign: int) -> Table:
    """Return T ± ε', where ε' is the noise of a neighbouring copy, and so is independent."""
    if BATCH not in table.links:
        return table
    return replace(table, values=table.values[..., :1] + sign * np.roll(_noise(table), 1, axis=-1))
