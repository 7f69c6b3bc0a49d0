"""The paper's Algorithms 1 and 2 as one circuit, whose fragments take turns on the same qubits."""

from collections.abc import Hashable, Sequence

import networkx as nx
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.measurements.product_observables import ProductObservable
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.dynamic.state_preparation import CircuitBuilder, StatePreparation
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import FragmentTemplate, record_of
from pl_wirecut._core.qpd.base import QPD, Setting, Side


def gate_settings(
    fragment: Fragment, cuts: Sequence[QPD], terms: Sequence[int]
) -> tuple[list[Side], list[Setting]]:
    """A fragment's side of each of its cut gates, and that side's setting in the gate's term."""
    own, f = [cuts[link.index] for link in fragment.gate_links], fragment.index
    settings = [cut.sides[f].setting(cut.entry_blocks(f)[terms[cut.link.index]]) for cut in own]
    return [cut.sides[f] for cut in own], settings


class DynamicCircuit(CircuitBuilder):
    """One dynamic circuit, for one term of each cut and one basis for the measured qubits.

    A fragment's qubit has the label (fragment, qubit). Those that the last fragment reads are not
    in ``record``, but in ``final_wires``: they are measured at the end.
    """

    def __init__(
        self,
        task: Task,
        gates: Sequence[Sequence[Operator]],
        cuts: Sequence[QPD],
        terms: Sequence[int],
        bases: Sequence[ProductObservable],
        preparations: Sequence[StatePreparation],
    ) -> None:
        super().__init__()
        self.final_wires: dict[Hashable, Hashable] = {}
        self._task, wires = task, task.cut_wires(cuts)
        fragments = [task.partition.fragments[i] for i in nx.topological_sort(task.partition.graph)]
        chosen = [gate_settings(fragment, cuts, terms) for fragment in fragments]
        spares = [{s.spare for s in sides if s.spare is not None} for sides, _ in chosen]
        widths = [f.width + len(spare) for f, spare in zip(fragments, spares, strict=True)]
        self._width = max(widths)
        for step, (fragment, (sides, settings)) in enumerate(zip(fragments, chosen, strict=True)):
            for link in fragment.incoming:
                preparations[link.index].add_to(self)
            for link in fragment.incoming:
                self._fenced(wires[link.index].into_basis(terms[link.index]))
            template = FragmentTemplate(
                task, fragment, gates[fragment.index], sides, bases[fragment.index]
            )
            self.operations += template.operations(settings)
            record = record_of(settings)
            self.record |= {(fragment.index, label): bit for label, bit in record.items()}
            for link in fragment.outgoing:
                self._fenced(wires[link.index].out_of_basis(terms[link.index]))
            if not fragment.outgoing and step + 1 < len(fragments):
                self._fenced([])
            read = {*fragment.outputs, *template.labels(settings)}
            self._read(fragment, read, widths[step], max(widths[step + 1 :], default=0))

    def _fenced(self, gates: Sequence[Operator]) -> None:
        """Add a basis change. On a backend, its fences span every wire. Otherwise gates drift
        into the slow passage between two fragments, and leave their qubits to relax there."""
        if self._task.options.traits.needs_shots:
            fence = qml.Barrier(self._task.wires[: self._width])
            gates = [fence, *(gate for gate in gates if not isinstance(gate, qml.Barrier)), fence]
        self.operations += gates

    def _read(self, fragment: Fragment, read: set[Hashable], width: int, needed_later: int) -> None:
        for qubit in range(width):
            if qubit in read and not needed_later:
                self.final_wires[fragment.index, qubit] = self._task.wires[qubit]
            elif qubit in read or qubit < needed_later:
                label = (fragment.index, qubit) if qubit in read else None
                self.measure(self._task.wires[qubit], label, reset=qubit < needed_later)
