"""The paper's Algorithms 1 and 2 as one circuit, whose fragments take turns on the same qubits."""

from collections.abc import Hashable, Sequence
from functools import reduce
from operator import and_

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pl_wirecut.links.base import Cut, Setting, Side
from pl_wirecut.links.wire import CutWires, WireLink
from pl_wirecut.measurements.words import Word
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.shared.circuits import Template, record_of
from pl_wirecut.protocols.shared.readings import outcome_labels
from pl_wirecut.protocols.task import Task


def state_labels(link: WireLink) -> tuple[Hashable, ...]:
    """The labels of z, the state prepared downstream of a cut."""
    return tuple(("state", link.index, i) for i in range(len(link.wires)))


def coin_label(link: WireLink) -> Hashable:
    """The label of w, which says whether Algorithm 2 drew z afresh."""
    return ("coin", link.index)


def gate_settings(
    fragment: Fragment, cuts: Sequence[Cut], terms: Sequence[int]
) -> tuple[list[Side], list[Setting]]:
    """A fragment's side of each of its cut gates, and that side's setting in the gate's term."""
    own, f = [cuts[link.index] for link in fragment.gate_links], fragment.index
    settings = [cut.sides[f].setting(cut.runs_of_cells(f)[terms[cut.link.index]]) for cut in own]
    return [cut.sides[f] for cut in own], settings


class DynamicCircuit:
    """One dynamic circuit, for one term of each cut and one basis for the measured qubits.

    Attributes:
        record: The measurement behind each label. A fragment's qubit is (fragment, qubit).
    """

    def __init__(
        self,
        task: Task,
        gates: Sequence[Sequence[Operator]],
        cuts: Sequence[Cut],
        terms: Sequence[int],
        bases: Sequence[Word],
        algorithm: int,
    ) -> None:
        self.operations: list[Operator] = []
        self.record: dict[Hashable, MidMeasure] = {}
        self._task, self._terms, self._algorithm = task, terms, algorithm
        self._wires = task.cut_wires(cuts)
        fragments = [task.partition.fragments[i] for i in nx.topological_sort(task.partition.graph)]
        chosen = [gate_settings(fragment, cuts, terms) for fragment in fragments]
        spares = [{s.spare for s in sides if s.spare is not None} for sides, _ in chosen]
        widths = [f.width + len(spare) for f, spare in zip(fragments, spares, strict=True)]
        for turn, (fragment, (sides, settings)) in enumerate(zip(fragments, chosen, strict=True)):
            for link in fragment.incoming:
                self._prepare(self._wires[link.index])
            template = Template(task, fragment, gates[fragment.index], sides, bases[fragment.index])
            self.operations += template.operations(settings)
            record = record_of(settings)
            self.record |= {(fragment.index, label): bit for label, bit in record.items()}
            read = {*fragment.outputs, *template.labels(settings)}
            self._read(fragment, read, widths[turn], max(widths[turn + 1 :], default=0))

    def _read(self, fragment: Fragment, read: set[Hashable], width: int, needed_later: int) -> None:
        for link in fragment.outgoing:
            self.operations += self._wires[link.index].out_of_basis(self._terms[link.index])
        for qubit in range(width):
            if qubit in read or qubit < needed_later:
                label = (fragment.index, qubit) if qubit in read else None
                self._measure(self._task.wires[qubit], label, reset=qubit < needed_later)

    def _prepare(self, cut: CutWires) -> None:
        link, j = cut.link, self._terms[cut.link.index]
        wires, keep, d = cut.arriving, cut.identity.keeps[j], link.dimension
        if np.isclose(keep, 1 / d):  # z does not depend on y
            self.operations += [qml.H(wire) for wire in wires]
        elif keep == 1:
            self._copy_outcome(link, wires)
        elif cut.identity.signed_by_coin or (self._algorithm == 2 and keep > 1 / d):
            self._copy_or_scramble(link, wires, scramble=(1 - keep) * d / (d - 1))
        else:
            self._draw_difference(wires, keep)
            self._copy_outcome(link, wires)
        for wire, label in zip(wires, state_labels(link), strict=True):
            self._measure(wire, label)
        self.operations += cut.into_basis(j)

    def _copy_outcome(self, link: WireLink, wires: Sequence[Hashable]) -> None:
        for wire, label in zip(wires, outcome_labels(link), strict=True):
            self.operations.append(Conditional(MeasurementValue([self.record[label]]), qml.X(wire)))

    def _copy_or_scramble(self, link: WireLink, wires: Sequence[Hashable], scramble: float) -> None:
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
