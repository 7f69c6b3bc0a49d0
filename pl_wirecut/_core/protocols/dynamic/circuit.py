"""Build a dynamic circuit, whose fragments run one after another on the same qubits.

It implements Algorithms 1 and 2 of Pednault (2023), arXiv:2303.08287.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain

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
    """Return a fragment's sides of its cut gates, and the setting that each side runs.

    ``terms`` gives the QPD term of every cut, by link index.
    """
    own, f = [cuts[link.index] for link in fragment.gate_links], fragment.index
    settings = [cut.sides[f].setting(cut.entry_blocks(f)[terms[cut.link.index]]) for cut in own]
    return [cut.sides[f] for cut in own], settings


class DynamicCircuit(CircuitBuilder):
    """One dynamic circuit, for one QPD term of each cut and one measurement basis.

    The bit measured on a fragment's qubit has the label (fragment, qubit).

    Args:
        task: The task, whose fragments must not form a cycle.
        gates: Each fragment's gates, on the device's wires.
        cuts: The QPDs of all the links, by link index.
        terms: The QPD term of each cut.
        bases: The Pauli basis in which each fragment's qubits are measured.
        preparations: How the state after each wire cut is prepared.

    Attributes:
        final_wires: The device wire of each bit of the last fragment, by label. These are measured
            at the end, and so are not in ``record``.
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
            f = fragment.index
            template = FragmentTemplate(task, fragment, gates[f], sides, bases[f])
            read = {*fragment.outputs, *template.labels(settings)}
            states = [self._state(preparations[link.index]) for link in fragment.incoming]
            into = [
                self._fenced(wires[w.index].into_basis(terms[w.index])) for w in fragment.incoming
            ]
            out = [
                self._fenced(wires[w.index].out_of_basis(terms[w.index])) for w in fragment.outgoing
            ]
            if fragment.reuse is None:
                self.operations += chain(*states, *into, template.operations(settings), *out)
            else:  # the cut wires start and end wherever the schedule has them
                ends = [wires[w.index].sides[f] for w in fragment.incoming + fragment.outgoing]
                own = [
                    *(Setting(a + b) for a, b in zip(states, into, strict=True)),
                    *map(Setting, out),
                ]
                whole = replace(template, sides=[*sides, *ends])
                self.operations += whole.operations([*settings, *own])
            record = {q: bit for q, bit in template.resets.items() if q in read}
            record |= record_of(settings)
            self.record |= {(f, label): bit for label, bit in record.items()}
            if not fragment.outgoing and step + 1 < len(fragments):
                self.operations += self._fenced([])
            self._read(fragment, read, widths[step], max(widths[step + 1 :], default=0))

    def _state(self, preparation: StatePreparation) -> list[Operator]:
        """Return the operations that prepare a cut's state, and record its bits."""
        builder = CircuitBuilder()
        builder.record = self.record
        preparation.add_to(builder)
        return builder.operations

    def _fenced(self, gates: Sequence[Operator]) -> list[Operator]:
        """Return a basis change, between barriers if the device only samples, as a chip does.

        Without the barriers, a compiler moves gates into the slow measure-and-reset step between
        two fragments, where their qubits sit and relax.
        """
        if self._task.options.traits.needs_shots:
            fence = qml.Barrier(self._task.wires[: self._width])
            gates = [fence, *(gate for gate in gates if not isinstance(gate, qml.Barrier)), fence]
        return list(gates)

    def _read(self, fragment: Fragment, read: set[Hashable], width: int, needed_later: int) -> None:
        """Measure a fragment's qubits in ``read``, and reset the first ``needed_later`` wires.

        For the last fragment ``needed_later`` is 0, and the qubits go to ``final_wires`` instead.
        """
        qubits = range(width) if fragment.reuse is None else fragment.reuse.last_qubits
        for place, qubit in enumerate(qubits):
            if qubit in read and not needed_later:
                self.final_wires[fragment.index, qubit] = self._task.wires[place]
            elif qubit in read or place < needed_later:
                label = (fragment.index, qubit) if qubit in read else None
                self.measure(self._task.wires[place], label, reset=place < needed_later)
