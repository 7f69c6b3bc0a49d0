"""Rounds that also tell their own variance, for ``wc.estimate``."""

from math import prod
from typing import Protocol, TypeVar, runtime_checkable
from zlib import crc32

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import sides_of
from pl_wirecut._core.reconstruction.variance_propagation import (
    ValuesWithNoise,
    count_copies,
    with_copies,
)

T = TypeVar("T")


@runtime_checkable
class EstimatesVariance(Protocol):
    """An experiment that may need no repeats for an error bar."""

    def spread(self, tape: QuantumScript) -> Rounds[ValuesWithNoise] | None:
        """Rounds that are sent each circuit's ``Counted``; ``None`` if the shots are too few."""


def copies_for(task: Task, entries: int | None = None) -> int:
    """How many copies a task can afford. By default its tables have a cell for every setting."""
    fragments, cuts = task.partition.fragments, task.decompositions()
    entries = entries or sum(
        prod(side.num_entries for side in sides_of(f, cuts)) for f in fragments
    )
    return count_copies(len(task.terms.subobservables[0].rows) * entries * len(fragments))


def copied(rounds: Rounds[T], copies: int) -> Rounds[T]:
    """The same rounds, with each result in a batch with its noisy copies."""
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
