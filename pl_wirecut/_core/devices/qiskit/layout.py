"""Place a circuit on a sparse chip so that, if possible, no SWAP falls inside a basis change.

A *basis change* is the gates, between two barriers, that rotate cut wires to or from the basis of
their cut. Qiskit's router cannot be told to keep out of a region. So the circuit is routed one
stretch at a time, and the cut wires are brought together before each basis change begins.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import rustworkx as rx
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes import Unroll3qOrMore

from pl_wirecut._core.errors import CutError

QubitPairs = list[tuple[int, int]]

# Bounds on the search for a place on the chip: steps taken, and places compared.
SEARCH_STEPS = 1_000_000
SEARCH_PLACES = 20_000
MANY_PAIRS = 64


class Chip:
    """A chip's coupling graph, without the direction of its gates."""

    def __init__(self, coupling_map: CouplingMap) -> None:
        self.graph = coupling_map.graph.to_undirected(multigraph=False)
        self.coupling_map = CouplingMap(list(self.graph.edge_list()))
        for qubit in set(self.graph.node_indices()) - set(self.coupling_map.physical_qubits):
            self.coupling_map.add_physical_qubit(qubit)
        self.coupling_map.make_symmetric()
        self.distances = rx.distance_matrix(self.graph, null_value=float("inf"))

    @property
    def is_sparse(self) -> bool:
        """Whether some pair of qubits is not coupled."""
        return bool(self.distances.max() > 1)

    def cut_coupling(self, k: int) -> QubitPairs:
        """Return a coupling of qubits ``0..k-1`` that fits on the chip: a line, or else a tree."""
        line = list(pairwise(range(k)))
        if k < 2 or next(self._places(line), None):
            return line
        largest = max(rx.connected_components(self.graph), key=len)
        if len(largest) < k:
            raise CutError(
                f"A cut of {k} wires needs {k} connected qubits, and the backend has "
                f"{len(largest)}. Cut fewer wires together, or use a larger backend."
            )
        tree = list(rx.dfs_edges(self.graph, min(largest)))[: k - 1]
        label = {tree[0][0]: 0} | {child: i + 1 for i, (_, child) in enumerate(tree)}
        return [(label[parent], label[child]) for parent, child in tree]

    def couples(self, pairs: QubitPairs) -> bool:
        """Return whether a search finds a layout that puts all these pairs on couplers."""
        pattern: rx.PyGraph = rx.PyGraph(multigraph=False)
        pattern.extend_from_edge_list(pairs)
        own, most = (max(map(g.degree, g.node_indices())) for g in (pattern, self.graph))
        if own > most or (rx.is_bipartite(self.graph) and not rx.is_bipartite(pattern)):
            return False
        return next(self._places(pairs), None) is not None

    def needs_swaps(self, circuit: QuantumCircuit) -> bool:
        """Return ``True`` if a wide circuit's gates surely cannot all lie on couplers.

        Qiskit's search for such a layout takes seconds to give up. This only checks for an odd
        cycle on a chip that has none, and for more disjoint pairs than the chip has.
        """
        pattern: rx.PyGraph = rx.PyGraph(multigraph=False)
        pattern.extend_from_edge_list(_interactions(circuit))
        if pattern.num_edges() <= MANY_PAIRS or "swap" in circuit.count_ops():  # it may be elided
            return False
        own, most = (rx.max_weight_matching(g, max_cardinality=True) for g in (pattern, self.graph))
        return len(own) > len(most) or (
            rx.is_bipartite(self.graph) and not rx.is_bipartite(pattern)
        )

    def swaps_to_join(self, edges: QubitPairs) -> QubitPairs | None:
        """Return SWAPs that make all these pairs neighbours, or ``None`` if the search fails."""
        if all(self.graph.has_edge(*edge) for edge in edges):
            return []

        def journey(place: dict[int, int]) -> float:
            return sum(self.distances[start, end] for start, end in place.items())

        nearest = min(islice(self._places(edges), SEARCH_PLACES), key=journey, default=None)
        if nearest is None or journey(nearest) == float("inf"):
            return None
        return list(rx.graph_token_swapper(self.graph, nearest, seed=0))

    def _places(self, edges: QubitPairs) -> Iterator[dict[int, int]]:
        """Yield each map of the ends of ``edges`` to qubits that puts every edge on a coupler."""
        ends = sorted({end for edge in edges for end in edge})
        pattern: rx.PyGraph = rx.PyGraph(multigraph=False)
        pattern.extend_from_edge_list([(ends.index(a), ends.index(b)) for a, b in edges])
        for match in rx.vf2_mapping(
            self.graph,
            pattern,
            subgraph=True,
            induced=False,
            id_order=False,
            call_limit=SEARCH_STEPS,
        ):
            yield {ends[node]: qubit for qubit, node in match.items()}


