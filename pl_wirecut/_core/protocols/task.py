"""``Task``, the input of a protocol: a marked circuit, its observables, shots and options."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pl_wirecut._compat.conditional import ShiftableConditional
from pl_wirecut._core.devices.traits import Traits
from pl_wirecut._core.execution.outer_transforms import OuterTransforms
from pl_wirecut._core.measurements.product_observables import ProductObservable, is_wide, num_terms
from pl_wirecut._core.measurements.quantities import BitstringFunction
from pl_wirecut._core.measurements.results import Summand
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
from pl_wirecut._core.planning.reuse import NO_REUSE_WITHOUT_SHOTS, with_reuse
from pl_wirecut._core.qpd.base import QPD, AmplitudeBranches, CutContext, DesignChoice
from pl_wirecut._core.qpd.gate import GateQPD
from pl_wirecut._core.qpd.gate_marker import GateCut
from pl_wirecut._core.qpd.wire import WireQPD


@dataclass(frozen=True)
class CutOptions:
    """The options of a cut that stay the same from call to call.

    Attributes:
        traits: What the device can do.
        design: The ``design=`` option, which gives the bases of a wire cut.
        max_circuits: The most circuits that one evaluation may take, without its gradient.
        rng: The generator for settings and samples that are drawn at random.
        diff_method: The QNode's ``diff_method``, if there is a QNode.
        on_qnode: Whether the cut is applied to a QNode, and not to a bare tape.
        groups: The ``partition=`` option, as the index of each wire's group.
        whole_batches: Whether the circuits go straight to the runner, which accepts broadcast ones.
        for_error_bars: Whether ``wc.estimate`` will run the circuits, with no transform after the
            cut.
        minimizes_error: Whether ``minimize="error"``, which predicts the static protocol's noise.
        reuse_qubits: The option of that name.
        outer: The transforms that follow the cut.
    """

    traits: Traits
    design: DesignChoice
    max_circuits: int
    rng: np.random.Generator
    diff_method: object = "best"
    on_qnode: bool = False
    groups: Groups | None = None
    whole_batches: bool = False
    for_error_bars: bool = False
    minimizes_error: bool = False
    reuse_qubits: bool = False
    outer: OuterTransforms = field(default_factory=OuterTransforms)


@dataclass(frozen=True)
class Task:
    """A protocol's input: a circuit with its cut markers, its observables, and a shot budget.

    Attributes:
        operations: The circuit as a flat list of gates and cut markers.
        observables: The product observables to estimate.
        weights: The magnitude of each observable's coefficient in the result, by which shots are
            allocated. Shape ``(observables,)``.
        function: A function of the measured bitstring, if its mean is to be estimated directly.
        shots: The budget for all the circuits together, or ``None`` for exact results.
        options: The options of the cut, and the traits of the device.
        batch: The number of items, if the circuit is broadcast.
        samples: The number of bitstrings to draw, if an observable is *wide*: it has too many
            outcomes to list their probabilities.
        shifted: The positions of gates that the parameter-shift rule will differentiate, although
            their parameters look constant.
        summands: For each observable, its place in a sum that is all that the results need of it;
            or empty. A protocol may give any values with the right sums.
        inner_cuts: Whether a marked gate that separates nothing is cut too, or runs as the gate.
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
    summands: tuple[Summand | None, ...] = ()
    inner_cuts: bool = False

    @property
    def words(self) -> tuple[ProductObservable, ...]:
        """The name that ``observables`` had in release 0.2, for protocols written against it."""
        return self.observables

    @cached_property
    def measured(self) -> tuple[Hashable, ...]:
        """The wires that the observables act on, in order of first appearance."""
        return tuple(
            dict.fromkeys(wire for observable in self.observables for wire, _ in observable)
        )

    @property
    def size(self) -> int:
        """The length of the result: a value for each term, then any samples as packed bits."""
        drawn = (
            packed_size(len(observable), self.samples)
            for observable in filter(is_wide, self.observables)
        )
        return sum(map(num_terms, self.observables)) + sum(drawn)

    @cached_property
    def partition(self) -> Partition:
        """The fragments and their links. It is a ``CutError`` if one is too wide for the device."""
        if (wires := self.options.traits.wires) is not None:
            is_ignored = self.options.reuse_qubits and not self.shots
            check_width(self._unchecked, len(wires), NO_REUSE_WITHOUT_SHOTS * is_ignored)
        return self._unchecked

    @property
    def fits(self) -> bool:
        """Whether the device has enough wires for every fragment."""
        wires = self.options.traits.wires
        return wires is None or self._unchecked.width <= len(wires)

    @cached_property
    def _unchecked(self) -> Partition:
        found = partition(steps_of(self.operations), self.measured, self.inner_cuts)
        wires = self.options.traits.wires
        return with_reuse(found, len(wires) if wires else None) if self.reuses_qubits else found

    @property
    def reuses_qubits(self) -> bool:
        """Whether a qubit that has finished may be reset and given to another."""
        return self.options.reuse_qubits and bool(self.shots)

    @cached_property
    def terms(self) -> ObservableTerms:
        """The observables, split into subobservables on the fragments, with their light cones."""
        by_cone = bool(self.shots or self.partition.gate_links)
        return terms_of(self.partition, self.observables, by_cone)

    @cached_property
    def wires(self) -> tuple[Hashable, ...]:
        """The labels of the device's wires. A device without fixed wires gets one spare."""
        return self.options.traits.wires or tuple(range(self.partition.width + 1))

    def on(self, operations: Sequence[Operator]) -> "Task":
        """Return the same task for another circuit, which must not be broadcast."""
        return replace(self, operations=list(normalise(operations)), batch=None)

    def with_shifts(
        self, operations: Sequence[Operator], shifts: Sequence[Sequence[Operator]]
    ) -> tuple["Task", list["Task"]]:
        """Build the tasks for a circuit and for its parameter-shifted copies.

        Args:
            operations: The unshifted circuit.
            shifts: Copies of it, each with one gate shifted.

        Returns:
            The circuit's task, whose ``shifted`` lists the cut gates that some copy shifts; and a
            task for each copy.
        """
        task, others = self.on(operations), list(map(self.on, shifts))
        cut = [link.position for link in task.partition.gate_links]
        moved = frozenset(i for i in cut if any(task._differs(other, i) for other in others))
        return replace(task, shifted=moved), others

    def holder(self, shifted: "Task") -> Fragment | None:
        """Return the fragment with the gate in which a shifted copy differs from this task.

        It is ``None`` if no fragment has one, as when the shifted gate is a cut gate.
        """
        fragments = self.partition.fragments
        return next((f for f in fragments if self.changed_gate(shifted, f) is not None), None)

    def changed_gate(self, shifted: "Task", fragment: Fragment) -> int | None:
        """Return the position of a fragment's gate in which a shifted copy differs, if any."""
        return next((i for i, _ in fragment.gates if self._differs(shifted, i)), None)

    def _differs(self, other: "Task", position: int) -> bool:
        ours, theirs = self.operations[position], other.operations[position]
        return ours is not theirs and hash(ours) != hash(theirs)

    def layout(self, fragment: Fragment) -> tuple[Hashable, ...]:
        """Return the device's label for each of a fragment's qubits, and then for any spare ones.

        With qubit reuse, several qubits have the same.
        """
        reuse = fragment.reuse
        return self.wires if reuse is None else tuple(self.wires[i] for i in reuse.places)

    def labels(self, fragment: Fragment, qubits: Iterable[Any]) -> tuple[Hashable, ...]:
        """Return the device's labels for some of a fragment's qubits."""
        return tuple(map(self.layout(fragment).__getitem__, qubits))

    def gates(self, fragment: Fragment) -> list[Operator]:
        """Return a fragment's own gates, mapped to the device's wires."""
        gates, measurements, layout = [], dict[str, MidMeasure](), self.layout(fragment)
        for position, qubits in fragment.gates:
            op, moves = self.operations[position], {w: layout[q] for w, q in qubits.items()}
            if type(op) is GateCut and len(op.gates) == 1:  # all its wires are in this fragment
                op = op.gates[0]
            if isinstance(op, Conditional):  # it must read the remapped measurements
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
        """Return whether a fragment, by default any, has an operation of the class ``kind``."""
        fragments = [fragment] if fragment else self.partition.fragments
        kinds = {type(self.operations[i]) for f in fragments for i, _ in f.gates}
        return any(issubclass(found, kind) for found in kinds)

    def context(self, decomposition: str = "pednault") -> CutContext:
        """Collect what the links need to build their QPDs."""
        return CutContext(
            self.operations,
            list(map(self.layout, self.partition.fragments)),
            [len(fragment.wires) for fragment in self.partition.fragments],
            self.options.traits,
            bool(self.shots),
            self.options.design,
            decomposition,
            self.shifted,
            self.reuses_qubits,
        )

    def decompositions(self, name: str = "pednault") -> tuple[QPD, ...]:
        """Return the QPD of each link, in the order of ``partition.links``.

        Args:
            name: The decomposition to use for cut wires.

        Raises:
            CutError: If a cut is past a limit, or the device cannot run it.
        """
        if name not in self._cuts:
            context = self.context(name)
            self._cuts[name] = tuple(link.cut(context) for link in self.partition.links)
        return self._cuts[name]

    @cached_property
    def _cuts(self) -> dict[str, tuple[QPD, ...]]:
        return {}

    @cached_property
    def branches(self) -> tuple[AmplitudeBranches, ...]:
        """Each link as branches of the state vector, for the exact protocol."""
        context = self.context()
        return tuple(link.branches(context) for link in self.partition.links)

    def cut_wires(self, cuts: Sequence[QPD]) -> Sequence[WireQPD]:
        """Select the QPDs of cut wires, across which an outcome can be fed forward."""
        return cast(Sequence[WireQPD], cuts[: len(self.partition.wire_links)])

    def cut_gates(self, cuts: Sequence[QPD]) -> Sequence[GateQPD]:
        """Select the QPDs of cut gates, whose terms can be sampled in advance."""
        return cast(Sequence[GateQPD], cuts[len(self.partition.wire_links) :])


@lru_cache(maxsize=4096)
def _fixed_gate(name: str, wires: tuple[Hashable, ...], position: int) -> Operator:
    """Return a cached CNOT or CZ for one position, as controlled gates are slow to build."""
    return getattr(qml, name)(wires=wires)
