"""List the gates that a search for a design may use, each on its wires."""

from collections.abc import Iterable
from typing import Any

import networkx as nx
import pennylane as qml

from pl_wirecut._core.designs.coupling import coupling_edges, graph
from pl_wirecut._core.designs.gates import DesignGate, to_gate
from pl_wirecut._core.errors import CutError


def place_gates(
    num_wires: int, coupling: Any, one_qubit_gates: Any, two_qubit_gates: Any
) -> list[DesignGate]:
    """List each one-qubit gate on every wire, then the two-qubit gates on their pairs of wires.

    A two-qubit gate given as a class or a function goes on every edge of the coupling, in both
    directions. One given as an operator, such as ``qml.CNOT([0, 1])``, stays on its own wires. The
    arguments are those of the public ``wc.designs.search``.

    Raises:
        CutError: If a gate is not on an edge or has the wrong size, or if the gates leave the wires
            disconnected.
    """
    edges = coupling_edges(coupling, num_wires)
    local = [_one_qubit_gate(given) for given in _listed(one_qubit_gates)]
    placed = [gate._replace(wires=(wire,)) for gate in local for wire in range(num_wires)]
    for given in _listed(two_qubit_gates):
        if isinstance(given, qml.operation.Operator):
            gate = to_gate(given)
            if tuple(sorted(gate.wires)) not in edges:
                raise CutError(
                    f"The two-qubit gate {given} is not on one of the pairs {list(edges)}. "
                    "Correct its wires, or widen the coupling."
                )
            placed.append(gate)
        else:
            gate = _build(given, [0, 1])
            placed += [gate._replace(wires=pair) for edge in edges for pair in (edge, edge[::-1])]
    joined = tuple((gate.wires[0], gate.wires[-1]) for gate in placed)
    if not nx.is_connected(graph(joined, num_wires)):
        raise CutError(
            "The two-qubit gates leave the wires disconnected, and a joint cut must entangle "
            "them. Add a gate that joins the parts."
        )
    return list(dict.fromkeys(placed))


def _listed(gates: Any) -> list:
    alone = isinstance(gates, str | qml.operation.Operator) or not isinstance(gates, Iterable)
    return [gates] if alone else list(gates)


def _one_qubit_gate(given: Any) -> DesignGate:
    gate = to_gate(given) if isinstance(given, qml.operation.Operator) else _build(given, [0])
    if len(gate.wires) != 1:
        raise CutError(f"{given} acts on two wires. Move it to two_qubit_gates.")
    return gate


def _build(factory: Any, wires: list[int]) -> DesignGate:
    try:
        with qml.QueuingManager.stop_recording():
            operation = factory(wires=wires)
    except (TypeError, ValueError) as error:
        raise CutError(
            f"{getattr(factory, '__name__', factory)!r} does not make a {len(wires)}-qubit gate "
            "from wires alone. Give a class such as qml.H or qml.CNOT, or fix its angle, as in "
            "functools.partial(qml.RZ, 0.5)."
        ) from error
    return to_gate(operation)
