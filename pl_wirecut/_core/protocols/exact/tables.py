"""What the exact protocol's simulations share: the sizes of the branches, and the tables' form."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.planning.observable_terms import ObservableTerms, terms_of
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.reconstruction.contraction import BATCH, Table
from pl_wirecut._core.reconstruction.pooling import pair_axes


def exact_terms(task: Task) -> ObservableTerms:
    """Split the observables among the fragments, ignoring light cones.

    No shots are pooled, so equal subobservables can always share a row.
    """
    return terms_of(task.partition, task.observables)


def branch_counts(task: Task, fragment: Fragment) -> list[int]:
    """Return the number of branches of each of a fragment's links."""
    return [task.branches[link.index].sizes[fragment.index] for link in fragment.links]


def staying_qubits(fragment: Fragment) -> tuple[int, ...]:
    """Return the fragment's qubits that do not leave through a cut."""
    leaving = set(fragment.outputs)
    return tuple(qubit for qubit in range(fragment.width) if qubit not in leaving)


def items_in(task: Task, fragment: Fragment) -> int | None:
    """Return the batch size if the fragment has a broadcast gate, or else ``None``."""
    is_broadcast = task.batch and any(task.operations[i].batch_size for i, _ in fragment.gates)
    return task.batch if is_broadcast else None


def with_cut_gates(
    fragment: Fragment, gates: Sequence[Operator], sides: Sequence[Sequence[Operator]]
) -> list[Operator]:
    """Insert among a fragment's own gates those that stand for each of its cut gates."""
    positions = [position for position, _ in fragment.gates]
    places = np.searchsorted(positions, [link.position for link in fragment.gate_links])
    operations = list(gates)
    for place, side in reversed(list(zip(places.tolist(), sides, strict=True))):
        operations[place:place] = side
    return operations


def table_from(task: Task, fragment: Fragment, elements: Array, rows: np.ndarray) -> Table:
    """Build a fragment's table.

    Args:
        task: The task.
        fragment: The fragment.
        elements: The matrix elements [item, row, a, b], with one item if there is no batch.
        rows: The row of each term.
    """
    sizes, items, axes = branch_counts(task, fragment), items_in(task, fragment), fragment.axes
    if items:
        elements, axes = qml.math.transpose(elements, (1, 2, 3, 0)), (*axes, BATCH)
    own = (
        task.branches[link.index] for link in fragment.links if link.fragments[0] == fragment.index
    )
    kernels = tuple(branches.kernel for branches in own if branches.kernel)
    return Table(pair_axes(elements, sizes, sizes, (items,) if items else ()), rows, axes, kernels)
