"""Give one structure to many circuits that differ only in their one-qubit gates.

The settings of a fragment's cuts can make thousands of such circuits, and each structure must be
transpiled. So each *run*, the one-qubit gates before one qubit of some other instruction, becomes a
single rotation wherever the circuits differ in it. They then differ only in their angles.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pl_wirecut._core.devices.qiskit.gates import GATES
from pl_wirecut._core.devices.qiskit.structure import Experiment, Instruction, Structure

MOST_APART = 8
"""Up to so many structures stay as they are, since a fixed gate can be shorter than a rotation."""

NOT_GATES = frozenset({"measure", "reset", "Barrier"})
DIAGONAL = frozenset({"PauliZ", "S", "T", "Adjoint(S)", "Adjoint(T)", "RZ", "U1", "PhaseShift"})

Run = tuple[Instruction, ...]


class Sections(NamedTuple):
    """A structure, divided into its runs and the rest.

    Attributes:
        skeleton: The instructions that are not unconditional one-qubit gates.
        runs: For each of those, the run before each of its qubits and then itself, as a run of one.
        columns: For each of ``runs``, the indices of its angles among the circuit's.
    """

    skeleton: Structure
    runs: list[Run]
    columns: list[Sequence[int]]


def merged(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Return equivalent experiments, of which those with the same skeleton share a structure."""
    structures = dict.fromkeys(experiment.structure for experiment in experiments)
    alike: dict[Structure, dict[Structure, Sections]] = defaultdict(dict)
    for structure in structures if len(structures) > MOST_APART else ():
        sections = _sections(structure)
        alike[sections.skeleton][structure] = sections
    templates = {
        structure: template
        for template in (_Template(own) for own in alike.values() if len(own) > MOST_APART)
        for structure in template.members
    }
    return [templates[e.structure].fill(e) if e.structure in templates else e for e in experiments]


def _sections(structure: Structure) -> Sections:
    skeleton, runs, columns = [], list[Run](), list[Sequence[int]]()
    pending: dict[int, tuple[Run, Sequence[int]]] = {}
    start = 0
    for step in structure:
        name, qubits, num_angles, condition = step
        own, start = range(start, start + num_angles), start + num_angles
        if len(qubits) == 1 and condition is None and name not in NOT_GATES:
            run, before = pending.get(qubits[0], ((), ()))
            pending[qubits[0]] = (*run, step), (*before, *own)
            continue
        for qubit in qubits:
            run, before = pending.pop(qubit, ((), ()))
            runs.append(run)
            columns.append(before)
        skeleton.append(step)
        runs.append((step,))
        columns.append(own)
    return Sections(Structure(skeleton), runs, columns)  # Gates after the last use have no effect.


class _Template:
    """The one structure that stands for some others with the same skeleton."""

    def __init__(self, members: Mapping[Structure, Sections]) -> None:
        self.members = members
        self._rotations: dict[int, str] = {}
        self._kept: list[int] = []
        steps, is_kept = list[Instruction](), list[bool]()
        for place, runs in enumerate(zip(*(own.runs for own in members.values()), strict=True)):
            if is_shared := len(variants := set(runs)) == 1:
                own = runs[0]
                self._kept += [place] * any(step.num_angles for step in own)
            else:
                gates = {step for run in variants for step in run}
                is_diagonal = all(step.name in DIAGONAL for step in gates)
                name, num_angles = ("RZ", 1) if is_diagonal else ("U3", 3)
                own = (Instruction(name, gates.pop().qubits, num_angles),)
                self._rotations[place] = name
            steps += own
            is_kept += [is_shared] * sum(step.num_angles for step in own)
        self._structure, self._is_kept = Structure(steps), np.array(is_kept, dtype=bool)

    def fill(self, experiment: Experiment) -> Experiment:
        """Return a member's experiment with this structure, and the angles that make it equal."""
        _, runs, columns = self.members[experiment.structure]
        given, angles = experiment.angles.tolist(), np.empty(len(self._is_kept))
        angles[self._is_kept] = [given[i] for place in self._kept for i in columns[place]]
        angles[~self._is_kept] = [
            angle
            for place, name in self._rotations.items()
            for angle in _euler_angles(name, runs[place], *[given[i] for i in columns[place]])
        ]
        as_written = experiment.structure, experiment.angles
        return Experiment(self._structure, angles, experiment.readout, as_written)


@lru_cache(maxsize=2**14)
def _euler_angles(rotation: str, run: Run, *angles: float) -> tuple[float, ...]:
    """Return the angles with which ``"U3"`` or ``"RZ"`` equals a run, up to a phase."""
    matrix, rest = np.eye(2), iter(angles)
    for step in run:
        gate = GATES[step.name](*(next(rest) for _ in range(step.num_angles)))
        matrix = gate.to_matrix() @ matrix
    (a, b), (c, d) = matrix
    # Where only their sum matters, one angle takes it all, so a Clifford gate keeps right angles.
    if abs(c) < 1e-9:
        found = 0.0, 0.0, np.angle(d / a)
    elif abs(a) < 1e-9:
        found = np.pi, 0.0, np.angle(-b / c)
    else:
        found = 2 * np.arctan2(abs(c), abs(a)), np.angle(c / a), np.angle(-b / a)
    return found if rotation == "U3" else found[2:]
