"""Group observables so that each group can run on its own light cone, as a smaller circuit.

Sets of wires, and of positions in the circuit, are held as the bits of an integer.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from pl_wirecut._core.measurements.product_observables import ProductObservable, basis_of
from pl_wirecut._core.planning.light_cones import bit_matrix, cones
from pl_wirecut._core.planning.partition import Step

MOST_RIVALS = 64
"""A light cone is tried in this many of the latest groups on its first and last wires."""

OBSERVABLES_AT_ONCE = 256


class LightConeGroup(NamedTuple):
    """The indices of some observables, and those of the operations that can affect them."""

    observables: tuple[int, ...]
    positions: tuple[int, ...]


class MarkedCircuit(NamedTuple):
    """The indices of some observables, and a circuit with cut markers that gives their values."""

    observables: tuple[int, ...]
    operations: Sequence[Operator]


@dataclass(eq=False)
class LightCone:
    """The light cone of one or more observables.

    Attributes:
        wires: The wires that its gates act on, as the bits of an integer.
        positions: The indices of its operations in the circuit, likewise.
        basis: The Pauli basis in which each measured wire is read.
        observables: The indices of the observables.
    """

    wires: int
    positions: int
    basis: dict[Hashable, str]
    observables: list[int] = field(default_factory=list)

    @property
    def width(self) -> int:
        return self.wires.bit_count()

    def agrees(self, other: "LightCone") -> bool:
        """Return whether two light cones measure their common wires in the same bases."""
        return all(self.basis.get(wire, axis) == axis for wire, axis in other.basis.items())

    def absorb(self, other: "LightCone") -> None:
        self.wires |= other.wires
        self.positions |= other.positions
        self.basis.update(other.basis)
        self.observables += other.observables

    def as_group(self) -> LightConeGroup:
        return LightConeGroup(tuple(sorted(self.observables)), tuple(_ones(self.positions)))


def cones_of(steps: Sequence[Step], observables: Sequence[ProductObservable]) -> list[LightCone]:
    """Return the light cone of each observable, in a circuit with these steps."""
    affected = cones(steps, observables)
    on_wire: dict[Hashable, int] = defaultdict(int)
    for step, reached in zip(steps, affected, strict=True):
        for wire in () if step.is_marker else step.wires:
            on_wire[wire] |= reached
    wires = _transposed(list(on_wire.values()), len(observables))
    positions = _transposed(affected, len(observables))
    return [
        LightCone(own_wires, own_positions, basis_of(observable), [i])
        for i, (observable, own_wires, own_positions) in enumerate(
            zip(observables, wires, positions, strict=True)
        )
    ]


def as_one(separate: Sequence[LightCone]) -> LightCone:
    """Return the union of some light cones."""
    whole = LightCone(0, 0, {})
    for cone in separate:
        whole.absorb(cone)
    return whole


def grouped(
    separate: Sequence[LightCone], max_wires: int, span: int = 0
) -> tuple[LightConeGroup, ...]:
    """Merge the light cones of observables into few groups.

    Args:
        separate: The light cone of each observable.
        max_wires: The device's width. Light cones that fit it are merged while they fit together.
        span: Wider ones, which will be cut, are merged up to this many wires. If it is not 0, they
            also take in the narrow light cones that lie within them.

    Returns:
        Each group's observables, and the operations in its light cone.
    """

    def is_wide(cone: LightCone) -> bool:
        return cone.width > max_wires

    def shares_shots(group: LightCone, cone: LightCone) -> bool:
        if is_wide(group) and not is_wide(cone) and not span:
            return False
        # A light cone that needs only a cut or two would need more if a neighbour joined it.
        own = group.width if span or cone.width > 2 * max_wires else cone.width
        room = max(own, span if is_wide(cone) else max_wires)
        return (group.wires | cone.wires).bit_count() <= room and group.agrees(cone)

    def shares_gates(group: LightCone, cone: LightCone) -> bool:
        is_alike = is_wide(group) == is_wide(cone)
        return is_alike and not cone.positions & ~group.positions

    # A standard error goes as the root of the number of terms in a shot, so fill the shots first.
    # Groups that are read in different bases then gain nothing in shots, but can share a circuit.
    by_basis = _gathered(sorted(separate, key=lambda c: (-c.width, c.wires)), shares_shots)
    found = _gathered(sorted(by_basis, key=lambda c: -c.positions.bit_count()), shares_gates)
    return tuple(cone.as_group() for cone in sorted(found, key=lambda c: (c.wires, c.observables)))


def _gathered(
    separate: Sequence[LightCone], suits: Callable[[LightCone, LightCone], bool]
) -> list[LightCone]:
    """Add each light cone to the group that ``suits`` it and grows least, or start a new group.

    Ties go to the group with the most observables.
    """
    groups: list[LightCone] = []
    on_wire: dict[int, list[LightCone]] = defaultdict(list)
    for cone in separate:
        wires = _ones(cone.wires) or [-1]
        near = dict.fromkeys(h for w in (wires[0], wires[-1]) for h in on_wire[w][-MOST_RIVALS:])
        group = min(
            (group for group in near if suits(group, cone)),
            key=lambda group: ((cone.wires & ~group.wires).bit_count(), -len(group.observables)),
            default=None,
        )
        if group is None:
            groups.append(group := LightCone(0, 0, {}))
        for wire in _ones(cone.wires & ~group.wires) if group.observables else wires:
            on_wire[wire].append(group)
        group.absorb(cone)
    return groups


def _ones(mask: int) -> list[int]:
    return np.flatnonzero(bit_matrix([mask], mask.bit_length())).tolist()


def _transposed(masks: Sequence[int], length: int) -> Iterator[int]:
    """Transpose a bit matrix whose rows are integers of ``length`` bits, yielding its columns."""
    for start in range(0, length, OBSERVABLES_AT_ONCE):
        count = min(OBSERVABLES_AT_ONCE, length - start)
        matrix = bit_matrix([mask >> start & ~(-1 << count) for mask in masks], count)
        for row in np.packbits(matrix.T, axis=1, bitorder="little"):
            yield int.from_bytes(row.tobytes(), "little")
