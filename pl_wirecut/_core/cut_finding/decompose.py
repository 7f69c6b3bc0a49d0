"""Decompose operations far enough to cut them, and restore those that no cut falls inside.

To *normalise* an operation is to decompose it until its cut markers are visible, and to drop what
does nothing. A *form* of a circuit is the circuit at one depth of decomposition.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from operator import is_
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut._core.cut_finding.graph_builder import WireCandidate
from pl_wirecut._core.limits import MAX_DENSE_WIRES
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.operators.wrappers import can_decompose
from pl_wirecut._core.planning.gate_cuts import DENSE, marked
from pl_wirecut._core.qpd.gate import can_cut
from pl_wirecut._core.qpd.gate_marker import GateCut


class Decomposed(NamedTuple):
    """An operation and its gates.

    Attributes:
        whole: The operation, or ``None`` if normalising it would not give these gates again.
        parts: Its gates.
    """

    whole: Operator | None
    parts: list[Operator]


def decompose(operations: Iterable[Operator]) -> list[Decomposed]:
    """Pair each operation with the gates and cut markers that it normalises to."""
    return [Decomposed(op, marked(list(normalise([op])))) for op in operations]


def forms_of(circuit: list[Decomposed], max_wires: int, gate_cuts: bool) -> list[list[Decomposed]]:
    """Return the circuit at up to three depths of decomposition, the coarsest first.

    The first decomposes the gates wider than ``max_wires``, but with ``gate_cuts`` it keeps those
    that can be cut whole, up to twice that width. The second decomposes those too. The third goes
    down to two-qubit gates, which may be cheaper to cut, but leaves dense matrices. A form that
    changes nothing is left out.
    """
    width = max(max_wires, 2)
    forms = [_narrowed(circuit, width, dense=True, most_cut=2 * max_wires * gate_cuts)]
    for limit, dense in ((width, True), (2, False)):
        if not all(map(is_, forms[-1], form := _narrowed(forms[-1], limit, dense))):
            forms.append(form)
    return forms


def _narrowed(
    circuit: Sequence[Decomposed], width: int, dense: bool, most_cut: int = 0
) -> list[Decomposed]:
    """Decompose the gates that are wider than ``width``; dense matrices only if ``dense``.

    Gates that can be cut as they are stay whole up to ``most_cut`` wires.
    """

    def can_split(op: Operator) -> bool:
        size = len(op.wires)
        if size <= width or isinstance(op, qml.WireCut | GateCut):
            return False
        gate = op.base if isinstance(op, Conditional) else op
        if isinstance(gate, DENSE) and not (dense and len(gate.wires) <= MAX_DENSE_WIRES):
            return False
        return can_decompose(gate) and not (size <= most_cut and can_cut(op))

    def split(operations: Iterable[Operator]) -> Iterator[Operator]:
        for op in operations:
            if not can_split(op):
                yield op
            elif isinstance(op, Conditional):
                parts = normalise(op.base.decomposition())
                yield from split(Conditional(op.meas_val, part) for part in parts)
            else:
                yield from split(normalise(op.decomposition()))

    return [
        Decomposed(None, list(split(item.parts))) if any(map(can_split, item.parts)) else item
        for item in circuit
    ]


def parts_of(circuit: Iterable[Decomposed]) -> list[Operator]:
    """Return all the circuit's gates in one list, which is what the positions of cuts index."""
    return [part for item in circuit for part in item.parts]


def with_markers(
    circuit: Iterable[Decomposed], wire_cuts: Iterable[WireCandidate], runs: Iterable[Sequence[int]]
) -> Iterator[Operator]:
    """Yield a circuit's operations with cut markers inserted.

    An operation with no marker inside it stays whole.

    Args:
        circuit: The decomposed circuit.
        wire_cuts: The position and wire of each ``qml.WireCut``.
        runs: The positions of the gates to wrap in ``GateCut``, in groups.
    """
    wires_before: dict[int, list[Hashable]] = defaultdict(list)
    for position, wire in wire_cuts:
        wires_before[position].append(wire)
    cut = {position for run in runs for position in run}
    stop = 0
    for whole, parts in circuit:
        positions = range(stop, stop := stop + len(parts))
        markers = [wires_before.get(position, []) for position in positions]
        if not cut.isdisjoint(positions):
            parts = [
                GateCut(part) if position in cut and len(part.wires) > 1 else part
                for position, part in zip(positions, parts, strict=True)
            ]
        elif whole is not None and not (any(markers) and _falls_inside(markers, parts)):
            markers, parts = [[wire for wires in markers for wire in wires]], [whole]
        for wires, part in zip(markers, parts, strict=True):
            if wires:
                yield qml.WireCut(wires)
            yield part


def _falls_inside(markers: list[list[Hashable]], parts: list[Operator]) -> bool:
    """Return whether a marker cannot move before all these gates. It can pass one-wire gates."""
    touched: set[Hashable] = set()
    for wires, part in zip(markers, parts, strict=True):
        if not touched.isdisjoint(wires):
            return True
        if len(part.wires) > 1 or isinstance(part, MidMeasure | Conditional | qml.WireCut):
            touched.update(part.wires)
    return False
