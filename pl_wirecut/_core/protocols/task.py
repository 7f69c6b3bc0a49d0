"""One value to estimate: the circuit, what to read from it, and what it runs on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pl_wirecut._compat.conditional import ShiftableConditional
from pl_wirecut._core.devices.traits import Traits
from pl_wirecut._core.measurements.product_observables import ProductObservable, is_wide, num_terms
from pl_wirecut._core.measurements.quantities import BitstringFunction
from pl_wirecut._core.measurements.sampling import packed_size
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.planning.gate_cuts import Groups
from pl_wirecut._core.planning.observable_terms import ObservableTerms, terms_of
from pl_wirecut._core.planning.partition import (
    Fragment,
    Partition,
    check_width,
    partition,
    steps_of,
)
from pl_wirecut._core.qpd.base import QPD, AmplitudeBranches, CutContext, DesignChoice
from pl_wirecut._core.qpd.gate import GateQPD
from pl_wirecut._core.qpd.gate_marker import GateCut
from pl_wirecut._core.qpd.wire import WireQPD


@dataclass(frozen=True)
class CutOptions:
    """What stays the same from call to call. ``diff_method`` is the QNode's, if there is one."""

    traits: Traits
    design: DesignChoice
    max_circuits: int
    rng: np.random.Generator
    diff_method: object = "best"
    on_qnode: bool = False
    groups: Groups | None = None
    whole_batches: bool = False
    """Whether the circuits go straight to the runner, which takes any of them with a batch."""
    for_error_bars: bool = False
    """Whether ``wc.estimate`` will take the circuits straight from the cut."""


@dataclass(frozen=True)
class Task:
    """A flat circuit with its markers, the words to estimate, and the shots to do it with.

    Attributes:
        batch: The number of items, if the circuit is broadcast.
        samples: The bitstrings to draw, if a word is wide.
        shifted: The positions of gates that will be differentiated, though they look constant.
    """

    operations: Sequence[Operator]
    observables: tuple[ProductObservable, ...]
    weights: np.ndarray
    function: BitstringFunction | None
    shots: int | None
    options: CutOptions
    batch: int | None = None
    samples: int = 0
    shifted: frozenset[int] = frozenset()

    @cached_property
    def measured(self) -> tuple[Hashable, ...]:
        return tuple(
            dict.fromkeys(wire for observable in self.observables for wire, _ in observable)
        )

    @property
    def size(self) -> int:
        """The length of its values: the terms, and then the samples of a wide word, packed."""
        drawn = (
            packed_size(len(observable), self.samples)
            for observable in filter(is_wide, self.observables)
        )
        return sum(map(num_terms, self.observables)) + sum(drawn)

    @cached_property
    def partition(self) -> Partition:
        found = partition(steps_of(self.operations), self.measured)
        if (wires := self.options.traits.wires) is not None:
            check_width(found, len(wires))
        return found

    @cached_property
    def terms(self) -> ObservableTerms:
        by_cone = bool(self.shots or self.partition.gate_links)
        return terms_of(self.partition, self.observables, by_cone)

    @cached_property
    def wires(self) -> tuple[Hashable, ...]:
        """The device's label for each qubit. A device of any size has one to spare."""
        return self.options.traits.wires or tuple(range(self.partition.width + 1))

    def on(self, operations: Sequence[Operator]) -> "Task":
        """The same task for another circuit, which is not broadcast."""
        return replace(self, operations=list(normalise(operations)), batch=None)

    def with_shifts(
        self, operations: Sequence[Operator], shifts: Sequence[Sequence[Operator]]
    ) -> tuple["Task", list["Task"]]:
        """The task for a circuit, and for each copy of it that has one gate shifted."""
        task, others = self.on(operations), list(map(self.on, shifts))
        cut = [link.position for link in task.partition.gate_links]
        moved = frozenset(i for i in cut if any(task._differs(other, i) for other in others))
        return replace(task, shifted=moved), others

    def holder(self, shifted: "Task") -> Fragment | None:
        """The fragment that holds the gate in which a copy differs, if any does."""
        for fragment in self.partition.fragments:
            if any(self._differs(shifted, position) for position, _ in fragment.gates):
                return fragment
        return None

    def _differs(self, other: "Task", position: int) -> bool:
        ours, theirs = self.operations[position], other.operations[position]
        return ours is not theirs and hash(ours) != hash(theirs)

    def labels(self, qubits: Sequence[Any]) -> tuple[Hashable, ...]:
        """The device's labels for some qubits."""
        return tuple(self.wires[qubit] for qubit in qubits)

    def gates(self, fragment: Fragment) -> list[Operator]:
        """A fragment's gates, on the device's wires."""
        gates, measurements = [], dict[str, MidMeasure]()
        for position, qubits in fragment.gates:
            op, moves = self.operations[position], {w: self.wires[q] for w, q in qubits.items()}
            if type(op) is GateCut and len(op.gates) == 1:  # its wires are together after all
                op = op.gates[0]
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
        kinds = {type(self.operations[i]) for f in fragments for i, _ in f.gates}
        return any(issubclass(found, kind) for found in kinds)

    def context(self, decomposition: str = "pednault") -> CutContext:
        """What the links need to know."""
        return CutContext(
            self.operations,
            self.wires,
            [fragment.width for fragment in self.partition.fragments],
            self.options.traits,
            bool(self.shots),
            self.options.design,
            decomposition,
            self.shifted,
        )

    def decompositions(self, name: str = "pednault") -> tuple[QPD, ...]:
        """How each link is cut."""
        if name not in self._cuts:
            context = self.context(name)
            self._cuts[name] = tuple(link.cut(context) for link in self.partition.links)
        return self._cuts[name]

    @cached_property
    def _cuts(self) -> dict[str, tuple[QPD, ...]]:
        return {}

    @cached_property
    def branches(self) -> tuple[AmplitudeBranches, ...]:
        """How each link enters a simulation of amplitudes."""
        context = self.context()
        return tuple(link.branches(context) for link in self.partition.links)

    def cut_wires(self, cuts: Sequence[QPD]) -> Sequence[WireQPD]:
        """Those of the cuts across which an outcome can be fed forward."""
        return cast(Sequence[WireQPD], cuts[: len(self.partition.wire_links)])

    def cut_gates(self, cuts: Sequence[QPD]) -> Sequence[GateQPD]:
        """The others, whose terms can be drawn beforehand."""
        return cast(Sequence[GateQPD], cuts[len(self.partition.wire_links) :])

    def rotations(self, basis: ProductObservable) -> list[Operator]:
        """The gates that turn each qubit's Pauli basis into the computational one."""
        gates: list[Operator] = []
        for qubit, letter in basis:
            wire = self.wires[qubit]
            gates += [qml.adjoint(qml.S(wire))] * (letter == "Y") + [qml.H(wire)] * (letter != "Z")
        return gates


@lru_cache(maxsize=4096)
def _fixed_gate(name: str, wires: tuple[Hashable, ...], position: int) -> Operator:
    """Controlled gates are slow to build, so each place in a circuit keeps its own."""
    return getattr(qml, name)(wires=wires)
