"""Backpropagate through the cuts: estimate all the parameter-shifted values from one shot budget.

A shift in fragment f changes only f's table of expectation values. So the shifted value is
<environment of f, shifted table>, where the *environment* is the contraction of the other tables.

1. The environments are estimated first, from the leaves of the fragments' graph inwards. At a wire
   cut, the upstream side passes on the operator M that leaves it, or the downstream side passes
   back its effective observable O. Each fragment runs in the eigenbasis of what has reached it.
2. Each shifted fragment then runs in an eigenbasis at every cut that allows it, and only for the
   observables in its gate's light cone.

No shot is used twice in one product, so each value is unbiased. A run's shots are proportional to
the square root of its contribution to the summed variance of the gradient.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.protocols.adaptive.environment import Environment, first_terms
from pl_wirecut._core.protocols.adaptive.forward import count_circuits, expected_error
from pl_wirecut._core.protocols.adaptive.fragment_run import FragmentRun, GateReplacement
from pl_wirecut._core.protocols.adaptive.observable_groups import (
    ObservableGroup,
    fragments_beyond,
    neighbours,
    observable_groups,
)
from pl_wirecut._core.protocols.adaptive.shifted_gates import ShiftedGate, gates_by_position
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import kernels_of
from pl_wirecut._core.reconstruction.contraction import Table, contract

LEVERAGE = 0.8
"""Roughly the variance that a fragment adds in an environment, relative to when it is shifted."""


class OrientedFragment(NamedTuple):
    """A *view* of a fragment: how it runs when some *target* fragment has a shifted gate.

    Attributes:
        fragment: The fragment's index.
        eigen_links: The links that may run in an eigenbasis, which lead away from the target.
    """

    fragment: int
    eigen_links: frozenset[int]


class Backward:
    """The fragment runs that estimate some parameter-shifted values.

    Args:
        task: The unshifted task.
        shifts: The shifted copies of its circuit.
        use_eigenbases: Whether cuts may run in an eigenbasis.

    Attributes:
        circuits: The number of circuits, which is also the smallest shot budget that works.
    """

    def __init__(self, task: Task, shifts: Sequence[ShiftedGate], use_eigenbases: bool) -> None:
        self.task, self._fragments = task, task.partition.fragments
        self._beyond = fragments_beyond(task.partition) if use_eigenbases else {}
        self._towards = cache(self._views_towards)
        self._gates = cache(lambda f: gates_by_position(task, self._fragments[f]))
        self._of_kernels = [shift for shift in shifts if shift.is_cut]
        alike = defaultdict(list)
        for shift in (shift for shift in shifts if not shift.is_cut):
            alike[shift.fragment.index, shift.observables.tobytes()].append(shift)
        self._batches: list[list[ShiftedGate]] = list(alike.values())
        self._uses = self._count_uses(shifts)
        self._groups = {
            view: self._observable_groups(view, uses > 0) for view, uses in self._uses.items()
        }
        self._batch_groups = [
            self._observable_groups(self._centre(first.fragment.index), first.observables)
            for first, *_ in self._batches
        ]
        self._sizes = np.array([len(batch) for batch in self._batches], dtype=int)
        self._least = np.array(
            [count_circuits(task, groups) for groups in self._groups.values()], int
        )
        self._least_by_batch = self._sizes * [count_circuits(task, x) for x in self._batch_groups]
        self.circuits = int(self._least.sum() + self._least_by_batch.sum())

    def values(self, shots: int) -> Rounds[Iterator[tuple[ShiftedGate, np.ndarray, np.ndarray]]]:
        """Run the environments and then the shifted fragments, with ``shots`` in all.

        Returns:
            A generator of rounds. It returns a triple for each shift: the shift; a mask of the
            terms that it can affect, shape ``(terms,)``; and the values of those terms.
        """
        budgets = self._budgets(shots)
        tables: dict[OrientedFragment, Table] = {}
        for views in self._rounds():
            found = yield from batched_rounds([self._table(v, budgets[v], tables) for v in views])
            tables.update(zip(views, found, strict=True))
        batches = yield from self._shifted_tables(shots - sum(budgets.values()), tables)
        return self._joined(tables, batches)

    def _views_towards(self, target: int) -> list[OrientedFragment]:
        """Return each fragment's view, with eigenbases on the links away from ``target``.

        A connected component without the target takes its last fragment as the target instead.
        """
        islands = nx.connected_components(neighbours(self.task.partition))
        roots = {target if target in island else max(island) for island in islands}
        return [
            OrientedFragment(
                f, frozenset(link for link, far in self._far(f) if roots.isdisjoint(far))
            )
            for f in range(len(self._fragments))
        ]

    def _far(self, f: int) -> list[tuple[int, frozenset[int]]]:
        """Pair each wire cut of fragment f that is a bridge with the fragments beyond it."""
        links = (link.index for link in self._fragments[f].links)
        return [(link, self._beyond[link, f]) for link in links if (link, f) in self._beyond]

    def _centre(self, f: int) -> OrientedFragment:
        """Return the view of fragment f when it is the target itself."""
        return self._towards(f)[f]

    def _sources(self, view: OrientedFragment) -> list[OrientedFragment]:
        """Return the views beyond a view's ``eigen_links``, which must run before it."""
        towards = self._towards(view.fragment)
        return [towards[g] for link in view.eigen_links for g in self._beyond[link, view.fragment]]

    def _observable_groups(
        self, view: OrientedFragment, wanted: np.ndarray
    ) -> tuple[ObservableGroup, ...]:
        return observable_groups(
            self.task.terms, self._fragments[view.fragment], wanted, view.eigen_links
        )

    def _count_uses(self, shifts: Sequence[ShiftedGate]) -> dict[OrientedFragment, np.ndarray]:
        """Count the shifts that use each view for each observable, shape ``(observables,)``."""
        counts: dict[tuple[int, bool], np.ndarray] = defaultdict(self._no_uses)
        for shift in shifts:
            counts[shift.fragment.index, shift.is_cut] += shift.observables
        uses: dict[OrientedFragment, np.ndarray] = defaultdict(self._no_uses)
        for (f, is_cut), count in counts.items():
            for view in self._towards(f):
                if is_cut or view.fragment != f:
                    uses[view] += count
        return dict(uses)

    def _no_uses(self) -> np.ndarray:
        return np.zeros(len(self.task.observables))

    def _budgets(self, shots: int) -> dict[OrientedFragment, int]:
        """Allocate shots to each view. The remainder is for the shifted fragments."""
        task = self.task
        errors = [
            expected_error(task, self._groups[v], LEVERAGE * n) for v, n in self._uses.items()
        ]
        errors.append(self._sizes @ [expected_error(task, groups) for groups in self._batch_groups])
        least = np.append(self._least, self._least_by_batch.sum()).astype(int)
        return dict(
            zip(self._uses, apportion(shots, np.array(errors), least).tolist(), strict=False)
        )

    def _rounds(self) -> Iterator[list[OrientedFragment]]:
        """Group the views into rounds, so that each runs after its sources."""
        order = nx.DiGraph()
        order.add_nodes_from(self._uses)
        order.add_edges_from((source, v) for v in self._uses for source in self._sources(v))
        return nx.topological_generations(order)

    def _table(
        self, view: OrientedFragment, shots: int, tables: dict[OrientedFragment, Table]
    ) -> Rounds[Table]:
        known = {source.fragment: tables[source] for source in self._sources(view)}
        around = Environment(self.task, self._fragments[view.fragment], known)
        fragment_run = FragmentRun(
            around, self._groups[view], self.task.weights**2 * self._uses[view]
        )
        return fragment_run.table(list(self._gates(view.fragment).values()), shots)

    def _others(self, f: int, tables: dict[OrientedFragment, Table]) -> dict[int, Table]:
        """Return the tables that make up the environment of fragment f."""
        return {view.fragment: tables[view] for view in self._towards(f) if view.fragment != f}

    def _shifted_tables(
        self, shots: int, tables: dict[OrientedFragment, Table]
    ) -> Rounds[list[Table]]:
        """Run the shifted fragments, and return tables with a last axis for the shifts.

        There is a table for each batch of shifts that share a fragment and a light cone.
        """
        if not self._batches:
            return []
        holders = [batch[0].fragment for batch in self._batches]
        around = {f: Environment(self.task, f, self._others(f.index, tables)) for f in set(holders)}
        fragment_runs = [
            FragmentRun(around[f], groups, self.task.weights**2)
            for f, groups in zip(holders, self._batch_groups, strict=True)
        ]
        errors = self._sizes * [fragment_run.shot_errors.sum() for fragment_run in fragment_runs]
        shares = apportion(shots, errors, self._least_by_batch).tolist()
        runs = []
        for f, batch, fragment_run, share in zip(
            holders, self._batches, fragment_runs, shares, strict=True
        ):
            gates = self._gates(f.index)
            swaps = [GateReplacement(gates[shift.position], shift.gate()) for shift in batch]
            runs.append(fragment_run.table(list(gates.values()), share, swaps))
        return (yield from batched_rounds(runs))

    def _joined(
        self, tables: dict[OrientedFragment, Table], batches: Sequence[Table]
    ) -> Iterator[tuple[ShiftedGate, np.ndarray, np.ndarray]]:
        """Contract each shifted table, or shifted cut gate, with its environment."""
        sizes, cuts = np.diff(first_terms(self.task)), self.task.decompositions()

        def joined(shift: ShiftedGate, own: Table) -> tuple[np.ndarray, np.ndarray]:
            terms = np.repeat(shift.observables, sizes)
            every = [own, *self._others(shift.fragment.index, tables).values()]
            return terms, contract([replace(table, rows=table.rows[terms]) for table in every])

        for batch, table in zip(self._batches, batches, strict=True):
            terms, values = joined(batch[0], table)
            yield from ((shift, terms, item) for shift, item in zip(batch, values.T, strict=True))
        for shift in self._of_kernels:
            moved = [cut.at(shift.task.operations) for cut in cuts]
            own = tables[self._centre(shift.fragment.index)]
            yield shift, *joined(shift, replace(own, kernels=kernels_of(shift.fragment, moved)))
