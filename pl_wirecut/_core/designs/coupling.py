"""Coupling maps: the pairs of a cut's wires that a two-qubit gate may act on."""

from itertools import combinations
from typing import Any

import networkx as nx

from pl_wirecut._core.designs.gates import is_index
from pl_wirecut._core.errors import CutError

Edges = tuple[tuple[int, int], ...]


def coupling_edges(coupling: Any, num_wires: int) -> Edges:
    """Validate a coupling, and return its undirected edges in sorted order.

    Args:
        coupling: A list of pairs, a Qiskit ``CouplingMap``, or ``None`` for every pair.
        num_wires: The number of wires, which are numbered from 0.

    Raises:
        CutError: If a pair is not two of the wires, or the coupling is disconnected.
    """
    if coupling is None:
        return tuple(combinations(range(num_wires), 2))
    try:
        pairs = [(a, b) for a, b in getattr(coupling, "get_edges", lambda: coupling)()]
    except (TypeError, ValueError) as error:
        raise CutError(
            "coupling must be a list of pairs, such as [(0, 1), (1, 2)], or a Qiskit CouplingMap."
        ) from error
    for a, b in pairs:
        if not all(is_index(wire) and wire < num_wires for wire in (a, b)) or a == b:
            raise CutError(
                f"The coupling's pair ({a!r}, {b!r}) does not join two of the wires 0 to "
                f"{num_wires - 1}. Number the cut's qubits from 0; for a whole chip's "
                "CouplingMap, pass coupling.reduce(qubits)."
            )
    edges = tuple(sorted({(int(min(pair)), int(max(pair))) for pair in pairs}))
    groups = [sorted(group) for group in nx.connected_components(graph(edges, num_wires))]
    if len(groups) > 1:
        raise CutError(
            f"The coupling is disconnected: nothing joins the wires {groups[0]} to {groups[1]}, "
            "and a joint cut must entangle them. Add an edge, or choose connected qubits."
        )
    return edges


def graph(edges: Edges, num_wires: int) -> nx.Graph:
    """Return the coupling as a NetworkX graph on all the wires."""
    result = nx.empty_graph(num_wires)
    result.add_edges_from(edges)
    return result
