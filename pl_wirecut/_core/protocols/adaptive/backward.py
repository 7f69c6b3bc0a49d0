"""Backpropagation through the cuts: the values of all the shifted circuits, out of one budget.

A shift in fragment f changes its table alone, so its value is <environment of f, shifted table>.
The environments come first, from the leaves of the fragments' graph inwards: M flows with the wires
and O against them, each fragment tuned to what has reached it. Then every shift runs tuned on all
sides, for the words in its gate's light cone. No shot serves twice in one product, so each value is
unbiased. Shots go by the root of each run's part in the summed variance of the gradient.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from pl_wirecut._core.execution.rounds import Rounds, together
from pl_wirecut._core.protocols.adaptive.environment import Environment, first_terms
from pl_wirecut._core.protocols.adaptive.forward import count_circuits, expected_error
from pl_wirecut._core.protocols.adaptive.fragment_run import FragmentRun, GateReplacement
from pl_wirecut._core.protocols.adaptive.observable_groups import (
    ObservableGroup,
    behind,
    neighbours,
    observable_groups,
)
from pl_wirecut._core.protocols.adaptive.shifted_gates import ShiftedGate, gates_by_position
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import kernels_of
from pl_wirecut._core.reconstruction.contraction import Table, contract

LEVERAGE = 0.8
"""About how much variance a table's shot adds to a shift's value, against a shot of its own."""


class OrientedFragment(NamedTuple):
    """A fragment as others need it: with these links tuned, which lead away from them."""

    fragment: int
    eigen_links: frozenset[int]


class Backward:
    """The runs for some shifts.

    Attributes:
        circuits: How many they are, which is the least budget that works.
    """

    def __init__(self, task: Task, shifts: Sequence[ShiftedGate], use_eigenbases: bool) -> None:
        self.task, self._fragments = task, task.partition.fragments
        self._behind = behind(task.partition) if use_eigenbases else {}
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
        """Each shift, the terms that it can affect, and their values."""
        budgets = self._budgets(shots)
        tables: dict[OrientedFragment, Table] = {}
        for views in self._rounds():
            found = yield from together([self._table(v, budgets[v], tables) for v in views])
            tables.update(zip(views, found, strict=True))
        batches = yield from self._shifted_tables(shots - sum(budgets.values()), tables)
        return self._joined(tables, batches)

    def _views_towards(self, target: int) -> list[OrientedFragment]:
        """Each fragment, tuned on the links that lead away from the target.

        Fragments with no path to the target look towards the last of their own.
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
        links = (link.index for link in self._fragments[f].links)
        return [(link, self._behind[link, f]) for link in links if (link, f) in self._behind]

    def _centre(self, f: int) -> OrientedFragment:
        return self._towards(f)[f]

    def _sources(self, view: OrientedFragment) -> list[OrientedFragment]:
        """The views that lie behind a view's tuned links."""
        towards = self._towards(view.fragment)
        return [towards[g] for link in view.eigen_links for g in self._behind[link, view.fragment]]

    def _observable_groups(
        self, view: OrientedFragment, wanted: np.ndarray
    ) -> tuple[ObservableGroup, ...]:
        return observable_groups(
            self.task.terms, self._fragments[view.fragment], wanted, view.eigen_links
        )

    def _count_uses(self, shifts: Sequence[ShiftedGate]) -> dict[OrientedFragment, np.ndarray]:
        """For each view that is needed, how many shifts lean on it for each word."""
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
        """The shots of each view. What is left is for the shifts."""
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
        return {view.fragment: tables[view] for view in self._towards(f) if view.fragment != f}

    def _shifted_tables(
        self, shots: int, tables: dict[OrientedFragment, Table]
    ) -> Rounds[list[Table]]:
        if not self._batches:
            return []
        holders = [batch[0].fragment for batch in self._batches]
        around = {f: Environment(self.task, f, self._others(f.index, tables)) for f in set(holders)}
        fragment_runs = [
            FragmentRun(around[f], groups, self.task.weights**2)
            for f, groups in zip(holders, self._batch_groups, strict=True)
        ]
        errors = self._sizes * [fragment_run.claims.sum() for fragment_run in fragment_runs]
        shares = apportion(shots, errors, self._least_by_batch).tolist()
        runs = []
        for f, batch, fragment_run, share in zip(
            holders, self._batches, fragment_runs, shares, strict=True
        ):
            gates = self._gates(f.index)
            swaps = [GateReplacement(gates[shift.position], shift.gate()) for shift in batch]
            runs.append(fragment_run.table(list(gates.values()), share, swaps))
        return (yield from together(runs))

    def _joined(
        self, tables: dict[OrientedFragment, Table], batches: Sequence[Table]
    ) -> Iterator[tuple[ShiftedGate, np.ndarray, np.ndarray]]:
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
