"""Words gathered into groups, each of which runs its own light cone.

Sets of wires, and of positions in the circuit, are the bits of an integer.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from pl_wirecut._core.measurements.product_observables import ProductObservable, basis_of
from pl_wirecut._core.planning.light_cones import cones
from pl_wirecut._core.planning.partition import Step

MOST_RIVALS = 64
"""A cone looks for a home among this many of the latest groups on its first and last wires."""

OBSERVABLES_AT_ONCE = 256


class LightConeGroup(NamedTuple):
    """The numbers of some words, and the positions of the operations that can affect them."""

    observables: tuple[int, ...]
    positions: tuple[int, ...]


class MarkedCircuit(NamedTuple):
    """The numbers of some words, and a flat circuit that gives them, with its markers."""

    observables: tuple[int, ...]
    operations: Sequence[Operator]


@dataclass(eq=False)
class LightCone:
    """The light cone of one or more words, and the basis that reads them."""

    wires: int
    positions: int
    basis: dict[Hashable, str]
    observables: list[int] = field(default_factory=list)

    @property
    def width(self) -> int:
        return self.wires.bit_count()

    def agrees(self, other: "LightCone") -> bool:
        """Whether one shot can read both."""
        return all(self.basis.get(wire, axis) == axis for wire, axis in other.basis.items())

    def absorb(self, other: "LightCone") -> None:
        self.wires |= other.wires
        self.positions |= other.positions
        self.basis.update(other.basis)
        self.observables += other.observables

    def as_group(self) -> LightConeGroup:
        return LightConeGroup(tuple(sorted(self.observables)), tuple(_ones(self.positions)))


def cones_of(steps: Sequence[Step], observables: Sequence[ProductObservable]) -> list[LightCone]:
    """Each word's cone."""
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
    """The cone of all the words together."""
    whole = LightCone(0, 0, {})
    for cone in separate:
        whole.absorb(cone)
    return whole


def grouped(
    separate: Sequence[LightCone], max_wires: int, span: int = 0
) -> tuple[LightConeGroup, ...]:
    """Few groups. Cones that fit ``max_wires`` gather for as long as they fit together.

    Wider ones, which will be cut, gather up to ``span`` wires. With a span they also take in the
    narrow cones that lie within them.
    """

    def is_wide(cone: LightCone) -> bool:
        return cone.width > max_wires

    def shares_shots(home: LightCone, cone: LightCone) -> bool:
        if is_wide(home) and not is_wide(cone) and not span:
            return False
        # A cone that needs but a cut or two would need more of them for its neighbour's sake.
        own = home.width if span or cone.width > 2 * max_wires else cone.width
        room = max(own, span if is_wide(cone) else max_wires)
        return (home.wires | cone.wires).bit_count() <= room and home.agrees(cone)

    def shares_gates(home: LightCone, cone: LightCone) -> bool:
        is_alike = is_wide(home) == is_wide(cone)
        return is_alike and not cone.positions & ~home.positions

    # A standard error goes as the root of the number of terms in a shot, so fill the shots first.
    # Groups that are read in different bases then gain nothing in shots, but can share a circuit.
    by_basis = _gathered(sorted(separate, key=lambda c: (-c.width, c.wires)), shares_shots)
    found = _gathered(sorted(by_basis, key=lambda c: -c.positions.bit_count()), shares_gates)
    return tuple(cone.as_group() for cone in sorted(found, key=lambda c: (c.wires, c.observables)))


def _gathered(
    separate: Sequence[LightCone], suits: Callable[[LightCone, LightCone], bool]
) -> list[LightCone]:
    """Each cone joins the home that it widens least, and of those the fullest, or founds one."""
    homes: list[LightCone] = []
    on_wire: dict[int, list[LightCone]] = defaultdict(list)
    for cone in separate:
        wires = _ones(cone.wires) or [-1]
        near = dict.fromkeys(h for w in (wires[0], wires[-1]) for h in on_wire[w][-MOST_RIVALS:])
        home = min(
            (home for home in near if suits(home, cone)),
            key=lambda home: ((cone.wires & ~home.wires).bit_count(), -len(home.observables)),
            default=None,
        )
        if home is None:
            homes.append(home := LightCone(0, 0, {}))
        for wire in _ones(cone.wires & ~home.wires) if home.observables else wires:
            on_wire[wire].append(home)
        home.absorb(cone)
    return homes


def _ones(mask: int) -> list[int]:
    return np.flatnonzero(_unpacked([mask], mask.bit_length())).tolist()


def _unpacked(masks: Sequence[int], length: int) -> np.ndarray:
    size = -(-length // 8)
    raw = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), np.uint8)
    return np.unpackbits(raw.reshape(len(masks), size), axis=1, count=length, bitorder="little")


def _transposed(masks: Sequence[int], length: int) -> Iterator[int]:
    """For each of ``length`` bits, the masks that have it."""
    for start in range(0, length, OBSERVABLES_AT_ONCE):
        count = min(OBSERVABLES_AT_ONCE, length - start)
        matrix = _unpacked([mask >> start & ~(-1 << count) for mask in masks], count)
        for row in np.packbits(matrix.T, axis=1, bitorder="little"):
            yield int.from_bytes(row.tobytes(), "little")
