"""A fragment's circuits: its own gates, with a setting of each of its sides put in."""

from bisect import bisect_left
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from pl_wirecut._core.measurements.product_observables import ProductObservable, Subobservables
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.base import END, QPD, Setting, Side
from pl_wirecut._core.subexperiments.reduction import SampleReduction, Statistic

Gates = Sequence[Operator]


def sides_of(fragment: Fragment, cuts: Sequence[QPD]) -> tuple[Side, ...]:
    """A fragment's side of each of its links, in the order of its table's axes."""
    return tuple(cuts[link.index].sides[fragment.index] for link in fragment.links)


@dataclass
class FragmentTemplate:
    """A fragment's gates and the turn to a basis, with a gap for each side."""

    task: Task
    fragment: Fragment
    gates: Gates
    sides: Sequence[Side]
    basis: ProductObservable = ()

    def operations(self, settings: Sequence[Setting]) -> list[Operator]:
        """The circuit for a setting of each side."""
        operations: list[Operator] = []
        for before, side in self._gaps:
            operations += before
            if side is not None:
                operations += settings[side].gates
        return operations

    def labels(self, settings: Sequence[Setting]) -> tuple[Hashable, ...]:
        """The bits that the circuit gives: qubits read at the end, then those read on the way."""
        outcomes = (qubit for side in self.sides for qubit in side.outcomes)
        record = record_of(settings)
        signs = (label for s in settings for label, _ in s.sign if label not in record)
        labels = (*outcomes, *(qubit for qubit, _ in self.basis), *dict.fromkeys(signs), *record)
        return labels or (0,)  # a device must be given something to measure

    def reduction(self, statistic: Statistic, settings: Sequence[Setting]) -> SampleReduction:
        """The measurement that reports a statistic of those bits."""
        record = record_of(settings)
        qubits = [label for label in self.labels(settings) if label not in record]
        return SampleReduction(
            statistic, [*self.task.labels(qubits), *record.values()], self.fragment.index
        )

    @cached_property
    def _gaps(self) -> list[tuple[Gates, int | None]]:
        """In time order, each side's number, after the gates that come before it."""
        positions = [position for position, _ in self.fragment.gates]
        gates = [*self.gates, *self.task.rotations(self.basis)]
        first = [q for s in self.sides if positions and s.place < positions[0] for q in s.qubits]
        start, lead = 0, leading_state(self.gates, self.task.labels(first))
        gaps: list[tuple[Gates, int | None]] = []
        for number, side in sorted(enumerate(self.sides), key=lambda pair: pair[1].place):
            stop = (
                len(gates) if side.place == END else max(lead, bisect_left(positions, side.place))
            )
            gaps.append((gates[start:stop], number))
            start = stop
        return [*gaps, (gates[start:], None)]


def record_of(settings: Sequence[Setting]) -> Mapping[Hashable, MidMeasure]:
    """All that some settings measure mid-circuit."""
    return {label: bit for setting in settings for label, bit in setting.record.items()}


def signed_subobservables(
    subobservables: Subobservables,
    members: Sequence[int],
    sides: Sequence[Side],
    settings: Sequence[Setting],
) -> tuple[ProductObservable, ...]:
    """Some pieces, each with the signs of the links in its cone. A spare wire's counts once."""
    signs = [(side.link, s.sign) for side, s in zip(sides, settings, strict=True) if s.sign]
    return tuple(
        subobservables.distinct[i]
        + tuple(
            {x: 0 for link, sign in signs if link not in subobservables.blind_to[i] for x in sign}
        )
        for i in members
    )


def leading_state(gates: Gates, used_before: Sequence[Hashable]) -> int:
    """1 if a fragment begins by preparing other wires than its sides use before that, or else 0.

    That gate should stay first. Anywhere else it is decomposed, and at a zero amplitude the
    decomposition has no gradient.
    """
    is_state = bool(gates) and isinstance(gates[0], qml.StatePrep)
    return int(is_state and set(gates[0].wires).isdisjoint(used_before))
