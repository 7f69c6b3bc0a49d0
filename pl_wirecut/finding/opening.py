"""Operations opened far enough to cut, and closed again where no cut fell inside."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from operator import is_
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut.finding.reading import Spot
from pl_wirecut.planning.expansion import flatten

DENSE = (qml.StatePrep, qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.ControlledQubitUnitary)
MAX_DENSE_WIRES = 4
"""A dense operation decomposes into exponentially many gates, so wider ones stay whole."""


class Opened(NamedTuple):
    """An operation's parts. ``whole`` is the operation, if the planner reads it as those parts."""

    whole: Operator | None
    parts: list[Operator]


def open_up(operations: Iterable[Operator]) -> list[Opened]:
    """The operations as the planner reads them."""
    return [Opened(op, list(flatten([op]))) for op in operations]


def forms_of(circuit: list[Opened], max_wires: int, gate_cuts: bool) -> list[list[Opened]]:
    """Gates that are too wide must be opened or cut; others may be, if that is cheaper."""
    forms = [coarse := _narrowed(circuit, max(max_wires, 2), dense=True)]
    fine = _narrowed(coarse, 2, dense=False)
    return forms if all(map(is_, coarse, fine)) else [*forms, fine]


def _narrowed(circuit: Sequence[Opened], width: int, dense: bool) -> list[Opened]:
    """The circuit with gates wider than ``width`` decomposed; dense ones only if ``dense``."""

    def can_split(op: Operator) -> bool:
        gate = op.base if isinstance(op, Conditional) else op
        if isinstance(gate, DENSE) and not (dense and len(gate.wires) <= MAX_DENSE_WIRES):
            return False
        return len(op.wires) > width and not isinstance(op, qml.WireCut) and gate.has_decomposition

    def split(operations: Iterable[Operator]) -> Iterator[Operator]:
        for op in operations:
            if not can_split(op):
                yield op
            elif isinstance(op, Conditional):
                parts = flatten(op.base.decomposition())
                yield from split(Conditional(op.meas_val, part) for part in parts)
            else:
                yield from split(flatten(op.decomposition()))

    return [
        Opened(None, list(split(item.parts))) if any(map(can_split, item.parts)) else item
        for item in circuit
    ]


def parts_of(circuit: Iterable[Opened]) -> list[Operator]:
    """The flat circuit, which is what a spot's position counts in."""
    return [part for item in circuit for part in item.parts]


def with_markers(
    circuit: Iterable[Opened], spots: Iterable[Spot], runs: Iterable[Sequence[int]]
) -> Iterator[Operator]:
    """The circuit with a marker at each spot. An operation with none inside it stays whole."""
    wires_before: dict[int, list[Hashable]] = defaultdict(list)
    for position, wire in spots:
        wires_before[position].append(wire)
    start = 0
    for whole, parts in circuit:
        markers = [wires_before.get(start + i, []) for i in range(len(parts))]
        start += len(parts)
        if whole is not None and not _falls_inside(markers, parts):
            markers, parts = [[wire for wires in markers for wire in wires]], [whole]
        for wires, part in zip(markers, parts, strict=True):
            if wires:
                yield qml.WireCut(wires)
            yield part


def _falls_inside(markers: list[list[Hashable]], parts: list[Operator]) -> bool:
    """Whether some marker cannot move to the front. Plain one-wire gates do not hold it back."""
    touched: set[Hashable] = set()
    for wires, part in zip(markers, parts, strict=True):
        if not touched.isdisjoint(wires):
            return True
        if len(part.wires) > 1 or isinstance(part, MidMeasure | Conditional | qml.WireCut):
            touched.update(part.wires)
    return False
