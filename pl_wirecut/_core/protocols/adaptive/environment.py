"""Choose a fragment's bases and shot allocation from the tables that are already measured.

The *environment* of a fragment is the contraction of the other fragments' known tables. It gives
the *weight* of each entry of the fragment's table in each observable. The weights determine the
eigenbases at its cuts, and the variance that each of its subexperiments contributes. A *pilot* is a
first run of a fragment on a few of its shots, whose table gives its neighbours provisional weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod

import networkx as nx
import numpy as np

from pl_wirecut._core.arrays import kron
from pl_wirecut._core.measurements.product_observables import num_terms
from pl_wirecut._core.planning.observable_terms import ObservableTerms
from pl_wirecut._core.planning.partition import Fragment, Partition
from pl_wirecut._core.protocols.adaptive.bases import CutBasis, absent, along, eigenbasis
from pl_wirecut._core.protocols.adaptive.observable_groups import ObservableGroup, neighbours
from pl_wirecut._core.protocols.shot_allocation import group_shares
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import sides_of
from pl_wirecut._core.protocols.tomography.tables import kernels_of
from pl_wirecut._core.qpd.base import Side
from pl_wirecut._core.reconstruction.contraction import Table, contract
from pl_wirecut._core.reconstruction.pooling import pool_axis
from pl_wirecut._core.reconstruction.variance_propagation import as_measured

TERMS_CONSULTED = 16
"""The most terms of one observable whose weights are computed. A distribution may have more."""

MOST_WEIGHTS = 2**23
"""The most weights to compute on several axes. Past it, shots follow the structure alone.

