"""Run a job on a broadcast batch: one set of circuits, and tables with a last axis for items."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import prod

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.protocols.base import Job
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes


def with_items_last(job: Job, items: int) -> Job:
    """Wrap a job so that it receives each broadcast result with shape ``(numbers, items)``.

    Every item must have its own shots. So a circuit with shots but no broadcast gate is given a
    broadcast ``GlobalPhase`` of 0.
    """
    idle, sizes = qml.GlobalPhase(np.zeros(items)), batch_sizes(job.tapes)
    pairs = list(zip(job.tapes, sizes, strict=True))
    tapes = [_with_gate(tape, idle) if tape.shots and not size else tape for tape, size in pairs]

    def values(results: Sequence[Array]) -> Array:
        return job.values(
            [
                _items_last(result, tape, items) if size or tape.shots else result
                for result, (tape, size) in zip(results, pairs, strict=True)
            ]
        )

    return Job(tapes, values)


def _with_gate(tape: QuantumScript, gate: qml.operation.Operator) -> QuantumScript:
    return QuantumScript([*tape.operations, gate], tape.measurements, tape.shots)


def _items_last(vector: Array, tape: QuantumScript, items: int) -> Array:
    """Reorder a flat result from [measurement, item, number] to shape ``(numbers, items)``."""
    ends = accumulate((items * prod(m.shape()) for m in tape.measurements), initial=0)
    blocks = [qml.math.reshape(vector[start:stop], (items, -1)) for start, stop in pairwise(ends)]
    return qml.math.transpose(blocks[0] if len(blocks) == 1 else qml.math.concatenate(blocks, 1))
