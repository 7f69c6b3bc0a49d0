"""The static protocol: every fragment as plain circuits, all known in advance."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np

from pl_wirecut.links.decompositions import Decomposition
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.base import Cost, Job, Protocol, check_circuits, check_tables
from pl_wirecut.protocols.shared.budget import apportion, exposures, group_weights
from pl_wirecut.protocols.shared.monte_carlo import Trials
from pl_wirecut.protocols.shared.tomography import (
    Tomography,
    basis_shares,
    count_settings,
    design_states,
    state_shares,
)
from pl_wirecut.protocols.task import Task
from pl_wirecut.reconstruction.contraction import contract
from pl_wirecut.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Static(Protocol):
    """Run each fragment as plain circuits: d + 1 bases out of a cut, d(d + 1) states into it.

    It works on any device and any graph of fragments. Without shots it is exact.

    >>> wc.Static() == "static"
    True
    """

    def cost(self, task: Task) -> Cost:
        if task.function:
            return Trials(task, feed_forward=False).cost()
        cuts = task.decompositions()
        gammas = tuple(cut.gamma for cut in cuts)
        circuits = sum(count_circuits(task, f, cuts) for f in task.partition.fragments)
        check_circuits(task, circuits, gammas)
        check_tables(task, [len(cut) * cut.dimension for cut in cuts])
        return Cost(gammas, circuits, least_shots=circuits, ample_shots=20 * circuits)

    def job(self, task: Task) -> Job:
        if task.function:
            return Trials(task, feed_forward=False).job()
        cuts, fragments = task.decompositions(), task.partition.fragments
        budgets: Sequence[int | None] = [None] * len(fragments)
        if task.shots:
            needs = np.array([spread(task, f) * input_spread(f) for f in fragments])
            least = np.array([count_circuits(task, f, cuts) for f in fragments])
            budgets = apportion(task.shots, needs, least).tolist()
        runs = [whole_table(task, f, cuts, n) for f, n in zip(fragments, budgets, strict=True)]
        batches = [r.tapes(task.gates(r.fragment)) for r in runs]
        starts = [0, *accumulate(map(len, batches))]

        def values(results: Sequence[Any]) -> Array:
            return contract(
                [r.table(results[starts[i] : starts[i + 1]]) for i, r in enumerate(runs)]
            )

        return Job([tape for batch in batches for tape in batch], values)


def count_circuits(task: Task, fragment: Fragment, cuts: Sequence[Decomposition]) -> int:
    """The circuits that fill a fragment's whole table."""
    return len(task.terms.pieces[fragment.index].groups) * prod(count_settings(fragment, cuts))


def spread(task: Task, fragment: Fragment) -> float:
    """The standard error that one shot of a fragment leaves, if its input were a known state."""
    return group_weights(task.terms.pieces[fragment.index], exposures(task, fragment)).sum()


def input_spread(fragment: Fragment) -> float:
    """How much that grows when the shots are spread over all the design's states."""
    return prod(link.dimension * (link.dimension + 1) / 2 for link in fragment.incoming) ** 0.5


def whole_table(
    task: Task,
    fragment: Fragment,
    cuts: Sequence[Decomposition],
    budget: int | None,
    importance: np.ndarray | None = None,
) -> Tomography:
    """Runs on all the design's states, with shots by their ``importance[group, state]``."""
    pieces, shots = task.terms.pieces[fragment.index], None
    if budget is not None:
        if importance is None:
            groups = group_weights(pieces, exposures(task, fragment))
            importance = np.outer(groups, state_shares(fragment, cuts))
        shots = apportion(budget, importance[:, :, None] * basis_shares(fragment, cuts))
    return Tomography(task, fragment, cuts, pieces, design_states(task, fragment, cuts), shots)
