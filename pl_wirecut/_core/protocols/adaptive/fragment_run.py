"""Run one fragment, with bases and shots chosen from the known tables of the other fragments.

A fragment's *table* holds its expectation values. It has rows for the observables' factors on the
fragment, and an axis for each *side*: the fragment's half of a cut. A side's *settings* are the
bases, states or local operations that it runs. An *observable group* is some observables that can
share subexperiments.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._core.devices.traits import Traits
from pl_wirecut._core.execution.rounds import Rounds
from pl_wirecut._core.protocols.adaptive.bases import CutBasis, along
from pl_wirecut._core.protocols.adaptive.environment import Environment, first_terms, neutral_table
from pl_wirecut._core.protocols.adaptive.observable_groups import ObservableGroup
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.tomography.circuits import Gates
from pl_wirecut._core.protocols.tomography.tables import Tomography, batch_of
from pl_wirecut._core.reconstruction.contraction import BATCH, Table
from pl_wirecut._core.reconstruction.pooling import pair_axes, pool_axis


class GateReplacement(NamedTuple):
    """One of a fragment's gates, and the gate that takes its place."""

    old: Operator
    new: Operator


class FragmentRun:
    """The subexperiments of some observable groups on one fragment.

    Observables in none of the groups get the table row of a fragment that cannot affect them.

    Args:
        around: The fragment, with the tables that are already known.
        groups: The observable groups to measure.
        variances: The variance of each observable at a weight of 1, shape ``(observables,)``.

    Attributes:
        shot_errors: The single-shot standard error of each subexperiment, shape ``(circuits,)``.
            Shots are allocated in proportion to it.
    """

    def __init__(
        self, around: Environment, groups: Sequence[ObservableGroup], variances: np.ndarray
    ) -> None:
        self._around, self._groups = around, groups
        self._by_group = [around.shot_errors(group, variances).ravel() for group in groups]
        self.shot_errors = np.concatenate([[], *self._by_group])

    def table(
        self, gates: Gates, shots: int, swaps: Sequence[GateReplacement] = ()
    ) -> Rounds[Table]:
        """Run the subexperiments in one round, and build the fragment's table.

        Args:
            gates: The fragment's gates, on the device's wires.
            shots: The shots for the whole run.
            swaps: If given, the fragment runs once with each replacement, on equal shares of the
                shots. The table then has a last axis for the swaps.
        """
        around, table = self._around, neutral_table(self._around.task, self._around.fragment)
        if not self._groups:
            return table
        ends = np.cumsum(list(map(len, self._by_group)))
        each, extra = divmod(shots, len(swaps) or 1)
        extra *= _spends_remainder(around.task.options.traits)
        shares = np.split(apportion(each, self.shot_errors), ends[:-1])
        bases = list(map(around.bases, self._groups))
        runs = [
            Tomography(
                around.task,
                group.fragment,
                around.cuts,
                group.subobservables,
                [x.side for x in own],
                n,
            )
            for group, own, n in zip(self._groups, bases, shares, strict=True)
        ]
        tapes = [tape for run in runs for tape in run.tapes(gates)]
        results = iter((yield from _swapped(tapes, swaps, extra)) if swaps else (yield tapes))
        blocks = [
            _table_rows(run, own, list(islice(results, len(n))))
            for run, own, n in zip(runs, bases, shares, strict=True)
        ]
        if blocks[0].ndim > table.values.ndim:
            table = replace(table, values=table.values[..., None], links=(*table.links, BATCH))
        idle = np.broadcast_to(table.values, (1, *blocks[0].shape[1:]))
        return replace(table, values=np.concatenate([idle, *blocks]), rows=self._rows())

    def _rows(self) -> np.ndarray:
        """Return each term's table row, shape ``(terms,)``. Terms in no group have row 0."""
        starts = first_terms(self._around.task)
        rows, first = np.zeros(starts[-1], dtype=int), 1
        for group in self._groups:
            terms = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in group.observables])
            rows[terms] = first + group.subobservables.rows
            first += group.subobservables.num_rows
        return rows


def _spends_remainder(traits: Traits) -> bool:
    """Return whether one of some shifted circuits may take the shots that do not divide evenly.

    On a packed chip it would get other regions than its twin. Our own devices go without them even
    unpacked, so that one journal serves both, unless release 0.2 began it.
    """
    return not traits.takes_reductions or (traits.has_old_journal and not traits.packs)


def _swapped(
    tapes: Sequence[QuantumScript], swaps: Sequence[GateReplacement], extra: int
) -> Rounds[list[np.ndarray]]:
    """Run each tape once with each swap, and return its results as ``(numbers, swaps)``.

    The very first circuit takes the ``extra`` shots.
    """
    copies: list[QuantumScript] = []
    for tape in tapes:
        places = {id(op): i for i, op in enumerate(tape.operations)}
        for old, new in swaps:
            operations = tape.operations.copy()
            operations[places[id(old)]] = new
            shots = tape.shots if copies else tape.shots.total_shots + extra
            copies.append(QuantumScript(operations, tape.measurements, shots))
    results = yield copies
    return [np.array(results[i : i + len(swaps)]).T for i in range(0, len(copies), len(swaps))]


def _table_rows(run: Tomography, bases: Sequence[CutBasis], results: Sequence[Any]) -> np.ndarray:
    """Compute an observable group's rows of the table, shape ``(rows, *entries of each side)``.

    A cut outside a row's light cone cannot affect it, so the row is averaged over that cut's
    settings. If the results have a last axis, such as one for the swaps, the rows have it too.
    """
    outcomes = [2 ** len(side.outcomes) for side in run.sides]
    values = pair_axes(run.means(results), list(map(len, run.sides)), outcomes, batch_of(results))
    for axis, (side, _) in enumerate(bases, start=1):
        blind = run.subobservables.rows_unaffected_by(side.link)
        values = pool_axis(values, axis, blind, side.pooling, side.neutral)
    for axis, (_, matrix) in enumerate(bases, start=1):
        values = values if matrix is None else along(values, axis, matrix)
    return values
