"""The exact protocol: simulate each fragment's state vector once, with no sampling.

A *branch* of a cut is a basis state of its wires, or one local operator of its gate. A fragment is
simulated on a broadcast batch of all the branches of its incoming wires and cut gates. Those of its
outgoing wires are read off the final state. For a subobservable O, its table is then

    table[row of O, (a, b)] = <ψ_b| O |ψ_a>,

where a and b each choose a branch of every cut.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import jax
import numpy as np
import pennylane as qml
from pennylane.measurements import StateMP
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.limits import check_memory
from pl_wirecut._core.measurements.product_observables import Subobservables
from pl_wirecut._core.planning.observable_terms import ObservableTerms, terms_of
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.base import Cost, Job, Protocol, check_circuits, check_tables
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import leading_state
from pl_wirecut._core.reconstruction.amplitudes import overlaps
from pl_wirecut._core.reconstruction.contraction import BATCH, Table, contract
from pl_wirecut._core.reconstruction.pooling import pair_axes
from pl_wirecut._core.subexperiments.broadcasting import take_items

MOST_ENTRIES_IN_A_BATCH = 2**26


@dataclass(frozen=True, eq=False)
class Exact(Protocol):
    """Simulate each fragment once, with the branches of its cuts as one broadcast batch.

    The branches are the basis states of the incoming wires and the local operators of the cut
    gates. The protocol needs ``default.qubit``, backpropagation and no shots, and is by far the
    fastest. It takes no noise channel, and no mid-circuit measurement that cannot be deferred.

    >>> wc.Exact() == "exact"
    True
    """

    def obstacle(self, task: Task) -> str | None:
        traits, diff_method = task.options.traits, task.options.diff_method
        if task.shots:
            return "the QNode has shots"
        if not traits.state_vector:
            return f"{traits.name} gives no state vector with backpropagation"
        if diff_method not in ("best", "backprop", None):
            return f"diff_method is {diff_method!r}, not backpropagation"
        if task.has(MidMeasure) or task.has(qml.operation.Channel):
            return "the circuit holds a mid-circuit measurement or a noise channel"
        return None

    def broadcasts(self, task: Task) -> bool:
        largest = max(
            prod(sizes) * max(subobservables.num_rows * prod(sizes), 2**fragment.width)
            for fragment, subobservables, sizes in zip(
                task.partition.fragments, _terms(task).subobservables, _sizes(task), strict=True
            )
        )
        return type(self) is Exact and (task.batch or 1) * largest <= MOST_ENTRIES_IN_A_BATCH

    def cost(self, task: Task) -> Cost:
        fragments, sizes = task.partition.fragments, _sizes(task)
        gammas = tuple(link.gamma for link in task.branches)
        widest = max(prod(sizes[f.index]) << len(_others(f)) for f in fragments)
        check_memory(16 * widest, f"At gamma = {prod(gammas):,.6g}, the states of a fragment")
        check_tables(task, [[size**2 for size in own] for own in sizes], _terms(task))
        check_circuits(task, len(fragments), gammas)
        return Cost(gammas, len(fragments))

    def job(self, task: Task) -> Job:
        fragments, subobservables = task.partition.fragments, _terms(task).subobservables

        def values(states: Sequence[Array]) -> Array:
            tables = [_table(task, f, subobservables[f.index], states[f.index]) for f in fragments]
            return qml.math.real(contract(tables))

        # The first state sets the simulation's precision, which in JAX may be single.
        in_jax = any(isinstance(p, jax.Array) for op in task.operations for p in op.data)
        dtype = jax.dtypes.canonicalize_dtype(float) if in_jax else np.dtype(float)
        return Job([_tape(task, fragment, dtype) for fragment in fragments], values)


def _terms(task: Task) -> ObservableTerms:
    """Split the observables among the fragments, ignoring light cones.

    No shots are pooled, so equal subobservables can always share a row.
    """
    return terms_of(task.partition, task.observables)


def _sizes(task: Task) -> list[list[int]]:
    """Return the number of branches of each link, for each fragment."""
    fragments = task.partition.fragments
    return [[task.branches[link.index].sizes[f.index] for link in f.links] for f in fragments]


def _others(fragment: Fragment) -> tuple[int, ...]:
    """Return the fragment's qubits that do not leave through a cut."""
    leaving = set(fragment.outputs)
    return tuple(qubit for qubit in range(fragment.width) if qubit not in leaving)


def _items(task: Task, fragment: Fragment) -> int | None:
    """Return the batch size if the fragment has a broadcast gate, or else ``None``."""
    is_broadcast = task.batch and any(task.operations[i].batch_size for i, _ in fragment.gates)
    return task.batch if is_broadcast else None


def _tape(task: Task, fragment: Fragment, dtype: np.dtype) -> QuantumScript:
    """Build a fragment's circuit, broadcast over [item, input state, branch of each cut gate].

    It returns the state vector, with the outgoing qubits first.
    """
    operations, inputs = task.gates(fragment), task.labels(fragment.inputs)
    counts = [task.branches[link.index].sizes[fragment.index] for link in fragment.gate_links]
    grid = np.indices((_items(task, fragment) or 1, 2 ** len(inputs), *counts))
    items, states, *chosen = grid.reshape(len(grid), -1)
    if _items(task, fragment) and (inputs or counts):
        operations = [take_items(op, items) for op in operations]
    positions = [position for position, _ in fragment.gates]
    for link, branches in reversed(list(zip(fragment.gate_links, chosen, strict=True))):
        at, gates = bisect_left(positions, link.position), task.branches[link.index].gates
        operations[at:at] = gates(fragment.index, branches) if gates else ()
    if leading_state(operations, inputs):
        bits = states >> np.arange(len(inputs))[::-1, None] & 1
        operations[1:1] = map(qml.RY, np.pi * bits, inputs)
    elif inputs:
        operations.insert(0, qml.StatePrep(np.eye(2 ** len(inputs), dtype=dtype)[states], inputs))
    state = StateMP(wires=Wires(task.labels(fragment.outputs + _others(fragment))))
    return QuantumScript(operations, [state])


def _table(task: Task, fragment: Fragment, subobservables: Subobservables, states: Array) -> Table:
    """Build a fragment's table from the state vectors that its ``_tape`` returned."""
    own, others = [task.branches[link.index] for link in fragment.links], _others(fragment)
    sizes, items = [link.sizes[fragment.index] for link in own], _items(task, fragment)
    states = qml.math.reshape(states, (items or 1, -1, 2 ** len(others)))
    values, axes = overlaps(states, others, subobservables.distinct), fragment.axes
    if items:
        values, axes = qml.math.transpose(values, (1, 2, 3, 0)), (*axes, BATCH)
    kernels = tuple(
        branches.kernel
        for link, branches in zip(fragment.links, own, strict=True)
        if branches.kernel and link.fragments[0] == fragment.index
    )
    return Table(
        pair_axes(values, sizes, sizes, (items,) if items else ()),
        subobservables.rows,
        axes,
        kernels,
    )