Weights on a single axis, which an eigenbasis needs, are always computed.
"""

PRIOR_SHARE = 0.2
"""The fraction of the shots allocated by the structure alone, when weights come from a pilot."""


@dataclass(frozen=True)
class _Weights:
    """The weights that one connected set of known tables gives a fragment's entries.

    Attributes:
        sides: The indices of the fragment's sides that the set touches.
        values: Shape ``(observables, terms consulted, *entries of each side, rest)``. The
            observables are those that the fragment can affect. The last axis merges the set's other
            open axes, such as those to fragments not yet measured.
    """

    sides: tuple[int, ...]
    values: np.ndarray


class Environment:
    """A fragment, with the tables of other fragments that are known when it runs.

    Args:
        task: The task.
        fragment: The fragment that is about to run.
        known: The known tables, by fragment index.
        provisional: The fragments whose tables come from a pilot round, and will be measured again.
    """

    def __init__(
        self,
        task: Task,
        fragment: Fragment,
        known: Mapping[int, Table],
        provisional: frozenset[int] = frozenset(),
    ) -> None:
        self.task, self.fragment, self.cuts = task, fragment, task.decompositions()
        self.sides = sides_of(fragment, self.cuts)
        self._observables = np.flatnonzero(task.terms.depends_on[fragment.index])
        self._known = {f: as_measured(table) for f, table in known.items()}
        self._bases: dict[tuple[int, int], CutBasis] = {}
        parts = _connected(task.partition, fragment.index, frozenset(known))
        found = ((self._weights_from(part), bool(part & provisional)) for part in parts)
        self._weights = [(weights, is_provisional) for weights, is_provisional in found if weights]

    def bases(self, group: ObservableGroup) -> list[CutBasis]:
        """Return the settings to run at each of the fragment's sides, for an observable group."""
        return [
            self._eigenbasis(number, group.eigenbases[side.link])
            if side.link in group.eigenbases
            else (CutBasis(side) if side.link in group.whole else absent(side))
            for number, side in enumerate(self.sides)
        ]

    def shot_errors(self, group: ObservableGroup, variances: np.ndarray) -> np.ndarray:
        """Estimate the single-shot standard error of each subexperiment of an observable group.

        It is √Σ_observables variance × weight². A side with no known neighbour takes default
        weights, from its QPD.

        Args:
            group: The observable group.
            variances: The variance of each of the task's observables at a weight of 1, shape
                ``(observables,)``.

        Returns:
            Shape ``(commuting groups, combinations of settings)``.
        """
        bases, observables = self.bases(group), group.observables
        factors: dict[tuple[int, ...], np.ndarray] = {
            (i,): self._usual(basis.side, observables) for i, basis in enumerate(bases)
        }
        for weights, is_provisional in self._weights:
            squares = self._squares(weights, group, bases)
            usual = _outer({(i,): factors.pop((i,)) for i in weights.sides})
            if is_provisional or weights.values.shape[-1] > 1 or weights.values.shape[1] > 1:
                squares = _rescaled(squares, usual, PRIOR_SHARE * is_provisional)
            factors[weights.sides] = squares
        by_group = (
            group_shares(group.subobservables, group.subobservables.commuting_groups)
            * variances[observables]
        )
        every_choice = _outer(factors) if factors else np.ones(len(observables))
        return np.sqrt(by_group @ every_choice.reshape(len(observables), -1))

    def _usual(self, side: Side, observables: np.ndarray) -> np.ndarray:
        """Return a side's default squared weights, shape ``(observables, settings)``."""
        inside = self.task.terms.cones[side.link, observables, None]
        pooled = side.pooling[:: 2 ** len(side.outcomes)]
        return np.where(inside, side.variance_factor * side.shares**2, pooled**2)

    def _squares(
        self, weights: _Weights, group: ObservableGroup, bases: Sequence[CutBasis]
    ) -> np.ndarray:
        """Return the squared weight of a shot, averaged over outcomes and consulted terms.

        The shape is ``(the group's observables, *settings of each side in weights.sides)``.
        """
        cones = self.task.terms.cones[:, group.observables]
        values = weights.values[np.searchsorted(self._observables, group.observables)]
        sides = [bases[i].side for i in weights.sides]
        for axis, (i, side) in enumerate(zip(weights.sides, sides, strict=True), start=2):
            if (matrix := bases[i].matrix) is not None:
                values = along(values, axis, matrix.T)
            values = pool_axis(values, axis, ~cones[side.link], side.neutral, side.pooling)
        split = [n for side in sides for n in (len(side), 2 ** len(side.outcomes))]
        values = values.reshape(*values.shape[:2], *split, -1)
        outcomes = tuple(range(3, values.ndim - 1, 2))
        certain = self._is_certain(weights, group).reshape(-1, *[1] * (values.ndim - 1))
        values = values - certain * values.mean(outcomes, keepdims=True)
        return (values**2).mean((1, *outcomes, -1))

    def _is_certain(self, weights: _Weights, group: ObservableGroup) -> np.ndarray:
        """Mark the observables for which every shot adds exactly 1 to one outcome of these sides.

        The mean of the weights over the outcomes then adds no variance, and can be subtracted.
        """
        signed = [link.index for link in self.fragment.gate_links] + [
            side.link
            for i, side in enumerate(self.sides)
            if side.outcomes and i not in weights.sides
        ]
        is_bare = np.array([not subobservable for subobservable in group.subobservables.distinct])[
            group.subobservables.of_observable
        ]
        cones = self.task.terms.cones[:, group.observables]
        read = [self.sides[i].link for i in weights.sides if self.sides[i].outcomes]
        return is_bare & ~cones[signed].any(axis=0) & cones[read].any(axis=0)

    def _eigenbasis(self, number: int, observable: int) -> CutBasis:
        """Return the eigenbasis of one observable's estimated operator beyond side ``number``."""
        if (number, observable) not in self._bases:
            side = self.sides[number]
            values = next(w.values for w, _ in self._weights if w.sides == (number,))
            self._bases[number, observable] = eigenbasis(
                side,
                self.task.cut_wires(self.cuts)[side.link].identity.design,
                values[np.searchsorted(self._observables, observable), 0, :, 0],
                self.task.labels(self.fragment, side.qubits),
            )
        return self._bases[number, observable]

    def _weights_from(self, part: frozenset[int]) -> _Weights | None:
        """Contract the tables of ``part``, some connected fragments, into this fragment's weights.

        The result is ``None`` if there are no weights to compute, or more than ``MOST_WEIGHTS`` on
        several axes.
        """
        terms = _consulted(self.task, self._observables)
        tables = [replace(self._known[f], rows=self._known[f].rows[terms.ravel()]) for f in part]
        ends = [axis for table in tables for axis in table.weighted_links]
        free = [axis for axis in ends if ends.count(axis) == 1]
        kernels = {kernel.axis: kernel for kernel in kernels_of(self.fragment, self.cuts)}
        many_sided = [axis for axis, kernel in kernels.items() if len(kernel.axes) > 1]
        sides = [i for i, s in enumerate(self.sides) if s.axis in free and s.axis not in many_sided]
        own = [self.sides[i].axis for i in sides]
        loose = [axis for axis in free if axis not in own]
        lengths = (
            {s.axis: s.num_entries for cut in self.cuts for s in cut.sides.values()}
            if loose
            else {}
        )
        entries = prod(self.sides[i].num_entries for i in sides) * prod(
            map(lengths.__getitem__, loose)
        )
        if not (sides and terms.size) or (len(free) > 1 and terms.size * entries > MOST_WEIGHTS):
            return None
        values = contract(tables, keep=(*own, *loose))
        values = values.reshape(*terms.shape, *values.shape[1 : 1 + len(own)], -1)
        for axis, name in enumerate(own, start=2):
            if name in kernels:
                values = _back_through(values, axis, kernels[name].blocks)
        return _Weights(tuple(sides), values)


