"""The variance of a contraction of noisy tables, from copies of them with fresh noise added.

Take the tables in the order in which they ran. Table f adds the variance of

    contract(earlier tables, noise of f, true later tables).

The later ones are known only with noise ε of their own, which would inflate that square. So one
factor of it takes them with a further +ε' and the other with −ε': E[(T + ε')(T − ε')] = true².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from pl_wirecut._core.reconstruction.contraction import BATCH, Table, contract
from pl_wirecut._core.reconstruction.counts import CountedResult

FEWEST_COPIES, MOST_COPIES = 24, 512
MOST_PRODUCTS = 2**25
"""About how many numbers the copies may cost, unless they are the fewest."""


@dataclass(frozen=True)
class ValuesWithNoise:
    """The terms' values, and deviations of them as [term, copy].

    Attributes:
        last: Those of the last table. ``plus`` and ``minus`` are the two factors for the others.
        freedom: The degrees of freedom of a variance.
    """

    means: np.ndarray
    last: np.ndarray
    plus: np.ndarray
    minus: np.ndarray
    freedom: float

    def variance(self, slopes: np.ndarray) -> float:
        """The variance of ``slopes @ means``."""
        used = np.flatnonzero(slopes)
        last, plus, minus = (slopes[used] @ x[used] for x in (self.last, self.plus, self.minus))
        return float(np.mean(last**2) + max(np.mean(plus * minus), 0.0))


def count_copies(products: int) -> int:
    """How many copies to make, if each costs so many numbers."""
    return int(np.clip(MOST_PRODUCTS // max(products, 1), FEWEST_COPIES, MOST_COPIES))


def with_copies(counted: CountedResult, copies: int, rng: np.random.Generator) -> np.ndarray:
    """A circuit's means as [number, item]: first as they are, then with noise like their own."""
    blocks = []
    for part, ([(indices, values, _)], counts) in counted.parts:
        outcomes = np.broadcast_to(np.arange(len(counts)), indices.shape)
        places, shots = (indices.ravel(), outcomes.ravel()), counts.sum()
        effects = coo_array((values.ravel(), places), (part.size, len(counts)))
        changes = np.sqrt(counts)[:, None] * rng.standard_normal((len(counts), copies))
        # A lone shot has no spread to show, so its own square stands in.
        if shots > 1:
            changes -= counts[:, None] * changes.sum(axis=0) / shots
        blocks.append(effects @ changes / np.sqrt(shots * max(shots - 1, 1)))
    noise = np.concatenate(blocks)
    for key, drift in counted.drifts.items():  # the same draws in all that share a calibration
        noise += np.outer(drift, np.random.default_rng(key).standard_normal(copies))
    return counted.means[:, None] + np.pad(noise, ((0, 0), (1, 0)))


def as_measured(table: Table) -> Table:
    """A table without its copies, if it has any."""
    if BATCH not in table.links:
        return table
    return replace(table, values=table.values[..., 0], links=table.links[:-1])


def propagate_noise(
    tables: Sequence[Table], complete: Sequence[Table], freedom: float = np.inf
) -> ValuesWithNoise:
    """The spread of the contraction of tables with copies.

    Args:
        later: Each table as the earlier ones should see it: right in every cell.
        freedom: The degrees of freedom that their noise leaves.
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
    """T ± ε', where ε' is another copy's noise than the one that this table itself adds."""
    if BATCH not in table.links:
        return table
    return replace(table, values=table.values[..., :1] + sign * np.roll(_noise(table), 1, axis=-1))
