"""Estimate a circuit's results adaptively, together with their variances.

Across a wire cut, an expectation value is Tr(M O). M is the operator that leaves the upstream
fragments, and O is the effective observable of the downstream ones. A fragment that runs in the
eigenbasis of the estimate of M measures only the diagonal of O in that basis. But the noise in M is
multiplied by the rest of O too. So an error bar needs an *extra run* of that fragment, with a few
shots on all of the design's states.
"""

import numpy as np

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.protocols.adaptive.environment import Environment
from pl_wirecut._core.protocols.adaptive.forward import (
    circuits_by_fragment,
    count_circuits,
    tables_of,
)
from pl_wirecut._core.protocols.adaptive.fragment_run import FragmentRun
from pl_wirecut._core.protocols.adaptive.observable_groups import ObservableGroup
from pl_wirecut._core.protocols.adaptive.schedule import Schedule, schedule
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.variance import copied, copies_for
from pl_wirecut._core.reconstruction.variance_propagation import ValuesWithNoise, propagate_noise

USUAL_SHARE, GREATEST_SHARE = 0.04, 0.25
"""The usual and the largest fraction of the shot budget that the extra runs take."""

LEAST_SHOTS = 8
"""The fewest shots per circuit of the extra runs.

The variance estimate has about twice as many degrees of freedom as those circuits have shots each.
"""


def error_bar_circuits(task: Task, plan: Schedule) -> int:
    """Count the circuits of the extra runs that an error bar needs, over all the fragments."""
    return sum(count_circuits(task, groups) for groups in _error_bar_groups(task, plan).values())


def value_with_noise(task: Task, plan: Schedule) -> Rounds[ValuesWithNoise] | None:
    """Estimate the terms' values, with samples of their noise.

    Returns:
        A generator of rounds, to be sent a ``CountedResult`` for each circuit; or ``None`` if the
        extra runs would take too many shots or circuits.
    """
    budget, circuits = task.shots or 0, error_bar_circuits(task, plan)
    shots = max(LEAST_SHOTS * circuits, int(USUAL_SHARE * budget)) if circuits else 0
    is_short = budget - shots < circuits_by_fragment(task, plan).sum()
    if is_short or shots > GREATEST_SHARE * budget or circuits > task.options.max_circuits:
        return None
    return copied(_with_noise(task, plan, shots), copies_for(task))


def _with_noise(task: Task, plan: Schedule, shots: int) -> Rounds[ValuesWithNoise]:
    """Run the schedule alongside the extra runs, which take ``shots`` of the task's budget."""
    extra, fragments = _error_bar_groups(task, plan), task.partition.fragments
    circuits = np.array([count_circuits(task, groups) for groups in extra.values()])
    budgets = apportion(shots, circuits, circuits).tolist() if extra else []
    runs: list[Rounds] = [tables_of(task, plan, (task.shots or 0) - shots)]
    for (f, groups), budget in zip(extra.items(), budgets, strict=True):
        fragment_run = FragmentRun(Environment(task, fragments[f], {}), groups, task.weights**2)
        runs.append(fragment_run.table(task.gates(fragments[f]), budget))
    tables, *extra_tables = yield from batched_rounds(runs)
    complete = tables | dict(zip(extra, extra_tables, strict=True))
    freedom = 2 * shots / circuits.sum() if extra else np.inf
    return propagate_noise(list(tables.values()), list(complete.values()), freedom)


def _error_bar_groups(task: Task, plan: Schedule) -> dict[int, tuple[ObservableGroup, ...]]:
    """Return the observable groups of the extra run, for each fragment that uses an eigenbasis."""
    untuned = schedule(task.terms, False).groups
    return {
        f: untuned[f]
        for f, groups in plan.groups.items()
        if any(group.eigenbases for group in groups)
    }
