"""One value to estimate: the circuit, what to read from it, and what it runs on."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pl_wirecut import designs
from pl_wirecut.designs import Design
from pl_wirecut.devices.traits import Traits
from pl_wirecut.errors import CutError
from pl_wirecut.links.decompositions import Decomposition, decomposition
from pl_wirecut.measurements.quantities import BitstringFunction
from pl_wirecut.measurements.words import Word
from pl_wirecut.planning.conditional import ShiftableConditional
from pl_wirecut.planning.expansion import flatten
from pl_wirecut.planning.partition import Fragment, Link, Partition, partition, steps_of
from pl_wirecut.planning.terms import Terms, terms_of
from pl_wirecut.planning.width import check_width
from pl_wirecut.support.limits import MAX_CUT_WIRES

DesignChoice = str | Design | Callable[[int], Design]


@dataclass(frozen=True)
class Options:
    """What stays the same from call to call. ``diff_method`` is the QNode's, if there is one."""

    traits: Traits
    design: DesignChoice
    max_circuits: int
    rng: np.random.Generator
    diff_method: object = "best"
    on_qnode: bool = False


@dataclass(frozen=True)
class Task:
    """A flat circuit with its markers, the words to estimate, and the shots to do it with."""

    operations: Sequence[Operator]
    words: tuple[Word, ...]
    weights: np.ndarray
    function: BitstringFunction | None
    shots: int | None
    options: Options

    @cached_property
    def measured(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(wire for word in self.words for wire, _ in word))

    @cached_property
    def partition(self) -> Partition:
        found = partition(steps_of(self.operations), self.measured)
        if (wires := self.options.traits.wires) is not None:
            check_width(found, len(wires))
        return found

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.partition, self.words)

    @cached_property
    def wires(self) -> tuple[Hashable, ...]:
        """The device's label for each qubit."""
        return self.options.traits.wires or tuple(range(self.partition.width))

    def on(self, operations: Sequence[Operator]) -> "Task":
        """The same task for another circuit."""
        return replace(self, operations=list(flatten(operations)))

    def labels(self, qubits: Sequence[int]) -> tuple[Hashable, ...]:
        """The device's labels for some qubits."""
        return tuple(self.wires[qubit] for qubit in qubits)

    def gates(self, fragment: Fragment) -> list[Operator]:
        """A fragment's gates, on the device's wires."""
        gates, measurements = [], dict[str, MidMeasure]()
        for position, qubits in fragment.gates:
            op, moves = self.operations[position], {w: self.wires[q] for w, q in qubits.items()}
            if isinstance(op, Conditional):  # the wires that it reads have their own qubits
                read = [measurements[m.meas_uid] for m in op.meas_val.measurements]
                condition = MeasurementValue(read, op.meas_val.processing_fn)
                op = ShiftableConditional(condition, op.base.map_wires(moves))
            elif type(op) in (qml.CNOT, qml.CZ):
                op = _fixed_gate(op.name, tuple(moves.values()), position)
            elif any(wire != label for wire, label in moves.items()):
                op = op.map_wires(moves)
            if isinstance(op, MidMeasure):
                measurements[op.meas_uid] = op
            gates.append(op)
        return gates

    def has(self, kind: type, fragment: Fragment | None = None) -> bool:
        """Whether a fragment, or any, holds an operation of some kind."""
        fragments = [fragment] if fragment else self.partition.fragments
        return any(isinstance(self.operations[i], kind) for f in fragments for i, _ in f.gates)

    def decompositions(self, name: str = "pednault") -> tuple[Decomposition, ...]:
        """How each cut is made."""
        return tuple(decomposition(name, self._design(link)) for link in self.partition.links)

    def _design(self, link: Link) -> Design:
        k, choice, coupling = len(link.wires), self.options.design, self.options.traits.cut_coupling
        if k > MAX_CUT_WIRES:
            d = link.dimension
            raise CutError(
                f"The cut between fragments {link.source} and {link.target} has {k} wires, past "
                f"the limit of {MAX_CUT_WIRES}: gamma would be {2 * d - 1:,}, with "
                f"{(d + 1) ** 2:,} static circuits. Cut where fewer wires cross."
            )
        if isinstance(choice, str):
            return _own_design(k, tuple(map(tuple, coupling(k))) if coupling and k > 1 else None)
        design = choice if isinstance(choice, Design) else choice(k)
        if not isinstance(design, Design) or design.num_wires != k:
            raise CutError(
                f"The cut on wires {list(link.wires)} needs a Design for {k} wires, but design= "
                f"gave {design!r}. Pass a function from k to a Design, such as wc.designs.mub."
            )
        return design

    def basis_change(
        self, cut: Decomposition, basis: int, qubits: Sequence[int], inverse: bool = False
    ) -> tuple[Operator, ...]:
        """The gates U of one of a cut's bases, or their inverse, on the device's wires."""
        fenced = self.options.traits.cut_coupling is not None and len(qubits) > 1
        return _basis_change(cut, basis, self.labels(qubits), inverse, fenced)

    def rotations(self, basis: Word) -> list[Operator]:
        """The gates that turn each qubit's Pauli basis into the computational one."""
        gates: list[Operator] = []
        for qubit, letter in basis:
            wire = self.wires[qubit]
            gates += [qml.adjoint(qml.S(wire))] * (letter == "Y") + [qml.H(wire)] * (letter != "Z")
        return gates


def leading_state(gates: Sequence[Operator], fragment_inputs: Sequence[Hashable]) -> int:
    """1 if a fragment begins by preparing other wires than its inputs, or else 0.

    That gate should stay first. Anywhere else it is decomposed, and at a zero amplitude the
    decomposition has no gradient.
    """
    return int(
        isinstance(gates[0], qml.StatePrep) and set(gates[0].wires).isdisjoint(fragment_inputs)
    )


@lru_cache(maxsize=4096)
def _fixed_gate(name: str, wires: tuple[Hashable, ...], position: int) -> Operator:
    """Controlled gates are slow to build, so each place in a circuit keeps its own."""
    return getattr(qml, name)(wires=wires)


@lru_cache(maxsize=64)
def _own_design(k: int, coupling: tuple[tuple[int, ...], ...] | None) -> Design:
    return designs.mub(k, coupling)


@lru_cache(maxsize=4096)
def _basis_change(
    cut: Decomposition, basis: int, wires: tuple[Hashable, ...], inverse: bool, fenced: bool
) -> tuple[Operator, ...]:
    gates = [gate.map_wires(dict(enumerate(wires))) for gate in cut.circuits[basis]]
    if inverse:
        gates = [qml.adjoint(gate, lazy=False) for gate in reversed(gates)]
    return (qml.Barrier(wires), *gates, qml.Barrier(wires)) if fenced else tuple(gates)
