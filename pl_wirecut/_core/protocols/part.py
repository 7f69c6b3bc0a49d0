"""``Part``: some of a circuit's observables, with their own smaller circuit, cuts and protocol."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like
from pl_wirecut._core.measurements.product_observables import is_wide, num_terms
from pl_wirecut._core.planning.plan import Cut, CutPlan
from pl_wirecut._core.protocols.base import Cost, Job, Protocol
from pl_wirecut._core.protocols.exact import Exact
from pl_wirecut._core.protocols.forecast import Forecast
from pl_wirecut._core.protocols.nominal_variance import nominal_variance
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.broadcasting import with_items_last
from pl_wirecut._core.protocols.tomography.joining import packed


@dataclass(frozen=True, eq=False)
class Part:
    """Some of the observables, with the task and the protocol that estimate them.

    Attributes:
        observables: Their indices in the whole task.
        task: The part's own circuit, observables and shots.
        protocol: The protocol chosen for it.
        cost: The cost of that protocol on that task.
        reason: Why the protocol was chosen, for the plan to show.
    """

    observables: tuple[int, ...]
    task: Task
    protocol: Protocol
    cost: Cost
    reason: str

    @cached_property
    def nominal_variance(self) -> float:
        """The rule of thumb for shots × variance by which the parts share the shots."""
        return nominal_variance(self.task, self.protocol, self.cost)

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.task, self.protocol, self.cost)

    @cached_property
    def variance(self) -> float:
        """The forecast of the part's shots × the variance of its contribution to the result."""
        return float(self.task.weights**2 @ self.forecast.variances())

    @property
    def plan(self) -> CutPlan:
        """The ``CutPlan`` that describes this part to the user."""
        partition, cost = self.task.partition, self.cost
        links = zip(partition.links, cost.gammas, strict=True)
        cuts = tuple(
            Cut(
                link.wires,
                gamma,
                link.fragments[0],
                link.fragments[:2][-1],
                link.gate(self.task.operations),
            )
            for link, gamma in links
        )
        return CutPlan(
            self.protocol,
            self.reason,
            partition.fragments,
            cuts,
            cost.circuits,
            cost.least_shots,
            float(self.task.weights.sum()),
            cost.notes,
            sum(map(num_terms, self.task.observables)),
            self.variance,
            width=max(
                (f.width + (f.index in cost.borrowers) for f in partition.fragments), default=0
            ),
        )

    def job(self, watch: "Watcher | None" = None) -> Job:
        """Build the part's job, whose values have shape ``(size,)`` or ``(size, items)``.

        The protocol's job goes through ``watch``. Its values are then multiplied by the factors of
        measured wires that no gate touches.
        """
        task = self.task
        job = self.protocol.job(task) if task.partition.fragments else _no_job(task)
        job = watch(self, job) if watch else job
        if task.batch and not isinstance(self.protocol, Exact):  # Exact handles the batch itself
            job = with_items_last(job, task.batch)
        has_idle = task.partition.fragments and task.partition.idle and not task.function
        if not (has_idle or task.batch):
            return job

        def values(results: Sequence[Any]) -> Array:
            found = job.values(results)
            factors: np.ndarray = np.ones(len(found))
            if has_idle:
                factors[: len(task.terms.idle_factors)] = task.terms.idle_factors
            if task.batch:  # the values lack a batch axis if no broadcast gate affects them
                found = qml.math.reshape(found, (len(found), -1 if len(found) else 1))
                factors = np.outer(factors, np.ones(task.batch))
            return found * constant_like(factors, found)

        return Job(job.tapes, values)

    @property
    def broadcasts(self) -> bool:
        """Whether the part can run a broadcast batch as a whole.

        It cannot if a cut gate is broadcast, as the QPD's coefficients have no batch axis.
        """
        task, partition = self.task, self.task.partition
        if any(task.operations[link.position].batch_size for link in partition.gate_links):
            return False
        return not partition.fragments or self.protocol.broadcasts(task)


Watcher = Callable[[Part, Job], Job]
"""Wraps the job of a part's protocol in one with the same values."""


def _no_job(task: Task) -> Job:
    """Return a job without circuits, for measured wires that no gate touches."""
    if task.function:
        values = np.array([task.function(np.zeros(len(task.measured), dtype=int))], dtype=float)
    else:
        values = task.terms.idle_factors.astype(float)
    if task.samples:
        bits = packed(task, next(filter(is_wide, task.observables)), {})
        values = np.concatenate([values, bits])
    return Job([], lambda _: values)
