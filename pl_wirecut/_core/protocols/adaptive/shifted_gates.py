"""Find the gate that each parameter-shifted circuit changes, and the observables it affects."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from pl_wirecut._core.planning.partition import Fragment, Partition
from pl_wirecut._core.protocols.task import Task


class ShiftedGate(NamedTuple):
    """A copy of the circuit with one gate changed.

    Attributes:
        number: The copy's index among the shifted circuits.
        task: The copy's task.
        position: The position of the changed gate in the circuit.
        observables: Whether the gate lies in each observable's light cone, shape
            ``(observables,)``.
        fragment: The fragment that holds the gate; for a cut gate, that of its first side.
        is_cut: Whether it is a cut gate, whose shift changes QPD coefficients but no circuit.
    """

    number: int
    task: Task
    position: int
    observables: np.ndarray
    fragment: Fragment
    is_cut: bool

    def gate(self) -> Operator:
        """Return the changed gate on the device's wires. Any condition is remapped to them too."""
        operations = self.task.operations
        needed = tuple(
            (position, qubits)
            for position, qubits in self.fragment.gates
            if position == self.position
            or (position < self.position and isinstance(operations[position], MidMeasure))
        )
        return self.task.gates(replace(self.fragment, gates=needed))[-1]


def shifts_of(task: Task, copies: Sequence[Task]) -> tuple[list[ShiftedGate], bool]:
    """Compare shifted copies of a circuit with the original.

    Returns:
        The shifts that can affect some observable, and whether any copy equals the original.
    """
    shifts, has_unshifted, homes = [], False, _homes(task.partition)
    for number, other in enumerate(copies):
        pairs = enumerate(zip(task.operations, other.operations, strict=True))
        position = next((i for i, (a, b) in pairs if a is not b and hash(a) != hash(b)), None)
        if position is None:
            has_unshifted = True
        elif position in homes and (observables := task.terms.affected_by(position)).any():
            shifts.append(ShiftedGate(number, other, position, observables, *homes[position]))
    return shifts, has_unshifted


def gates_by_position(task: Task, fragment: Fragment) -> dict[int, Operator]:
    """Return a fragment's gates by position, as distinct objects that can be swapped singly."""
    gates, seen = {}, set()
    for (position, _), gate in zip(fragment.gates, task.gates(fragment), strict=True):
        gates[position] = copy(gate) if id(gate) in seen else gate
        seen.add(id(gate))
    return gates


@lru_cache(maxsize=4096)
def _homes(partition: Partition) -> dict[int, tuple[Fragment, bool]]:
    """Map each gate's position to its fragment, and to whether it is a cut gate."""
    fragments = partition.fragments
    homes = {position: (f, False) for f in fragments for position, _ in f.gates}
    return homes | {g.position: (fragments[g.fragments[0]], True) for g in partition.gate_links}