def neutral_table(task: Task, fragment: Fragment) -> Table:
    """Return a fragment's one-row table for terms that it cannot affect."""
    cuts = task.decompositions()
    sides = sides_of(fragment, cuts)
    values = kron([side.neutral for side in sides]).reshape(
        1, *(side.num_entries for side in sides)
    )
    rows = np.zeros(len(task.terms.subobservables[0].rows), dtype=int)
    return Table(values, rows, fragment.axes, kernels_of(fragment, cuts))


def first_terms(task: Task) -> np.ndarray:
    """Return the index of each observable's first term, followed by the number of terms."""
    return _first_terms(task.terms)


@lru_cache(maxsize=4096)
def _first_terms(terms: ObservableTerms) -> np.ndarray:
    return np.cumsum([0, *map(num_terms, terms.observables)])


def _consulted(task: Task, observables: np.ndarray) -> np.ndarray:
    """Return the indices of the terms whose weights are computed, equally many per observable.

    The shape is ``(observables, terms consulted)``, so an observable with fewer terms repeats them.
    They are picked at an odd stride, as an even one would fix the last bit of the outcome.
    """
    starts = first_terms(task)
    sizes = np.diff(starts)[observables, None]
    steps = np.arange(min(TERMS_CONSULTED, sizes.max(initial=1)))
    return starts[observables, None] + steps * (sizes // TERMS_CONSULTED | 1) % sizes


@lru_cache(maxsize=4096)
def _connected(partition: Partition, f: int, known: frozenset[int]) -> list[frozenset[int]]:
    """Return the connected components of the known fragments, without f, that are next to f."""
    graph = neighbours(partition)
    parts = nx.connected_components(graph.subgraph(known - {f}))
    return [frozenset(part) for part in parts if not part.isdisjoint(graph[f])]


def _back_through(values: np.ndarray, axis: int, blocks: np.ndarray) -> np.ndarray:
    """Multiply weights by a cut's kernel (its QPD coefficients), to move them to its first side.

    Args:
        values: Weights on the entries of the second side, which run along ``axis``.
        axis: That axis of ``values``.
        blocks: The kernel's diagonal blocks, shape ``(blocks, first entries, second entries)``.

    Returns:
        The shape of ``values``, but with ``blocks * first entries`` along ``axis``.
    """
    count, _, others = blocks.shape
    by_block = values.reshape(prod(values.shape[:axis]), count, others, -1)
    return (blocks @ by_block).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


def _outer(factors: Mapping[tuple[int, ...], np.ndarray]) -> np.ndarray:
    """Take the outer product of arrays over their sides, for each observable.

    Each factor has shape ``(observables, *settings of the sides in its key)``. The product has its
    sides in increasing order.
    """
    order = sorted(i for sides in factors for i in sides)
    product = np.ones(())
    for sides, factor in factors.items():
        missing = [1 + place for place, i in enumerate(order) if i not in sides]
        product = product * np.expand_dims(factor, missing)
    return product


def _rescaled(squares: np.ndarray, usual: np.ndarray, prior_share: float) -> np.ndarray:
    """Rescale squared weights, of which only the ratios are reliable, to the size of ``usual``.

    The fraction ``prior_share`` of the default weights is then mixed in.
    """
    axes = tuple(range(1, squares.ndim))
    found, expected = np.sqrt(squares) + 1e-12, np.sqrt(usual)
    found *= expected.sum(axes, keepdims=True) / found.sum(axes, keepdims=True)
    return ((1 - prior_share) * found + prior_share * expected) ** 2
