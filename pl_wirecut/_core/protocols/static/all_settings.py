"""The static protocol's subexperiments when every setting of every cut is run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_wirecut._core.arrays import Array, kron
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.shot_allocation import apportion, group_errors
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import sides_of
from pl_wirecut._core.protocols.tomography.joining import join
from pl_wirecut._core.protocols.tomography.tables import Tomography, count_circuits, kernels_of
from pl_wirecut._core.qpd.base import QPD
from pl_wirecut._core.reconstruction.contraction import Table


class AllSettings:
    """All the subexperiments of every fragment, with the task's shots allocated among them.

    Attributes:
        tomographies: The subexperiments of each fragment.
    """

    def __init__(self, task: Task, cuts: Sequence[QPD]) -> None:
        self.task = task
        self.fragments = fragments = task.partition.fragments
        budgets: Sequence[int | None] = [None] * len(fragments)
        if task.shots:
            needs = np.array([group_errors(task, f, sides_of(f, cuts)).sum() for f in fragments])
            least = np.array([count_circuits(task, f, cuts) for f in fragments])
            budgets = apportion(task.shots, needs, least).tolist()
        self.tomographies = [whole_table(task, f, cuts, budgets[f.index]) for f in fragments]

    def table(self, fragment: int, results: Sequence[Array]) -> Table:
        """Build the table of the fragment with this index, from its subexperiments' results."""
        return self.tomographies[fragment].table(results)

    def join(self, tables: Sequence[Table], cuts: Sequence[QPD]) -> Array:
        """Contract the tables with the QPD coefficients of ``cuts``, to give the task's result."""
        return join(
            self.task,
            [replace(tables[f.index], kernels=kernels_of(f, cuts)) for f in self.fragments],
        )


def whole_table(
    task: Task,
    fragment: Fragment,
    cuts: Sequence[QPD],
    budget: int | None,
    importance: np.ndarray | None = None,
) -> Tomography:
    """Plan the subexperiments that estimate every entry of a fragment's table.

    Args:
        task: The task.
        fragment: One of ``task.partition.fragments``.
        cuts: The QPDs of all the links, from ``task.decompositions()``.
        budget: The shots for this fragment, at least one for each subexperiment; or ``None`` for
            exact results.
        importance: The relative shots of each subexperiment, shape
            ``(commuting groups, combinations of settings)``. By default they follow the expected
            standard errors.

    Returns:
        An object whose ``tapes(gates)`` builds the subexperiments, and whose ``table(results)``
        turns their results into a ``Table``.
    """
    sides, shots = sides_of(fragment, cuts), None
    if budget is not None:
        if importance is None:
            importance = kron([group_errors(task, fragment, sides), *(s.shares for s in sides)])
        shots = apportion(budget, importance)
    return Tomography(task, fragment, cuts, task.terms.subobservables[fragment.index], sides, shots)
