"""The paper's Algorithms 1 and 2 as one circuit, whose fragments take turns on the same qubits."""

from collections.abc import Hashable, Sequence
from functools import reduce
from operator import and_

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pl_wirecut.links.decompositions import Decomposition
from pl_wirecut.measurements.words import Word
from pl_wirecut.planning.partition import Fragment, Link
from pl_wirecut.protocols.task import Task


def outcome_labels(link: Link) -> tuple[Hashable, ...]:
    """The labels of y, the outcome measured upstream of a cut."""
    return tuple((link.source, qubit) for qubit in link.source_qubits)


def state_labels(link: Link) -> tuple[Hashable, ...]:
    """The labels of z, the state prepared downstream of a cut."""
    return tuple(("state", link.index, i) for i in range(len(link.wires)))


def coin_label(link: Link) -> Hashable:
    """The label of w, which says whether Algorithm 2 drew z afresh."""
    return ("coin", link.index)


class DynamicCircuit:
    """One dynamic circuit, for one basis at each cut and one for each fragment's measured qubits.

    Attributes:
        record: The measurement behind each label. A fragment's qubit is (fragment, qubit).
    """

    def __init__(
        self,
        task: Task,
        gates: Sequence[Sequence[Operator]],
        cuts: Sequence[Decomposition],
        setting: Sequence[int],
        bases: Sequence[Word],
        algorithm: int,
    ) -> None:
        self.operations: list[Operator] = []
        self.record: dict[Hashable, MidMeasure] = {}
        self._task, self._cuts, self._setting, self._algorithm = task, cuts, setting, algorithm
        fragments = [task.partition.fragments[i] for i in nx.topological_sort(task.partition.graph)]
        for turn, fragment in enumerate(fragments):
            for link in fragment.incoming:
                self._prepare(link)
            self.operations += gates[fragment.index]
            needed_later = max((later.width for later in fragments[turn + 1 :]), default=0)
            self._read(fragment, bases[fragment.index], needed_later)

    def _read(self, fragment: Fragment, basis: Word, needed_later: int) -> None:
        for link in fragment.outgoing:
            cut, j = self._cuts[link.index], self._setting[link.index]
            self.operations += self._task.basis_change(cut, j, link.source_qubits, inverse=True)
        self.operations += self._task.rotations(basis)
        read = {*fragment.outputs, *(qubit for qubit, _ in basis)}
        for qubit in range(fragment.width):
            if qubit in read or qubit < needed_later:
                label = (fragment.index, qubit) if qubit in read else None
                self._measure(self._task.wires[qubit], label, reset=qubit < needed_later)

    def _prepare(self, link: Link) -> None:
        cut, j = self._cuts[link.index], self._setting[link.index]
        wires, keep, d = self._task.labels(link.target_qubits), cut.keeps[j], link.dimension
        if np.isclose(keep, 1 / d):  # z does not depend on y
            self.operations += [qml.H(wire) for wire in wires]
        elif keep == 1:
            self._copy_outcome(link, wires)
        elif cut.signed_by_coin or (self._algorithm == 2 and keep > 1 / d):
            self._copy_or_scramble(link, wires, scramble=(1 - keep) * d / (d - 1))
        else:
            self._draw_difference(wires, keep)
            self._copy_outcome(link, wires)
        for wire, label in zip(wires, state_labels(link), strict=True):
            self._measure(wire, label)
        self.operations += self._task.basis_change(cut, j, link.target_qubits)

    def _copy_outcome(self, link: Link, wires: Sequence[Hashable]) -> None:
        for wire, label in zip(wires, outcome_labels(link), strict=True):
            self.operations.append(Conditional(MeasurementValue([self.record[label]]), qml.X(wire)))

    def _copy_or_scramble(self, link: Link, wires: Sequence[Hashable], scramble: float) -> None:
        """Algorithm 2. A cut wire tosses the coin first, so that no ancilla is needed."""
        self.operations.append(qml.RY(_angle(scramble), wires[0]))
        coin = self._measure(wires[0], coin_label(link), reset=True)
        self._copy_outcome(link, wires)
        self.operations += [Conditional(coin, qml.H(wire)) for wire in wires]

    def _draw_difference(self, wires: Sequence[Hashable], keep: float) -> None:
        """Algorithm 1. Leave y XOR z on the wires: zero with chance ``keep``, else any other."""
        other = (1 - keep) / (2 ** len(wires) - 1)
        zeros: list[MeasurementValue] = []
        for i, wire in enumerate(wires):
            half = 2 ** (len(wires) - 1 - i)
            while_zero = _angle(half * other / (keep + (2 * half - 1) * other))
            self.operations.append(qml.RY(np.pi / 2 if zeros else while_zero, wire))
            if zeros:
                correction = qml.RY(while_zero - np.pi / 2, wire)
                self.operations.append(Conditional(reduce(and_, zeros), correction))
            zeros.append(self._measure(wire, None) == 0)

    def _measure(self, wire: Hashable, label: Hashable, reset: bool = False) -> MeasurementValue:
        outcome = qml.measure(wire, reset=reset)
        self.operations += outcome.measurements
        if label is not None:
            self.record[label] = outcome.measurements[0]
        return outcome


def _angle(chance_of_one: float) -> float:
    return 2 * float(np.arcsin(np.sqrt(min(chance_of_one, 1))))
