"""Sample bitstrings from the fragments' tables, without building their joint distribution.

The fragments are sampled one after another. Let L be the contraction of the tables already sampled,
at their drawn outcomes, and R that of the remaining tables, summed over their outcomes. The
probability that the next fragment's bits begin with x is then proportional to

    L · (Σ table[outcomes that begin with x]) · R

Each bit is drawn given all those before it. An estimated probability outside [0, 1] is clipped.

A *border* is the set of axes that the tables already sampled share with the remaining ones.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.reconstruction.contraction import Axes, Table, contract

ENTRIES_AT_ONCE = 2**20
FIRST = np.zeros(1, dtype=int)


def draw_outcomes(tables: Sequence[Table], count: int, rng: np.random.Generator) -> np.ndarray:
    """Sample an outcome of every fragment, jointly.

    Args:
        tables: NumPy tables with a row for each outcome, and with their kernels already applied.
            The number of rows is a power of 2.
        count: The number of samples.
        rng: The source of randomness.

    Returns:
        The row drawn from each table, shape ``(tables, count)``.

    Raises:
        CutError: If the estimated total probability is not positive.
    """
    order, borders = _table_order(tables)
    ahead = _prefix_sums([tables[i] for i in order], borders)
    at_once = max(1, ENTRIES_AT_ONCE // max(table.values[0].size for table in tables))
    outcomes = np.empty((len(tables), count), dtype=np.int32)
    for start in range(0, count, at_once):
        own = outcomes[:, start : start + at_once]
        samples = np.arange(own.shape[1])
        so_far = Table(np.ones(len(samples)), samples, ())
        for i, sums, border in zip(order, ahead, borders[1:], strict=True):
            own[i], totals = _draw_bits(so_far.values.reshape(len(samples), -1), sums, rng)
            values = contract([so_far, replace(tables[i], rows=own[i])], border)
            so_far = Table(values / totals.reshape(-1, *[1] * len(border)), samples, border)
    return outcomes


def _table_order(tables: Sequence[Table]) -> tuple[list[int], list[Axes]]:
    """Order the tables greedily to keep the borders small.

    Returns:
        The order; and the border before each table, followed by the empty one after the last.
    """
    sizes = {a: n for t in tables for a, n in zip(t.links, t.values.shape[1:], strict=True)}
    holders = Counter(axis for table in tables for axis in table.links)
    waiting, order, borders = list(range(len(tables))), [], list[Axes]([()])

    def border_after(i: int) -> Axes:
        axes = dict.fromkeys(borders[-1] + tables[i].links)
        return tuple(axis for axis in axes if holders[axis] > (axis in tables[i].links))

    while waiting:
        order.append(min(waiting, key=lambda i: prod(sizes[a] for a in border_after(i))))
        waiting.remove(order[-1])
        borders.append(border_after(order[-1]))
        holders.subtract(tables[order[-1]].links)
    return order, borders


def _prefix_sums(tables: Sequence[Table], borders: Sequence[Axes]) -> list[list[np.ndarray]]:
    """Contract each table with R, and sum it over the outcomes that share a prefix x.

    Returns:
        For each table and each length n of x, from 0 up, an array of shape ``(2**n, entries of the
        border before the table)``.
    """
    remaining, found = Table(np.ones(1), FIRST, ()), []
    for table, border in zip(tables[::-1], borders[-2::-1], strict=True):
        rows = np.arange(len(table.values))
        values = contract([replace(table, rows=rows), replace(remaining, rows=0 * rows)], border)
        found.append(list(_partial_sums(values.reshape(len(rows), -1)))[::-1])
        remaining = Table(values.sum(axis=0, keepdims=True), FIRST, border)
    return found[::-1]


def _partial_sums(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ``values``, and then its sums over the last bit, the last two bits, and so on."""
    yield values
    while len(values) > 1:
        yield (values := values[::2] + values[1::2])


def _draw_bits(
    so_far: np.ndarray, sums: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw one fragment's outcome for each sample, bit by bit.

    Args:
        so_far: L for each sample, shape ``(samples, border entries)``.
        sums: The fragment's list from ``_prefix_sums``.
        rng: The source of randomness.

    Returns:
        The outcomes and their unnormalised probabilities, each of shape ``(samples,)``. These stay
        positive, as a bit of zero or negative probability is never drawn.
    """
    outcomes, weights = np.zeros(len(so_far), dtype=np.int32), so_far @ sums[0][0]
    if not (weights > 0).all():
        raise CutError("No outcome has a positive estimate to sample from. Use more shots.")
    for longer in sums[1:]:
        of_one = np.einsum("sc,sc->s", so_far, longer[2 * outcomes + 1])
        bits = rng.random(len(weights)) * weights < of_one
        outcomes, weights = 2 * outcomes + bits, np.where(bits, of_one, weights - of_one)
    return outcomes, weights
