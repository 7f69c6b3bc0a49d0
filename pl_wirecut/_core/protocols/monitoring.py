"""Have a job estimate its observables' variances from its own samples, with no further circuit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array, jax_shape, on_host, value_of
from pl_wirecut._core.execution.rounds import Rounds, runs_in_rounds
from pl_wirecut._core.measurements.product_observables import num_terms
from pl_wirecut._core.protocols.base import Cost, Job, Protocol, job_in_rounds
from pl_wirecut._core.protocols.nominal_variance import is_monte_carlo
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.reconstruction.resampling import COPIES, nudged, variances_from

MOST_ENTRIES = 2**24
"""The most numbers in the tables of all the nudged copies together."""


def can_monitor(task: Task, protocol: Protocol, cost: Cost) -> bool:
    """Return whether a task has cuts, and tables of our own making, small enough to copy."""
    return (
        bool(task.partition.links)
        and protocol.is_built_in
        and not (task.samples or is_monte_carlo(task, protocol, cost))
        and _most_items(task, cost) > 0
    )


def monitored(task: Task, cost: Cost, job: Job, report: Callable[[Array], None]) -> Job:
    """Return a job with the same circuits and values, which also reports their variances.

    Args:
        task: A task that ``can_monitor`` accepts.
        cost: Its cost.
        job: Its protocol's job.
        report: Is called while the values are computed, with each observable's variance, summed
            over its outcomes. The shape is ``(observables, items)``, and it may be traced.
    """
    if runs_in_rounds(job.tapes[0]):
        estimator = replace(job.tapes[0].measurements[0].estimator, with_copies=True)

        def split(results: Sequence[Array]) -> Array:
            report(results[0][task.size :])
            return results[0][: task.size]

        return Job(job_in_rounds(task, MonitoredEstimator(estimator, task.on([]))).tapes, split)

    def values(results: Sequence[Array]) -> Array:
        copied = job.values(_with_copies(job.tapes, results, _most_items(task, cost)))
        held = value_of(copied)
        report(_by_observable(task, variances_from(copied if held is None else held)))
        return job.values(results)

    return Job(job.tapes, values)


@dataclass(frozen=True)
class MonitoredEstimator:
    """A ``MultiRoundEstimator`` whose vector is another's, followed by the observables' variances.

    Attributes:
        inner: An estimator that gives the unshifted circuit's values with their nudged copies.
        task: Its task.
    """

    inner: Any
    task: Task

    @property
    def size(self) -> int:
        return self.task.size + len(self.task.observables)

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        values, *others = yield from self.inner.estimate(tape, shifted)
        values = values.reshape(len(values), -1)  # it has no copies if no circuit can affect it
        values = np.broadcast_to(values, (len(values), 1 + COPIES))
        variances = _by_observable(self.task, variances_from(values))
        return [np.r_[values[:, 0], variances[:, 0]], *map(self._padded, others)]

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        return list(map(self._padded, (yield from self.inner.shifts(tape, shifted))))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.r_[values, np.zeros(len(self.task.observables))]


def _most_items(task: Task, cost: Cost) -> int:
    """Return how many items of a batch can be copied within ``MOST_ENTRIES``."""
    pairs = zip(task.partition.fragments, task.terms.subobservables, strict=True)
    per_circuit = max(own.num_rows << len(fragment.outputs) for fragment, own in pairs)
    return MOST_ENTRIES // ((1 + COPIES) * (cost.circuits * per_circuit + task.size))


def _with_copies(
    tapes: Sequence[QuantumScript], results: Sequence[Array], items: int
) -> Sequence[Array]:
    """Return the first items of each result with their nudged copies, in NumPy unless traced."""
    results = [result[:, :items] if result.ndim > 1 else result for result in results]
    if (first := value_of(results[0])) is not None:
        return nudged(tapes, [first, *map(np.asarray, map(value_of, results[1:]))])
    starts = list(accumulate(map(len, results)))

    def copies(means: np.ndarray) -> np.ndarray:
        """Nudge means ``(*mapped axes, numbers, items)``, taking the mapped axes for items."""
        front, items = means.shape[:-2], means.shape[-1]
        columns = np.moveaxis(means, -2, 0).reshape(starts[-1], -1)
        found = np.concatenate(nudged(tapes, np.split(columns, starts[:-1])))
        return np.moveaxis(found.reshape(starts[-1], *front, items * (1 + COPIES)), 0, -2)

    means = jax.lax.stop_gradient(jnp.concatenate(results)).reshape(starts[-1], -1)
    shape = jax_shape((starts[-1], means.shape[1] * (1 + COPIES)))
    return jnp.split(on_host(copies, shape, means, vmap_method="expand_dims"), starts[:-1])


def _by_observable(task: Task, variances: Array) -> Array:
    """Sum variances of shape ``(terms, items)`` over each observable's outcomes."""
    sizes = list(map(num_terms, task.observables))
    if isinstance(variances, np.ndarray):
        return np.add.reduceat(variances, np.cumsum([0, *sizes[:-1]]))
    return jax.ops.segment_sum(variances, np.repeat(range(len(sizes)), sizes), len(sizes))
