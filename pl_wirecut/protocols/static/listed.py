"""Tables in which every setting is run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_wirecut.links.base import Cut
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.shared.budget import apportion, group_spreads
from pl_wirecut.protocols.shared.circuits import sides_of
from pl_wirecut.protocols.shared.joining import join
from pl_wirecut.protocols.shared.tomography import Tomography, count_circuits, kernels_of
from pl_wirecut.protocols.task import Task
from pl_wirecut.reconstruction.contraction import Table
from pl_wirecut.support.arrays import Array, kron


class Listed:
    """The circuits of every fragment, with the task's shots shared among them."""

    def __init__(self, task: Task, cuts: Sequence[Cut]) -> None:
        self.task = task
        self.fragments = fragments = task.partition.fragments
        budgets: Sequence[int | None] = [None] * len(fragments)
        if task.shots:
            needs = np.array([group_spreads(task, f, sides_of(f, cuts)).sum() for f in fragments])
            least = np.array([count_circuits(task, f, cuts) for f in fragments])
            budgets = apportion(task.shots, needs, least).tolist()
        self.tomographies = [whole_table(task, f, cuts, budgets[f.index]) for f in fragments]

    def table(self, fragment: int, results: Sequence[Array]) -> Table:
        """A fragment's table, from the results of its circuits."""
        return self.tomographies[fragment].table(results)

    def join(self, tables: Sequence[Table], cuts: Sequence[Cut]) -> Array:
        """The value of each term, through the kernels of these cuts."""
        return join(
            self.task,
            [replace(tables[f.index], kernels=kernels_of(f, cuts)) for f in self.fragments],
        )


def whole_table(
    task: Task,
    fragment: Fragment,
    cuts: Sequence[Cut],
    budget: int | None,
    importance: np.ndarray | None = None,
) -> Tomography:
    """All of a fragment's circuits, with shots by their ``importance[group, choice]``."""
    sides, shots = sides_of(fragment, cuts), None
    if budget is not None:
        if importance is None:
            importance = kron([group_spreads(task, fragment, sides), *(s.shares for s in sides)])
        shots = apportion(budget, importance)
    return Tomography(task, fragment, cuts, task.terms.pieces[fragment.index], sides, shots)
