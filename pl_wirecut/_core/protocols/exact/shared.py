"""Simulate a fragment's branches in an executor, which shares their gates and bounds the memory.

Each operator takes a pass over all the states. So the terms of one expectation value that lie in a
single fragment are first summed into one operator.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array, constant_like
from pl_wirecut._core.measurements.product_observables import ProductObservable, num_terms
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
from pl_wirecut._core.reconstruction.contraction import Table, contract
from pl_wirecut._core.subexperiments.branches import Branching, Operand, Overlaps


class SummedTerms(NamedTuple):
    """A task's terms, with those that can be summed replaced by their sums.

    Attributes:
        operands: For each fragment, the operators of its table's rows.
        rows: For each fragment, the row of each sum or remaining term, shape ``(sums,)``.
        sources: The sum that each of the task's terms is in, shape ``(terms,)``.
        shares: The factor that turns that sum's value into the term's, shape ``(terms,)``. The
            terms of a sum get the least values that add up to it.
    """

    operands: list[list[Operand]]
    rows: list[np.ndarray]
    sources: np.ndarray
    shares: np.ndarray


def job(task: Task) -> Job:
    """Build a job with one circuit for each fragment, which returns its matrix elements."""
    fragments, terms = task.partition.fragments, summed_terms(task)
    tapes = [_tape(task, fragment, terms.operands[fragment.index]) for fragment in fragments]

    def table(fragment: Fragment, result: Array) -> Table:
        size = tapes[fragment.index].measurements[0].num_states
        parts = qml.math.reshape(result, (items_in(task, fragment) or 1, -1, size, size, 2))
        elements = parts[..., 0] + 1j * parts[..., 1]
        return table_from(task, fragment, elements, terms.rows[fragment.index])

    def values(results: Sequence[Array]) -> Array:
        sums = qml.math.real(contract(list(map(table, fragments, results))))[terms.sources]
        return sums * constant_like(terms.shares.reshape(-1, *[1] * (sums.ndim - 1)), sums)

    return Job(tapes, values)


def summed_terms(task: Task) -> SummedTerms:
    """Sum the observables that enter one result linearly, and act on the same single fragment."""
    fragments, subobservables = task.partition.fragments, exact_terms(task).subobservables
    homes = {wire: f.index for f in fragments for wire in f.finals}
    groups: dict[tuple, dict[int, float]] = defaultdict(dict)
    for i, observable in enumerate(task.observables):
        places = {homes.get(wire) for wire, _ in observable}
        if (
            (summand := task.summands and task.summands[i])
            and len(places) == 1
            and None not in places
        ):
            groups[summand.result, *places][i] = summand.coefficient
        else:
            groups[i,][i] = 1.0
    sizes = list(map(num_terms, task.observables))
    starts = np.cumsum([0, *sizes])
    sources, shares = np.zeros(starts[-1], dtype=int), np.ones(starts[-1])
    first_rows: list[dict[Operand, int]] = [{} for _ in fragments]
    rows: list[list[np.ndarray]] = [[] for _ in fragments]
    numbers = [{qubit: i for i, qubit in enumerate(staying_qubits(f))} for f in fragments]
    count, lengths = 0, [0] * len(fragments)
    for members in groups.values():
        first, *others = members
        scale = max(map(abs, members.values()))
        coefficients = [c / scale for c in members.values()] if others else [1.0]
        for i, coefficient in zip(members, coefficients, strict=True):
            sources[starts[i] : starts[i + 1]] = count + np.arange(sizes[i])
            shares[starts[i] : starts[i + 1]] = coefficient / np.dot(coefficients, coefficients)
        count += sizes[first]
        for f, own in enumerate(subobservables):
            words = [own.distinct[own.of_observable[i]] for i in members]
            operand = _operand(words, coefficients, numbers[f])
            if operand not in first_rows[f]:
                first_rows[f][operand], lengths[f] = lengths[f], lengths[f] + operand.num_rows
            outcomes = (
                own.rows[starts[first] : starts[first + 1]] - own.starts[own.of_observable[first]]
            )
            rows[f].append(first_rows[f][operand] + outcomes)
    return SummedTerms(
        list(map(list, first_rows)), list(map(np.concatenate, rows)), sources, shares
    )


def _operand(
    words: Sequence[ProductObservable], coefficients: Sequence[float], numbers: dict[int, int]
) -> Operand:
    """Return a fragment's factor of a sum of observables, with its qubits numbered anew."""
    if not words[0]:
        return Operand((((), 1.0),))
    renumbered = (tuple((numbers[qubit], letter) for qubit, letter in word) for word in words)
    return Operand(tuple(zip(renumbered, coefficients, strict=True)), num_terms(words[0]))


def _tape(task: Task, fragment: Fragment, operands: Sequence[Operand]) -> QuantumScript:
    """Build a fragment's circuit, with a ``Branching`` for each incoming wire and cut gate."""
    inputs = [
        Branching([[], [qml.X(wire)]], [wire]) for wire in task.labels(fragment, fragment.inputs)
    ]
    sides = []
    for link in fragment.gate_links:
        branches, f = task.branches[link.index], fragment.index
        options = [branches.gates(f, np.array(i)) for i in range(branches.sizes[f])]
        sides.append([Branching(options, task.labels(fragment, list(link.qubits_in(f).values())))])
    operations = inputs + with_cut_gates(fragment, task.gates(fragment), sides)
    counts = [len(op.options) for op in operations if type(op) is Branching]
    wires = task.labels(fragment, fragment.outputs), task.labels(fragment, staying_qubits(fragment))
    return QuantumScript(operations, [Overlaps(operands, *wires, counts)])
