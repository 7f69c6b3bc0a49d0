"""Simulate a fragment's branches as one broadcast batch, in the caller's framework."""

from collections.abc import Sequence

import jax
import numpy as np
import pennylane as qml
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.base import Job
from pl_wirecut._core.protocols.exact.tables import (
    exact_terms,
    items_in,
    staying_qubits,
    table_from,
    with_cut_gates,
)
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import leading_state
from pl_wirecut._core.reconstruction.amplitudes import overlaps
from pl_wirecut._core.reconstruction.contraction import Table, contract
from pl_wirecut._core.subexperiments.broadcasting import take_items


def job(task: Task) -> Job:
    """Build a job with one broadcast circuit for each fragment, which returns its states."""
    fragments = task.partition.fragments

    def values(states: Sequence[Array]) -> Array:
        return qml.math.real(contract([_table(task, f, states[f.index]) for f in fragments]))

    # The first state sets the simulation's precision, which in JAX may be single.
    in_jax = any(isinstance(p, jax.Array) for op in task.operations for p in op.data)
    dtype = jax.dtypes.canonicalize_dtype(float) if in_jax else np.dtype(float)
    return Job([_tape(task, fragment, dtype) for fragment in fragments], values)


def _tape(task: Task, fragment: Fragment, dtype: np.dtype) -> QuantumScript:
    """Build a fragment's circuit, broadcast over [item, input state, branch of each cut gate].

    It returns the state vector, with the outgoing qubits first.
    """
    operations, inputs = task.gates(fragment), task.labels(fragment, fragment.inputs)
    cut_gates = [task.branches[link.index] for link in fragment.gate_links]
    counts = [branches.sizes[fragment.index] for branches in cut_gates]
    grid = np.indices((items_in(task, fragment) or 1, 2 ** len(inputs), *counts))
    items, states, *chosen = grid.reshape(len(grid), -1)
    if items_in(task, fragment) and (inputs or counts):
        operations = [take_items(op, items) for op in operations]
    sides = [own.gates(fragment.index, i) for own, i in zip(cut_gates, chosen, strict=True)]
    operations = with_cut_gates(fragment, operations, sides)
    if leading_state(operations, inputs):
        bits = states >> np.arange(len(inputs))[::-1, None] & 1
        operations[1:1] = map(qml.RY, np.pi * bits, inputs)
    elif inputs:
        operations.insert(0, qml.StatePrep(np.eye(2 ** len(inputs), dtype=dtype)[states], inputs))
    state = StateMP(wires=Wires(task.labels(fragment, fragment.outputs + staying_qubits(fragment))))
    return QuantumScript(operations, [state])


def _table(task: Task, fragment: Fragment, states: Array) -> Table:
    """Build a fragment's table from the state vectors that its ``_tape`` returned."""
    qubits, own = staying_qubits(fragment), exact_terms(task).subobservables[fragment.index]
    states = qml.math.reshape(states, (items_in(task, fragment) or 1, -1, 2 ** len(qubits)))
    return table_from(task, fragment, overlaps(states, qubits, own.distinct), own.rows)
