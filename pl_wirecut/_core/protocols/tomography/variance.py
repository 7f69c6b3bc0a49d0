"""Support for estimators that run in rounds and report their own variance, for ``wc.estimate``.

A noisy *copy* of a result, or of a fragment's table of expectation values, is the measured one plus
fresh noise distributed as its shot noise. ``reconstruction.variance_propagation`` turns such copies
into a variance.
"""

from math import prod
from typing import Protocol, TypeVar, runtime_checkable
from zlib import crc32

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import table_shapes
from pl_wirecut._core.reconstruction.resampling import nudged
from pl_wirecut._core.reconstruction.variance_propagation import (
    ValuesWithNoise,
    count_copies,
    with_copies,
)

T = TypeVar("T")


@runtime_checkable
class EstimatesVariance(Protocol):
    """A multi-round estimator that can find an error bar without repeating the whole run."""

    def estimate_with_noise(self, tape: QuantumScript) -> Rounds[ValuesWithNoise] | None:
        """Estimate the values of the marked circuit ``tape``, with samples of their noise.

        Returns:
            A generator of rounds, to be sent a ``CountedResult`` for each circuit; or ``None`` if
            the shots or ``max_circuits`` do not allow it.
        """


def copies_for(task: Task, entries: int | None = None) -> int:
    """Choose how many noisy copies of a task's tables to make: fewer if the tables are large.

    ``entries`` is the total size of one row of every table. By default, every setting is counted.
    """
    fragments = task.partition.fragments
    entries = entries or sum(map(prod, table_shapes(task, task.decompositions())))
    return count_copies(len(task.terms.subobservables[0].rows) * entries * len(fragments))


def copied(rounds: Rounds[T], copies: int) -> Rounds[T]:
    """Adapt rounds to be sent ``CountedResult`` objects, and to work on noisy copies of them.

    The inner rounds receive each result as a batch, of shape ``(size, 1 + copies)``.
    """
    seed = 0
    try:
        batch = next(rounds)
        while True:
            counted = yield batch
            # Seeded by the shots, so that a seeded device gives the same error bar every time.
            seed = crc32(b"".join(found.means.tobytes() for found in counted), seed)
            rng = np.random.default_rng(seed)
            batch = rounds.send([with_copies(found, copies, rng) for found in counted])
    except StopIteration as finished:
        return finished.value


def with_nudged_results(rounds: Rounds[T]) -> Rounds[T]:
    """Adapt rounds so that they work on each result together with its nudged copies."""
    try:
        batch = next(rounds)
        while True:
            batch = rounds.send(nudged(batch, (yield batch)))
    except StopIteration as finished:
        return finished.value
