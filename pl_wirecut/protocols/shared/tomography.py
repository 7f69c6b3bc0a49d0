"""The plain circuits of one fragment: every input state, outgoing basis and group of pieces."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut.execution.tally import RecordTally, Statistic, WireTally
from pl_wirecut.links.decompositions import Decomposition
from pl_wirecut.measurements.words import Group, Pieces
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.shared.analytic import AnalyticReading
from pl_wirecut.protocols.task import Task, leading_state
from pl_wirecut.reconstruction.contraction import Table
from pl_wirecut.reconstruction.pooling import pair_axes, pool
from pl_wirecut.reconstruction.statistics import Means, TableSection
from pl_wirecut.support.arrays import Array, kron

Gates = Sequence[Operator]


@dataclass(frozen=True)
class Tomography:
    """Circuits that fill a table, in the order [group, input state, outgoing bases].

    Attributes:
        states: The gates that prepare each input state.
        shots: The shots of each circuit, or ``None`` for exact results.
    """

    task: Task
    fragment: Fragment
    cuts: Sequence[Decomposition]
    pieces: Pieces
    states: Sequence[Gates]
    shots: np.ndarray | None

    def tapes(self, gates: Gates) -> list[QuantumScript]:
        """The circuits around a fragment's gates."""
        task, links = self.task, self.fragment.outgoing
        exits = [
            [task.basis_change(cut, j, link.source_qubits, inverse=True) for j in range(len(cut))]
            for link, cut in zip(links, self._leaving, strict=True)
        ]
        shots = iter([] if self.shots is None else self.shots.ravel().tolist())
        tapes, lead = [], leading_state(gates, task.labels(self.fragment.inputs))
        for group in self.pieces.groups:
            rotations = task.rotations(group.basis)
            final, measurements = self._reading(group)
            for state, bases in product(self.states, product(*exits)):
                changes = (gate for basis in bases for gate in basis)
                operations = [*gates[:lead], *state, *gates[lead:], *rotations, *changes, *final]
                tapes.append(QuantumScript(operations, measurements, shots=next(shots, None)))
        return tapes

    def values(self, results: Sequence[Any]) -> Array:
        """An array [row, input state, an axis (j, y) for each outgoing cut]."""
        groups, bases = self.pieces.groups, [len(cut) for cut in self._leaving]
        settings = len(self.states) * prod(bases)
        group_rows = [settings * self.pieces.rows_of(group.members) for group in groups]
        rows = [first + setting for first in group_rows for setting in range(settings)]
        if self.shots is None:
            by_group = [results[i * settings : (i + 1) * settings] for i in range(len(groups))]
            results = [self._analytic(g).means(r) for g, r in zip(groups, by_group, strict=True)]
            rows = [np.concatenate(rows[i : i + settings]) for i in range(0, len(rows), settings)]
        pooled = pool(results, rows, [1] * len(rows) if self.shots is None else self.shots.ravel())
        values = pair_axes(pooled, bases, [cut.dimension for cut in self._leaving])
        return qml.math.reshape(values, (-1, len(self.states), *values.shape[1:]))

    def table(self, results: Sequence[Any]) -> Table:
        """The table, when the input states are those of the cuts' designs."""
        return table_of(self.fragment, self.cuts, self.values(results), self.pieces.rows)

    @property
    def _leaving(self) -> list[Decomposition]:
        return [self.cuts[link.index] for link in self.fragment.outgoing]

    def _analytic(self, group: Group) -> AnalyticReading:
        pieces = tuple(self.pieces.pieces[i] for i in group.members)
        return AnalyticReading.of(self.task, pieces, self.fragment.outputs)

    def _reading(self, group: Group) -> tuple[Gates, list[MeasurementProcess]]:
        if self.shots is None:
            return [], self._analytic(group).measurements()
        outputs = self.fragment.outputs
        pieces = tuple(self.pieces.pieces[i] for i in group.members)
        qubits = (*outputs, *(qubit for qubit, _ in group.basis))
        statistic = Means(qubits, (TableSection(pieces, outcome=outputs),))
        return tally(self.task, self.fragment, statistic, qubits)


def tally(
    task: Task, fragment: Fragment, statistic: Statistic, qubits: Sequence[Any]
) -> tuple[Gates, list[MeasurementProcess]]:
    """The last operations and the measurement of a circuit that reports a statistic."""
    wires: Sequence[Hashable] = task.labels(qubits)
    if task.options.traits.mcm_method and task.has(MidMeasure, fragment):
        # Next to mid-circuit measurements, PennyLane admits a custom result only of their kind.
        record = [qml.measure(wire).measurements[0] for wire in wires]
        return record, [RecordTally(statistic, record, fragment.index)]
    return [], [WireTally(statistic, wires, fragment.index)]


def table_of(
    fragment: Fragment, cuts: Sequence[Decomposition], values: Array, rows: np.ndarray
) -> Table:
    """A fragment's table, from values whose cells run over (j, z) and (j, y), cut by cut."""
    shape = (-1, *(len(cuts[i]) * cuts[i].dimension for i in fragment.axes))
    kernels = tuple(cuts[link.index].kernel for link in fragment.outgoing)
    return Table(qml.math.reshape(values, shape), rows, fragment.axes, kernels)


def design_state(task: Task, cut: Decomposition, qubits: Sequence[int], j: int, z: int) -> Gates:
    """The gates for state z of basis j. Bits are angles, so all z share one compiled circuit."""
    bits = [z >> shift & 1 for shift in reversed(range(len(qubits)))]
    flips = [qml.RX(np.pi * bit, wire) for bit, wire in zip(bits, task.labels(qubits), strict=True)]
    return [*flips, *task.basis_change(cut, j, qubits)]


def design_states(task: Task, fragment: Fragment, cuts: Sequence[Decomposition]) -> list[Gates]:
    """Every combination of the incoming cuts' states."""
    return combinations(
        [
            design_state(task, cuts[link.index], link.target_qubits, j, z)
            for j, z in product(range(len(cuts[link.index])), range(link.dimension))
        ]
        for link in fragment.incoming
    )


def combinations(choices: Any) -> list[Gates]:
    """Every way to take one run of gates from each choice."""
    return [[gate for gates in chosen for gate in gates] for chosen in product(*choices)]


def basis_shares(fragment: Fragment, cuts: Sequence[Decomposition]) -> np.ndarray:
    """The share of the shots for each combination of outgoing bases."""
    return kron([cuts[link.index].probabilities for link in fragment.outgoing])


def state_shares(fragment: Fragment, cuts: Sequence[Decomposition]) -> np.ndarray:
    """The share of the shots for each of ``design_states``, when nothing is known of the input."""
    shares = [
        np.repeat(cuts[link.index].probabilities, link.dimension) / link.dimension
        for link in fragment.incoming
    ]
    return kron(shares)


def count_settings(fragment: Fragment, cuts: Sequence[Decomposition]) -> tuple[int, int]:
    """The numbers of design states that come in, and of bases that go out."""
    states = prod(len(cuts[link.index]) * link.dimension for link in fragment.incoming)
    return states, prod(len(cuts[link.index]) for link in fragment.outgoing)
