"""Build a fragment's subexperiments: its own gates, with a setting inserted at each of its cuts."""

from bisect import bisect_left
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from pl_wirecut._core.measurements.product_observables import ProductObservable, Subobservables
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.planning.reuse_schedule import ReuseSchedule
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.base import END, QPD, Setting, Side
from pl_wirecut._core.subexperiments.reduction import Bit, SampleReduction, Statistic

Gates = Sequence[Operator]


def sides_of(fragment: Fragment, cuts: Sequence[QPD]) -> tuple[Side, ...]:
    """Return a fragment's side of each of its cuts, in the order of its table's axes.

    Args:
        fragment: The fragment.
        cuts: The QPDs of all the links, by link index.
    """
    return tuple(cuts[link.index].sides[fragment.index] for link in fragment.links)


class Gap(NamedTuple):
    """Some of a circuit's gates, and the place for a cut's setting that follows them.

    Attributes:
        before: The gates.
        side: The index of the side whose setting goes there, or ``None`` at the circuit's end.
        part: The index in ``Setting.by_side``, if each of those has a gap of its own.
    """

    before: Gates
    side: int | None = None
    part: int | None = None


@dataclass
class FragmentTemplate:
    """A fragment's circuit in one measurement basis, with a gap for each cut's setting.

    Attributes:
        task: The task.
        fragment: The fragment.
        gates: The fragment's own gates, on the device's wires.
        sides: The sides of cuts whose settings fill the gaps.
        basis: The Pauli basis in which the subobservables are measured, as (qubit, letter) pairs.
    """

    task: Task
    fragment: Fragment
    gates: Gates
    sides: Sequence[Side]
    basis: ProductObservable = ()

    def operations(self, settings: Sequence[Setting]) -> list[Operator]:
        """Return the circuit's gates, given one setting for each of ``sides``."""
        operations: list[Operator] = []
        for before, side, part in self._gaps:
            operations += before
            if side is not None:
                own = settings[side]
                operations += own.by_side[part] if own.by_side and part is not None else own.gates
        return operations

    def labels(self, settings: Sequence[Setting]) -> tuple[Hashable, ...]:
        """Return the labels of the circuit's bits: final measurements, then mid-circuit ones.

        A final measurement's label is its qubit, even if it comes early so that the qubit can be
        reused. With nothing else to measure, qubit 0 is measured.
        """
        outcomes = (qubit for side in self.sides for qubit in side.outcomes)
        record = record_of(settings)
        signs = (label for s in settings for label, _ in s.sign if label not in record)
        labels = (*outcomes, *(qubit for qubit, _ in self.basis), *dict.fromkeys(signs), *record)
        return labels or (0,)  # a device must be given something to measure

    def reduction(self, statistic: Statistic, settings: Sequence[Setting]) -> SampleReduction:
        """Return the measurement that applies ``statistic`` to the bits in ``labels``."""
        sources: dict[Hashable, Bit] = dict(enumerate(self._layout))
        sources |= {**self.resets, **record_of(settings)}
        bits = [sources[label] for label in self.labels(settings)]
        return SampleReduction(statistic, bits, self.fragment.index, bool(self.resets))

    @cached_property
    def resets(self) -> dict[Hashable, MidMeasure]:
        """The measurement that ends and resets each qubit whose wire is reused."""
        qubits = self.fragment.reuse.successors if self.fragment.reuse else ()
        return {qubit: _reset(self.fragment.index, qubit, self._layout[qubit]) for qubit in qubits}

    @cached_property
    def _layout(self) -> tuple[Hashable, ...]:
        return self.task.layout(self.fragment)

    def _rotations(self, qubit: int, letter: str) -> list[Operator]:
        """Return the gates that diagonalise a Pauli operator on one qubit."""
        kinds = {"X": [qml.H], "Y": [qml.adjoint(qml.S), qml.H], "Z": []}[letter]
        return [kind(self._layout[qubit]) for kind in kinds]

    @cached_property
    def _gaps(self) -> list[Gap]:
        reuse = self.fragment.reuse
        return self._gaps_as_written() if reuse is None else self._gaps_with_reuse(reuse)

    def _gaps_with_reuse(self, reuse: ReuseSchedule) -> list[Gap]:
        positions = (position for position, _ in self.fragment.gates)
        gates, letters = dict(zip(positions, self.gates, strict=True)), dict(self.basis)
        numbers = {side.link: number for number, side in enumerate(self.sides)}
        gaps, before = [], list[Operator]()
        for name, finished in reuse.steps:
            if isinstance(name, int):
                before.append(gates[name])
            elif name[0] in numbers:
                gaps.append(Gap(before, numbers[name[0]], name[1]))
                before = []
            for qubit in finished:
                before += self._rotations(qubit, letters.get(qubit, "Z"))
                before += [self.resets[qubit]] if qubit in self.resets else []
        return [*gaps, Gap(before)]

    def _gaps_as_written(self) -> list[Gap]:
        positions = [position for position, _ in self.fragment.gates]
        gates = [*self.gates, *(gate for pair in self.basis for gate in self._rotations(*pair))]
        first = [q for s in self.sides if positions and s.place < positions[0] for q in s.qubits]
        start, lead = 0, leading_state(self.gates, self.task.labels(self.fragment, first))
        gaps = []
        for number, side in sorted(enumerate(self.sides), key=lambda pair: pair[1].place):
            stop = (
                len(gates) if side.place == END else max(lead, bisect_left(positions, side.place))
            )
            gaps.append(Gap(gates[start:stop], number))
            start = stop
        return [*gaps, Gap(gates[start:])]


@lru_cache(maxsize=4096, typed=True)
def _reset(fragment: int, qubit: int, wire: Hashable) -> MidMeasure:
    """Return a reset that is the same in every template, as their circuits share measurements."""
    return MidMeasure(qml.wires.Wires([wire]), reset=True, meas_uid=f"reset {fragment} {qubit}")


def record_of(settings: Sequence[Setting]) -> Mapping[Hashable, MidMeasure]:
    """Collect the mid-circuit measurements of some settings, by label."""
    return {label: bit for setting in settings for label, bit in setting.record.items()}


def signed_subobservables(
    subobservables: Subobservables,
    members: Sequence[int],
    sides: Sequence[Side],
    settings: Sequence[Setting],
) -> tuple[ProductObservable, ...]:
    """Extend subobservables with the measured signs of the cut gates in their light cones.

    A sign that several cuts share, as that of a spare wire, is included only once.

    Args:
        subobservables: The fragment's subobservables.
        members: The indices of those to extend.
        sides: The fragment's sides of its cuts.
        settings: The setting of each side.
    """
    signs = [(side.link, s.sign) for side, s in zip(sides, settings, strict=True) if s.sign]
    return tuple(
        subobservables.distinct[i]
        + tuple(
            {
                x: 0
                for link, sign in signs
                if link not in subobservables.links_outside[i]
                for x in sign
            }
        )
        for i in members
    )


def leading_state(gates: Gates, used_before: Sequence[Hashable]) -> int:
    """Return 1 if ``gates`` begins with a ``StatePrep`` that avoids ``used_before``, or else 0.

    Such a gate should stay ahead of the cuts' gates. Anywhere but first it is decomposed, and the
    decomposition has no gradient at a zero amplitude.
    """
    is_state = bool(gates) and isinstance(gates[0], qml.StatePrep)
    return int(is_state and set(gates[0].wires).isdisjoint(used_before))
