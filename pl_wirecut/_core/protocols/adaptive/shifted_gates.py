"""Where each shifted copy of a circuit differs from it, and which words that can affect."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from pl_wirecut._core.planning.light_cones import cones
from pl_wirecut._core.planning.observable_terms import ObservableTerms
from pl_wirecut._core.planning.partition import Fragment, Partition
from pl_wirecut._core.protocols.task import Task


class ShiftedGate(NamedTuple):
    """A copy of the circuit with one gate changed.

    Attributes:
        number: Its place among the copies, and ``position`` that of the gate in the circuit.
        words: For each word, whether the gate lies in its light cone.
        fragment: The one that holds the gate; for a cut gate, the one that holds its kernel.
        is_cut: Whether it is a cut gate, which changes a kernel and no circuit.
    """

    number: int
    task: Task
    position: int
    observables: np.ndarray
    fragment: Fragment
    is_cut: bool

    def gate(self) -> Operator:
        """The changed gate, on the device's wires, with any measurements that it reads."""
        operations = self.task.operations
        needed = tuple(
            (position, qubits)
            for position, qubits in self.fragment.gates
            if position == self.position
            or (position < self.position and isinstance(operations[position], MidMeasure))
        )
        return self.task.gates(replace(self.fragment, gates=needed))[-1]


def shifts_of(task: Task, copies: Sequence[Task]) -> tuple[list[ShiftedGate], bool]:
    """The shifts that can affect some word, and whether any copy is the circuit itself."""
    shifts, has_unshifted, homes = [], False, _homes(task.partition)
    for number, other in enumerate(copies):
        pairs = enumerate(zip(task.operations, other.operations, strict=True))
        position = next((i for i, (a, b) in pairs if a is not b and hash(a) != hash(b)), None)
        if position is None:
            has_unshifted = True
        elif position in homes and (observables := _affected(task.terms, position)).any():
            shifts.append(ShiftedGate(number, other, position, observables, *homes[position]))
    return shifts, has_unshifted


def gates_by_position(task: Task, fragment: Fragment) -> dict[int, Operator]:
    """A fragment's gates, each an object of its own, so that one can be swapped for another."""
    gates, seen = {}, set()
    for (position, _), gate in zip(fragment.gates, task.gates(fragment), strict=True):
        gates[position] = copy(gate) if id(gate) in seen else gate
        seen.add(id(gate))
    return gates


@lru_cache(maxsize=4096)
def _homes(partition: Partition) -> dict[int, tuple[Fragment, bool]]:
    fragments = partition.fragments
    homes = {position: (f, False) for f in fragments for position, _ in f.gates}
    return homes | {g.position: (fragments[g.fragments[0]], True) for g in partition.gate_links}


def _affected(terms: ObservableTerms, position: int) -> np.ndarray:
    size = len(terms.observables)
    octets = np.frombuffer(_cones(terms)[position].to_bytes(-(-size // 8), "little"), np.uint8)
    return np.unpackbits(octets, count=size, bitorder="little").astype(bool)


@lru_cache(maxsize=4096)
def _cones(terms: ObservableTerms) -> list[int]:
    return cones(terms.partition.steps, terms.observables)
