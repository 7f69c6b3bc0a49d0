"""From the steps of a circuit to the graph that the search cuts."""

from collections.abc import Hashable, Sequence
from itertools import count, pairwise
from typing import NamedTuple

from networkx.utils import UnionFind

from pl_wirecut._core.cut_finding.graph import CircuitGraph, Gamma, Node
from pl_wirecut._core.planning.partition import Step, light_cone


class WireCandidate(NamedTuple):
    """A place for a marker: on ``wire``, just before the operation at ``position``."""

    position: int
    wire: Hashable


class GateCandidate(NamedTuple):
    """A gate that may be cut, or gates that follow each other on one pair and are cut as one.

    A gate on more wires may be cut between any two of its ``sides`` that are next to each other.
    """

    positions: tuple[int, ...]
    sides: tuple[tuple[Hashable, ...], ...]
    gamma: Gamma
    is_marked: bool = False


def read(
    steps: Sequence[Step], measured: Sequence[Hashable], offers: Sequence[GateCandidate] = ()
) -> tuple[CircuitGraph, dict[int, WireCandidate | GateCandidate]]:
    """The gates that can affect the measured wires, in order, and where each edge is cut."""
    pieces: list[Node] = []
    places: dict[int, WireCandidate | GateCandidate] = {}
    prices: dict[int, Gamma] = {}
    new_edge = count()
    last_edge: dict[Hashable, int] = {}
    first_edge: dict[Hashable, int] = {}
    piece_at: dict[int, int] = {}
    inseparable = UnionFind()
    offer_at = {position: offer for offer in offers for position in offer.positions}
    marked = 0

    def add(position: int, wires: Sequence[Hashable]) -> int:
        ins = outs = lines = 0
        for wire in wires:
            if wire not in last_edge:
                first_edge[wire] = last_edge[wire] = next(new_edge)
            places[last_edge[wire]] = WireCandidate(position, wire)
            ins |= 1 << last_edge[wire]
            last_edge[wire] = next(new_edge)
            outs |= 1 << last_edge[wire]
            lines |= 1 << first_edge[wire]
        pieces.append(Node(ins, outs, lines))
        return inseparable[len(pieces) - 1]

    for position in light_cone(steps, measured):
        step, offer = steps[position], offer_at.get(position)
        if step.is_marker:
            marked |= sum(1 << last_edge[wire] for wire in step.wires if wire in last_edge)
        elif offer is None:
            piece_at[position] = add(position, step.wires)
            inseparable.union(*(piece_at[source] for source in (position, *step.reads)))
        elif position == offer.positions[0]:
            for i, j in pairwise([add(position, side) for side in offer.sides]):
                tie = next(new_edge)
                places[tie], prices[tie] = offer, offer.gamma
                marked |= offer.is_marked << tie
                pieces[i] = pieces[i]._replace(outs=pieces[i].outs | 1 << tie)
                pieces[j] = pieces[j]._replace(ins=pieces[j].ins | 1 << tie)
    graph = CircuitGraph(tuple(pieces), marked, prices).grouped(
        sorted(inseparable.to_sets(), key=min)
    )
    return _absorb_one_wire_gates(graph), places


def _absorb_one_wire_gates(graph: CircuitGraph) -> CircuitGraph:
    """Join each one-wire gate to a neighbour, since it costs the same on either side of a cut."""
    joined = 0
    for piece in graph.pieces:
        if piece.ins.bit_count() == 1 and not (piece.ins | piece.outs) & graph.ties:
            joined |= (piece.ins & graph.inner & ~graph.marked & ~joined) or piece.outs
    return graph.split(~joined)
