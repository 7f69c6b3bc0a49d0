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
from pl_wirecut._core.limits import MAX_DENSE_WIRES, MAX_GATE_SIDES
from pl_wirecut._core.normalisation import decomposed, normalise
from pl_wirecut._core.planning.gate_cuts import DENSE, marked
from pl_wirecut._core.qpd.gate import can_cut
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides


class Decomposed(NamedTuple):
    """An operation and its gates.

    Attributes:
        whole: The operation, or ``None`` if normalising it would not give these gates again.
        parts: Its gates.
    """

    whole: Operator | None
    parts: list[Operator]


class CutGates(NamedTuple):
    """A gate to cut, or consecutive gates on one pair of wires that are cut as one.

    Attributes:
        positions: Their indices in the circuit.
        sides: For a gate on three or more wires, the groups of them that stay together.
    """

    positions: tuple[int, ...]
    sides: Sides = ()


def decompose(operations: Iterable[Operator]) -> list[Decomposed]:
    """Pair each operation with the gates and cut markers that it normalises to."""
    return [Decomposed(op, marked(list(normalise([op])))) for op in operations]


def forms_of(circuit: list[Decomposed], max_wires: int, gate_cuts: bool) -> list[list[Decomposed]]:
    """Return the circuit at up to three depths of decomposition, the coarsest first.

    The first decomposes the gates wider than ``max_wires``, but with ``gate_cuts`` it keeps those
    that can be cut whole among the fragments. The second decomposes those too. The third goes
    down to two-qubit gates, which may be cheaper to cut, but leaves dense matrices. A form that
    changes nothing is left out.
    """
    width, forms = max(max_wires, 2), [coarsest_form(circuit, max_wires, gate_cuts)]
    for limit, dense in ((width, True), (2, False)):
        if not all(map(is_, forms[-1], form := _narrowed(forms[-1], limit, dense))):
            forms.append(form)
    return forms


def coarsest_form(circuit: list[Decomposed], max_wires: int, gate_cuts: bool) -> list[Decomposed]:
    """Return the first of ``forms_of``, for the same arguments."""
    most_cut = MAX_GATE_SIDES * max_wires * gate_cuts
    return _narrowed(circuit, max(max_wires, 2), dense=True, most_cut=most_cut)


def opened(operations: Sequence[Operator], max_wires: int) -> list[Operator]:
    """Decompose the gates that can neither fit ``max_wires`` nor be cut whole. Barriers stay."""
    return parts_of(coarsest_form([Decomposed(op, [op]) for op in operations], max_wires, True))


def _narrowed(
    circuit: Sequence[Decomposed], width: int, dense: bool, most_cut: int = 0
) -> list[Decomposed]:
    """Decompose the gates that are wider than ``width``; dense matrices only if ``dense``.

    Gates that can be cut as they are stay whole up to ``most_cut`` wires.
    """

    def split(op: Operator) -> list[Operator]:
        size, gate = len(op.wires), op.base if isinstance(op, Conditional) else op
        if size <= width or isinstance(op, qml.WireCut | GateCut | qml.Barrier):
            return [op]
        if isinstance(gate, DENSE) and not (dense and len(gate.wires) <= MAX_DENSE_WIRES):
            return [op]
        if (size <= most_cut and can_cut(op)) or (parts := decomposed(gate)) is None:
            return [op]
        if isinstance(op, Conditional):
            parts = [Conditional(op.meas_val, part) for part in parts]
        return [piece for part in parts for piece in split(part)]

    def narrowed(item: Decomposed) -> Decomposed:
        parts = [piece for part in item.parts for piece in split(part)]
        is_same = len(parts) == len(item.parts) and all(map(is_, parts, item.parts))
        return item if is_same else Decomposed(None, parts)

    return list(map(narrowed, circuit))


def parts_of(circuit: Iterable[Decomposed]) -> list[Operator]:
    """Return all the circuit's gates in one list, which is what the positions of cuts index."""
    return [part for item in circuit for part in item.parts]


def with_markers(
    circuit: Iterable[Decomposed], wire_cuts: Iterable[WireCandidate], runs: Iterable[CutGates]
) -> Iterator[Operator]:
    """Yield a circuit's operations with cut markers inserted.

    An operation with no marker inside it stays whole.

    Args:
        circuit: The decomposed circuit.
        wire_cuts: The position and wire of each ``qml.WireCut``.
        runs: The gates to wrap in ``GateCut``.
    """
    wires_before: dict[int, list[Hashable]] = defaultdict(list)
    for position, wire in wire_cuts:
        wires_before[position].append(wire)
    cut = {position: run.sides for run in runs for position in run.positions}
    stop = 0
    for whole, parts in circuit:
        positions = range(stop, stop := stop + len(parts))
        markers = [wires_before.get(position, []) for position in positions]
        if not cut.keys().isdisjoint(positions):
            parts = [
                GateCut(part, sides=cut[position])
                if position in cut and len(part.wires) > 1
                else part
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
