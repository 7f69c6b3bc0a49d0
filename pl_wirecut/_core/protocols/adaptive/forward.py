"""Estimate a circuit's results: run the fragments in rounds, each given the tables so far.

The known tables give a *weight* to each entry of the next fragment's table, and its shots follow
the weights. Fragments that set each other's weights within a round first spend some shots on a
*pilot* round.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.protocols.adaptive.environment import Environment, neutral_table
from pl_wirecut._core.protocols.adaptive.fragment_run import FragmentRun
from pl_wirecut._core.protocols.adaptive.observable_groups import ObservableGroup
from pl_wirecut._core.protocols.adaptive.schedule import Schedule
from pl_wirecut._core.protocols.shot_allocation import apportion, group_weights, shot_variances
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.reconstruction.contraction import Table

PILOT_SHARE = 0.25
"""The fraction of a fragment's shots that its pilot round takes."""

SHOTS_FOR_A_PILOT = 16
"""The mean shots per circuit under which a pilot round would show only noise."""

BY_WEIGHT = 0.7
"""Roughly the factor on a standard error when an incoming cut's states get shots by weight."""


def count_circuits(task: Task, groups: Sequence[ObservableGroup]) -> int:
    """Count the subexperiments in one run of some observable groups."""
    return sum(group.count_circuits(task.decompositions()) for group in groups)


def circuits_by_fragment(task: Task, plan: Schedule) -> np.ndarray:
    """Count each fragment's subexperiments without a pilot round, shape ``(fragments,)``."""
    return np.array([count_circuits(task, plan.groups[f]) for f in range(len(plan.groups))])


def piloted(task: Task, plan: Schedule) -> frozenset[int]:
    """Return the fragments that get a pilot round, if the shots and ``max_circuits`` allow."""
    circuits = int(circuits_by_fragment(task, plan).sum())
    fits = 2 * circuits <= task.options.max_circuits
    is_ample = (task.shots or 0) >= SHOTS_FOR_A_PILOT * circuits
    return plan.mutual if fits and is_ample else frozenset()


def expected_error(
    task: Task, groups: Sequence[ObservableGroup], scales: np.ndarray | float = 1.0
) -> float:
    """Predict the single-shot standard error of some observable groups, from structure alone.

    ``scales`` multiplies each observable's variance. It is a scalar, or has shape
    ``(observables,)``.
    """
    total = 0.0
    for group in groups:
        variances = scales * shot_variances(
            task, group.fragment, group.whole_sides(task.decompositions())
        )
        total += group_weights(group.subobservables, variances[group.observables]).sum()
    return total


def tables_of(task: Task, plan: Schedule, shots: int) -> Rounds[dict[int, Table]]:
    """Run the rounds of a schedule, with ``shots`` in all.

    Returns:
        A generator of rounds. It returns the tables by fragment index, in the order in which the
        fragments ran.
    """
    fragments, pilots = task.partition.fragments, piloted(task, plan)
    circuits = circuits_by_fragment(task, plan)
    errors = np.array(
        [sum(_by_weight(task, group) for group in plan.groups[f.index]) for f in fragments]
    )
    least = circuits * [1 + (f.index in pilots) for f in fragments]
    budgets = apportion(shots, errors, least).tolist()
    gates, tables = [task.gates(f) for f in fragments], dict[int, Table]()

    def run(f: int, budget: int, first: dict[int, Table]) -> Rounds[Table]:
        known = _idle_beside(task, f, tables) | tables | first
        around = Environment(task, fragments[f], known, frozenset(first))
        return FragmentRun(around, plan.groups[f], task.weights**2).table(gates[f], budget)

    for members in plan.rounds:
        early = {f: max(circuits[f], int(PILOT_SHARE * budgets[f])) for f in members if f in pilots}
        found = yield from batched_rounds([run(f, n, {}) for f, n in early.items()])
        first = dict(zip(early, found, strict=True))
        found = yield from batched_rounds(
            [run(f, budgets[f] - early.get(f, 0), first) for f in members]
        )
        for f, table in zip(members, found, strict=True):
            if f in first:  # the pilot's weight is fixed in advance, so it adds no bias
                share = early[f] / budgets[f]
                table = replace(table, values=share * first[f].values + (1 - share) * table.values)
            tables[f] = table
    return tables


def _by_weight(task: Task, group: ObservableGroup) -> float:
    """Return ``expected_error`` for one group, less the gain from allocating shots by weight."""
    inputs = sum(link.index in group.whole for link in group.fragment.incoming)
    return BY_WEIGHT**inputs * expected_error(task, [group])


def _idle_beside(task: Task, f: int, done: dict[int, Table]) -> dict[int, Table]:
    """Return stand-in tables for the fragments that affect none of fragment f's observables.

    Such a fragment's table is known for those observables without running it. The result is by
    fragment index, and leaves out the fragments in ``done``, which have run.
    """
    depends = task.terms.depends_on
    idle = np.flatnonzero(~depends[:, depends[f]].any(axis=1)).tolist()
    return {g: neutral_table(task, task.partition.fragments[g]) for g in idle if g not in done}
