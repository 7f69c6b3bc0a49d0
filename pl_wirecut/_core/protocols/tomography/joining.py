"""Compute a task's result from its fragments' tables: the terms' values, then any samples.

Samples are drawn here only for a *wide* observable, which has too many outcomes to list.
"""

from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like, jax_shape, on_host, value_of
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_OUTCOME_WIRES
from pl_wirecut._core.measurements.product_observables import ProductObservable, is_wide, num_terms
from pl_wirecut._core.measurements.sampling import BITS_IN_A_NUMBER
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.reconstruction.bitstrings import draw_outcomes
from pl_wirecut._core.reconstruction.contraction import Table, contract, through_kernels


def join(task: Task, tables: Sequence[Table]) -> Array:
    """Contract the tables, and append the samples of a wide observable, if the task has one.

    Args:
        task: The task.
        tables: One for each fragment, in order. Further tables, such as weights, may follow.

    Returns:
        Shape ``(task.size,)``, or ``(task.size, items)`` if the tables have a batch.
    """
    values = contract(tables)
    if not task.samples:
        return values
    observable = next(filter(is_wide, task.observables))
    term = sum(map(num_terms, task.observables[: task.observables.index(observable)]))
    wires = [[wire for wire, _ in observable if wire in f.finals] for f in task.partition.fragments]
    counts = [2 ** len(own) for own in wires] + [1] * (len(tables) - len(wires))
    arrays, all_axes = [], []
    for table, count in zip(tables, counts, strict=True):
        weighted, axes = through_kernels(table)
        arrays.append(weighted[table.rows[term] : table.rows[term] + count])
        all_axes.append(axes)

    def draw(*known: np.ndarray) -> np.ndarray:
        pairs = zip(known, all_axes, strict=True)
        own = [Table(array.astype(float), np.arange(len(array)), axes) for array, axes in pairs]
        outcomes, bits = draw_outcomes(own, task.samples, task.options.rng), {}
        for fragment, held in zip(task.partition.fragments, wires, strict=True):
            for shift, wire in enumerate(sorted(held, key=fragment.finals.__getitem__)[::-1]):
                bits[wire] = (outcomes[fragment.index] >> shift & 1).astype(np.int8)
        return packed(task, observable, bits)

    if any(isinstance(array, jax.Array) for array in arrays):
        shape = jax_shape((task.size - len(values),))
        drawn = on_host(draw, shape, *jax.lax.stop_gradient(arrays))
    else:
        drawn = constant_like(draw(*map(value_of, arrays)), values)  # type: ignore[arg-type]
    return qml.math.concatenate([values, drawn])


def packed(
    task: Task, observable: ProductObservable, sampled: Mapping[Hashable, np.ndarray]
) -> np.ndarray:
    """Pack the sampled bits of a wide observable, in the form that ``sampling.unpacked`` reads.

    Args:
        task: The task.
        observable: The wide observable.
        sampled: The bits of each wire that a fragment holds, shape ``(samples,)``.

    Returns:
        A vector, flattened from [group of ``BITS_IN_A_NUMBER`` wires, sample].
    """
    numbers = np.zeros((-(-len(observable) // BITS_IN_A_NUMBER), task.samples), dtype=np.int32)
    for i, (wire, letter) in enumerate(observable):
        if wire in sampled:
            bits = sampled[wire]
        else:  # no gate touches it
            bits = task.options.rng.integers(1 if letter == "z" else 2, size=task.samples)
        numbers[i // BITS_IN_A_NUMBER] |= bits.astype(np.int32) << i % BITS_IN_A_NUMBER
    return numbers.ravel().astype(float)


def overfull_fragment(task: Task) -> tuple[int, int] | None:
    """Return a fragment with too many sampled wires for a table, if any: its index and how many."""
    wires = {wire for observable in filter(is_wide, task.observables) for wire, _ in observable}
    counts = ((f.index, len(wires & f.finals.keys())) for f in task.partition.fragments)
    return next((pair for pair in counts if pair[1] > MAX_OUTCOME_WIRES), None)


def check_samples(task: Task) -> None:
    """Raise a ``CutError`` if a fragment has too many sampled wires to tabulate their outcomes."""
    if found := overfull_fragment(task):
        raise CutError(
            f"Fragment {found[0]} holds {found[1]} of the sampled wires, past the limit of "
            f"{MAX_OUTCOME_WIRES} for one fragment. Make the fragments narrower, or sample "
            "fewer wires. A QNode with no cut has no such limit."
        )
