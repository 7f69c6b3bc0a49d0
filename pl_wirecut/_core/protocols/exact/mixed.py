"""Simulate a fragment's branches as one density matrix, for circuits with noise channels.

Each incoming wire and cut gate gets extra wires in |+>, which choose its branch. The block (a, b)
of the density matrix is then what the fragment makes of ket branch a and bra branch b.
"""

from collections.abc import Iterator, Sequence
from math import prod

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.base import Job
from pl_wirecut._core.protocols.exact.tables import (
    branch_counts,
    exact_terms,
    items_in,
    staying_qubits,
    table_from,
    with_cut_gates,
)
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import leading_state
from pl_wirecut._core.reconstruction.amplitudes import block_traces
from pl_wirecut._core.reconstruction.contraction import Table, contract
from pl_wirecut._core.subexperiments.branches import BranchDensityMatrix


def job(task: Task) -> Job:
    """Build a job with one circuit for each fragment, which returns its density matrix."""
    fragments = task.partition.fragments

    def values(matrices: Sequence[Array]) -> Array:
        return qml.math.real(contract([_table(task, f, matrices[f.index]) for f in fragments]))

    return Job([_tape(task, fragment) for fragment in fragments], values)


def _tape(task: Task, fragment: Fragment) -> QuantumScript:
    """Build a fragment's circuit. Its matrix is on the extra, the outgoing and the other wires."""
    names, inputs = _new_wires(task), task.labels(fragment, fragment.inputs)
    extra, sides = [next(names) for _ in inputs], []
    copies = list(map(qml.CNOT, zip(extra, inputs, strict=True)))
    for link in fragment.gate_links:
        branches = task.branches[link.index]
        controls = [next(names) for _ in range(branches.sizes[fragment.index].bit_length() - 1)]
        sides.append(branches.controlled(fragment.index, controls))
        extra += controls
    operations = with_cut_gates(fragment, task.gates(fragment), sides)
    start = leading_state(operations, inputs)
    operations[start:start] = [*map(qml.H, extra), *copies]
    wires = [*extra, *task.labels(fragment, fragment.outputs + staying_qubits(fragment))]
    return QuantumScript(operations, [BranchDensityMatrix(wires=Wires(wires))])


def _new_wires(task: Task) -> Iterator[int]:
    return (wire for wire in range(2**31) if wire not in task.wires)


def _table(task: Task, fragment: Fragment, matrix: Array) -> Table:
    qubits, own = staying_qubits(fragment), exact_terms(task).subobservables[fragment.index]
    count = prod(branch_counts(task, fragment))
    blocks = qml.math.reshape(
        matrix, (items_in(task, fragment) or 1, *[count, 2 ** len(qubits)] * 2)
    )
    elements = block_traces(blocks, qubits, own.distinct) * (count >> len(fragment.outputs))
    return table_from(task, fragment, elements, own.rows)
