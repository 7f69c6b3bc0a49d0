"""The static protocol's subexperiments when cut gates have too many settings to run them all.

A *draw* is one QPD term of every cut gate. The likely draws are listed, with their probability as
their *mass*, and the remaining mass is shared among a few random ones (see ``qpd_sampling``). Every
fragment runs the settings of the same draws, which become one axis of all the tables:

    value = Σ_draws mass × Π_gates (coefficient / p) × Π_fragments table[draw],

where p is the probability of the gate's QPD term. For each observable, a gate outside its light
cone has a factor of mean 1 in place of coefficient / p, and draws that differ only in such gates
pool their shots. Cut wires keep all their settings.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from pl_wirecut._core.arrays import Array, kron
from pl_wirecut._core.measurements.product_observables import Subobservables, num_terms
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.shot_allocation import apportion, group_errors
from pl_wirecut._core.protocols.static.qpd_sampling import QPDSample, draw
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import sides_of
from pl_wirecut._core.protocols.tomography.joining import join
from pl_wirecut._core.protocols.tomography.tables import (
    Tomography,
    batch_of,
    count_circuits,
    kernels_of,
)
from pl_wirecut._core.qpd.base import QPD, Side
from pl_wirecut._core.reconstruction.contraction import BATCH, Table
from pl_wirecut._core.reconstruction.pooling import pair_axes, pool_axis

DRAWS = "draws"
"""The name of the table axis that runs over the draws."""

MOST_STARVED = 0.2
"""The largest fraction of the shots to spend on topping up unlikely settings to one shot each."""

SHOTS_PER_DRAW = 4
"""The mean shots per circuit to plan for. Fewer would mean more circuits, for no smaller error."""


def must_draw(task: Task, cuts: Sequence[QPD]) -> bool:
    """Return whether to sample the cut gates' settings, which needs cut gates and shots.

    They are sampled if running them all takes more circuits than the shots or ``max_circuits``, or
    spends over ``MOST_STARVED`` of the shots on topping up unlikely settings.
    """
    if not (task.shots and task.partition.gate_links):
        return False
    fragments = task.partition.fragments
    circuits = sum(count_circuits(task, f, cuts) for f in fragments)
    if circuits > min(task.shots, task.options.max_circuits):
        return True
    if circuits <= MOST_STARVED * task.shots:
        return False
    sides = [sides_of(f, cuts) for f in fragments]
    needs = np.concatenate(
        [
            kron([group_errors(task, f, sides[f.index]), *(s.shares for s in sides[f.index])])
            for f in fragments
        ]
    )
    return np.clip(1 / task.shots - needs / needs.sum(), 0, None).sum() > MOST_STARVED


def count_drawn_circuits(task: Task, cuts: Sequence[QPD], draws: int) -> int:
    """Count the most circuits that a number of draws can need.

    The circuits of a fragment without a cut gate run only once.
    """
    return sum(
        len(subobservables.commuting_groups)
        * prod(map(len, _kept_sides(f, cuts)))
        * (draws if f.gate_links else 1)
        for f, subobservables in zip(
            task.partition.fragments, task.terms.subobservables, strict=True
        )
    )


def most_draws(task: Task, cuts: Sequence[QPD]) -> int:
    """Return the number of draws that the shots and ``max_circuits`` allow, at least 1."""
    circuits = min((task.shots or 0) // SHOTS_PER_DRAW, int(task.options.max_circuits))
    fixed, first = (count_drawn_circuits(task, cuts, draws) for draws in (0, 1))
    return max(1, (circuits - fixed) // (first - fixed))


class SampledSettings:
    """The subexperiments of every fragment for one random set of draws, with their shots.

    Args:
        task: The task.
        cuts: The QPDs of all its links.
        draws: By default, as many are drawn as the shots and ``max_circuits`` allow.

    Attributes:
        draws: The sampled combinations of QPD terms.
        settings: For each fragment, the distinct settings of its cut gates that occur, shape
            ``(distinct, the fragment's cut gates)``.
        places: For each fragment, each draw's row in ``settings``, shape ``(draws,)``.
        tomographies: The subexperiments of each fragment.
    """

    def __init__(self, task: Task, cuts: Sequence[QPD], draws: QPDSample | None = None) -> None:
        self.task, self.cuts, fragments = task, cuts, task.partition.fragments
        probabilities = [cut.probabilities for cut in task.cut_gates(cuts)]
        self.draws = draws or draw(probabilities, most_draws(task, cuts), task.options.rng)
        self.settings, self.places = zip(*map(self._distinct_settings, fragments), strict=True)
        needs = list(map(self._relative_shots, fragments))
        shots = apportion(task.shots or 0, np.concatenate(needs))
        self._shots = np.split(shots, np.cumsum(list(map(len, needs)))[:-1])
        self.tomographies = [
            Tomography(task, f, cuts, subobservables, sides_of(f, cuts), share, self._choices(f))
            for f, subobservables, share in zip(
                fragments, task.terms.subobservables, self._shots, strict=True
            )
        ]

    @property
    def num_entries(self) -> int:
        """An upper bound on the total size of one row of every fragment's table."""
        kept = (_kept_sides(f, self.cuts) for f in self.task.partition.fragments)
        return len(self.draws.masses) * sum(prod(side.num_entries for side in own) for own in kept)

    def thinned(self, most: int) -> tuple["SampledSettings", np.ndarray]:
        """Return the subexperiments for about ``most`` of the draws, and the indices of those."""
        kept, draws = self.draws.thinned(most, self.task.options.rng)
        thinner = SampledSettings(self.task, self.cuts, draws)
        pairs = zip(thinner.tomographies, self.tomographies, strict=True)
        thinner.tomographies = [replace(new, endings=old.endings) for new, old in pairs]
        return thinner, kept

    def table(self, index: int, results: Sequence[Array]) -> Table:
        """Build the table of the fragment with this index, from its subexperiments' results.

        Its shape is ``(rows, draws, *entries of each wire cut)``, perhaps with a last axis for a
        batch. A fragment without a cut gate has no axis of draws.
        """
        tomography, count = self.tomographies[index], len(self.settings[index])
        fragment, subobservables = tomography.fragment, tomography.subobservables
        kept = _kept_sides(fragment, self.cuts)
        outcomes = [2 ** len(side.outcomes) for side in kept]
        settings, batch = [count, *map(len, kept)], batch_of(results)
        values = pair_axes(tomography.means(results), settings, [1, *outcomes], batch)
        for axis, side in enumerate(kept, start=2):
            values = pool_axis(
                values,
                axis,
                subobservables.rows_unaffected_by(side.link),
                side.pooling,
                side.neutral,
            )
        shots = (
            self._shots[index]
            .reshape(len(subobservables.commuting_groups), count, -1)
            .sum(axis=(0, 2))
        )
        axes = (*(side.axis for side in kept), *[BATCH] * len(batch))
        if fragment.gate_links:
            values = self._pooled(fragment, subobservables, values, shots)[:, self.places[index]]
            axes = (DRAWS, *axes)
        else:
            values = values[:, 0]
        kernels = tuple(k for k in kernels_of(fragment, self.cuts) if k.axis in axes)
        return Table(values, subobservables.rows, axes, kernels)

    def join(self, tables: Sequence[Table], cuts: Sequence[QPD]) -> Array:
        """Contract the tables, with the cut gates' coefficients taken from ``cuts``."""
        return join(self.task, [*tables, self.weights(cuts)])

    def weights(self, cuts: Sequence[QPD]) -> Table:
        """Build the table of mass × Π_gates (coefficient / p), with an axis for the draws.

        It has a row for each distinct set of cut gates in an observable's light cone. The gates
        outside that set have the factor of mean 1 from ``GateQPD.factors``.
        """
        task, gates = self.task, self.task.cut_gates(cuts)
        inside = task.terms.cones[[cut.link.index for cut in gates]]
        cones, of_observable = np.unique(inside, axis=1, return_inverse=True)
        weights = np.tile(self.draws.masses, (cones.shape[1], 1))
        for cut, terms, holds in zip(gates, self.draws.terms.T, cones, strict=True):
            within, without = cut.factors()
            weights *= np.where(holds[:, None], within[terms], without[terms])
        rows = np.repeat(of_observable.ravel(), list(map(num_terms, task.observables)))
        return Table(weights, rows, (DRAWS,))

    def _distinct_settings(self, fragment: Fragment) -> tuple[np.ndarray, np.ndarray]:
        """Return a fragment's ``settings`` and ``places``."""
        columns = [
            cut.entry_blocks(fragment.index)[terms]
            for cut, terms in zip(self.task.cut_gates(self.cuts), self.draws.terms.T, strict=True)
            if fragment.index in cut.sides
        ]
        return _distinct(np.array(columns, dtype=int).reshape(-1, len(self.draws.masses)).T)

    def _relative_shots(self, fragment: Fragment) -> np.ndarray:
        """Return the relative shots of a fragment's circuits, flattened.

        The order is [commuting group, distinct gate settings, setting of each wire cut].
        """
        groups = group_errors(self.task, fragment, sides_of(fragment, self.cuts))
        masses = np.bincount(self.places[fragment.index], self.draws.masses)
        return kron([groups, masses, *(side.shares for side in _kept_sides(fragment, self.cuts))])

    def _choices(self, fragment: Fragment) -> np.ndarray:
        """Combine each drawn setting of the cut gates with every setting of the cut wires.

        The shape is ``(choices, sides)``, with the sides in the order of the fragment's links.
        """
        gates, before = self.settings[fragment.index], len(fragment.incoming)
        grid = np.indices([len(gates), *map(len, _kept_sides(fragment, self.cuts))])
        drawn, *wires = grid.reshape(len(grid), -1)
        return np.column_stack([*wires[:before], gates[drawn], *wires[before:]])

    def _pooled(
        self,
        fragment: Fragment,
        subobservables: Subobservables,
        values: np.ndarray,
        shots: np.ndarray,
    ) -> np.ndarray:
        """Average each row over the settings that agree on all the cut gates in its light cone.

        ``values`` has shape ``(rows, distinct settings, ...)``, as has the result. The average is
        weighted by ``shots``, of shape ``(distinct settings,)``.
        """
        settings, flat = self.settings[fragment.index], values.reshape(*values.shape[:2], -1)
        sides = [self.cuts[link.index].sides[fragment.index] for link in fragment.gate_links]
        pooled = flat.copy()
        for links_outside in set(subobservables.links_outside):
            members = tuple(
                i for i, links in enumerate(subobservables.links_outside) if links == links_outside
            )
            rows, weights = subobservables.rows_of(members), shots.astype(float)
            for side, column in zip(sides, settings.T, strict=True):
                if side.link in links_outside:
                    weights *= ~np.broadcast_to(side.disturbs, len(side))[column]
            _, classes = _distinct(settings[:, [side.link not in links_outside for side in sides]])
            shares = weights / np.bincount(classes, weights).clip(min=1)[classes]
            sums = np.zeros((classes.max() + 1, len(rows), flat.shape[2]))
            np.add.at(sums, classes, (flat[rows] * shares[:, None]).swapaxes(0, 1))
            pooled[rows] = sums[classes].swapaxes(0, 1)
        return pooled.reshape(values.shape)


def with_draws(table: Table, kept: np.ndarray | None) -> Table:
    """Return a fragment's table for some of its draws, by their indices; ``None`` keeps all."""
    if kept is None or DRAWS not in table.links:
        return table
    return replace(table, values=table.values[:, kept])


def _kept_sides(fragment: Fragment, cuts: Sequence[QPD]) -> list[Side]:
    """Return a fragment's sides of wire cuts, which keep all their settings."""
    return [
        cuts[link.index].sides[fragment.index] for link in fragment.incoming + fragment.outgoing
    ]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of a matrix, and each row's index among them.

    The matrix may have no columns.
    """
    numbers = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        numbers = np.unique(numbers * (column.max() + 1) + column, return_inverse=True)[1]
    return rows[np.unique(numbers, return_index=True)[1]], numbers