def has_basis_changes(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit has what is taken to be a wire cut's basis change.

    That is two successive barriers on the same qubits, with no gate on other qubits between them.
    """
    return any(is_basis_change for _, is_basis_change in _stretches(circuit))


def route(
    circuit: QuantumCircuit, chip: Chip, target: Target, options: dict[str, Any]
) -> QuantumCircuit:
    """Route a circuit onto the chip's qubits, keeping SWAPs out of wire cuts' basis changes.

    If no place on the chip is found for a basis change, Qiskit routes it like any other gates.

    Args:
        circuit: Its basis changes stand between pairs of barriers.
        chip: The coupling graph.
        target: The chip's gates and errors, for the first layout.
        options: The user's options of ``qiskit.transpile``.
    """
    positions = _first_positions(circuit, target, options)
    routed = QuantumCircuit(chip.coupling_map.size())
    routed.add_register(*circuit.cregs)
    for stretch, is_basis_change in _stretches(circuit):
        if is_basis_change:
            edges = [(positions[a], positions[b]) for a, b in _interactions(stretch)]
            for a, b in chip.swaps_to_join(edges) or ():
                routed.swap(a, b)
                positions = [{a: b, b: a}.get(qubit, qubit) for qubit in positions]
        placed = transpile(
            Unroll3qOrMore()(stretch),
            coupling_map=chip.coupling_map,
            initial_layout=positions,
            routing_method=options.get("routing_method"),
            optimization_level=1,
            qubits_initially_zero=False,
            seed_transpiler=options["seed_transpiler"],
        )
        routed.compose(placed, inplace=True)
        positions = placed.layout.final_index_layout()
    return routed


def _first_positions(circuit: QuantumCircuit, target: Target, options: dict[str, Any]) -> list[int]:
    """Return the user's layout, or Qiskit's: free of SWAPs if it can be, and low in errors."""
    stages = generate_preset_pass_manager(
        optimization_level=2,
        target=target,
        coupling_map=options.get("coupling_map"),
        initial_layout=options.get("initial_layout"),
        layout_method=options.get("layout_method"),
        routing_method="none",
        seed_transpiler=options["seed_transpiler"],
    )
    stages.routing = stages.translation = stages.optimization = stages.scheduling = None
    return stages.run(circuit).layout.initial_index_layout(filter_ancillas=True)


def _stretches(circuit: QuantumCircuit) -> Iterator[tuple[QuantumCircuit, bool]]:
    """Yield a circuit's consecutive sections, each with whether it is a cut's basis change."""
    instructions = list(circuit.data)

    def part(start: int, stop: int) -> QuantumCircuit:
        stretch = circuit.copy_empty_like()
        for instruction in instructions[start:stop]:
            stretch.append(instruction, copy=False)
        return stretch

    done = 0
    barriers = [i for i, instruction in enumerate(instructions) if instruction.name == "barrier"]
    for opening, closing in pairwise(barriers):
        if opening >= done and _is_enclosed(instructions[opening : closing + 1]):
            yield part(done, opening), False
            yield part(opening, closing + 1), True
            done = closing + 1
    yield part(done, len(instructions)), False


def _is_enclosed(instructions: Sequence[CircuitInstruction]) -> bool:
    opening, *gates, closing = instructions
    return opening.qubits == closing.qubits and all(
        set(gate.qubits) <= set(opening.qubits) for gate in gates
    )


def _interactions(circuit: QuantumCircuit) -> QubitPairs:
    return [
        (circuit.find_bit(gate.qubits[0]).index, circuit.find_bit(gate.qubits[1]).index)
        for gate in circuit.data
        if len(gate.qubits) == 2 and gate.name != "barrier"
    ]
