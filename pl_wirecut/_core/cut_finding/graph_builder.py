"""Build the graph that the search for cuts works on, from the structure of a circuit."""

from collections.abc import Hashable, Sequence
from itertools import count, islice, pairwise
from typing import NamedTuple

from networkx.utils import UnionFind

from pl_wirecut._core.cut_finding.graph import CircuitGraph, CuttableGate, Gamma, Node
from pl_wirecut._core.planning.partition import Step, light_cone


class WireCandidate(NamedTuple):
    """A place for a wire cut: on ``wire``, just before the operation at ``position``."""

    position: int
    wire: Hashable


class GateCandidate(NamedTuple):
    """A gate that may be cut, or consecutive gates on one pair of wires that are cut as one.

    Attributes:
        positions: The gates' indices in the circuit.
        sides: Their wires in groups that stay together. The search separates neighbouring groups.
        gammas: The gamma of cutting it among two fragments, among three, and so on, as far as it
            can be cut.
        is_marked: Whether the user has marked it with ``GateCut``.
    """

    positions: tuple[int, ...]
    sides: tuple[tuple[Hashable, ...], ...]
    gammas: tuple[Gamma, ...]
    is_marked: bool = False


def build_graph(
    steps: Sequence[Step], measured: Sequence[Hashable], candidates: Sequence[GateCandidate] = ()
) -> tuple[CircuitGraph, dict[int, WireCandidate | GateCandidate]]:
    """Build the graph of the gates that can affect the measured wires.

    Args:
        steps: The structure of the circuit.
        measured: The measured wires.
        candidates: The gates that may be cut.

    Returns:
        The graph, and for each edge the place in the circuit at which cutting it puts a marker.
    """
    nodes: list[Node] = []
    places: dict[int, WireCandidate | GateCandidate] = {}
    cuttable: list[CuttableGate] = []
    new_edge = count()
    last_edge: dict[Hashable, int] = {}
    first_edge: dict[Hashable, int] = {}
    node_at: dict[int, int] = {}
    inseparable = UnionFind()
    candidate_at = {
        position: candidate for candidate in candidates for position in candidate.positions
    }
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
        nodes.append(Node(ins, outs, lines))
        return inseparable[len(nodes) - 1]

    for position in light_cone(steps, measured):
        step, candidate = steps[position], candidate_at.get(position)
        if step.is_marker:
            marked |= sum(1 << last_edge[wire] for wire in step.wires if wire in last_edge)
        elif candidate is None:
            node_at[position] = add(position, step.wires)
            inseparable.union(*(node_at[source] for source in (position, *step.reads)))
        elif position == candidate.positions[0]:
            pairs = list(pairwise([add(position, side) for side in candidate.sides]))
            cuttable.append(CuttableGate(tuple(islice(new_edge, len(pairs))), candidate.gammas))
            for (i, j), gate_edge in zip(pairs, cuttable[-1].edges, strict=True):
                places[gate_edge] = candidate
                marked |= candidate.is_marked << gate_edge
                nodes[i] = nodes[i]._replace(outs=nodes[i].outs | 1 << gate_edge)
                nodes[j] = nodes[j]._replace(ins=nodes[j].ins | 1 << gate_edge)
    graph = CircuitGraph(tuple(nodes), marked, tuple(cuttable)).grouped(
        sorted(inseparable.to_sets(), key=min)
    )
    return _absorb_one_wire_gates(graph), places


def _absorb_one_wire_gates(graph: CircuitGraph) -> CircuitGraph:
    """Join each one-wire gate to a neighbour, since it costs the same on either side of a cut."""
    joined = 0
    for node in graph.nodes:
        if node.ins.bit_count() == 1 and not (node.ins | node.outs) & graph.gate_edges:
            joined |= (node.ins & graph.inner & ~graph.marked & ~joined) or node.outs
    return graph.split(~joined)
