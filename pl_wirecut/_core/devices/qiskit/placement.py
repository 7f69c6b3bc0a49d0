"""Move a transpiled circuit to the qubits on which its result has the least error.

Qiskit's layout stages weigh a measurement like any one-qubit gate, at the mean error of them all.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Measure, Qubit
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import Target
from qiskit.transpiler.passes import VF2PostLayout

from pl_wirecut._core.devices.qiskit.defects import relabelled
from pl_wirecut._core.devices.qiskit.footprint import placed_instructions

NARROW, NEARLY_ALL = 12, 0.9
SEARCH_STEPS = 1_000_000
SEARCH_PLACES = 5000

Steps = list[CircuitInstruction]


class Placements:
    """Places circuits on chips, and remembers where the wide ones went.

    A search takes seconds for a wide circuit, and a fragment may have many that are coupled and
    measured alike. Those all get the qubits of the first.
    """

    def __init__(self) -> None:
        self._known: list[tuple[Target, rx.PyDiGraph]] = []

    def placed(
        self, circuit: QuantumCircuit, target: Target, mitigated_bits: Collection[int]
    ) -> QuantumCircuit:
        """Return ``best_placed`` of a transpiled circuit, or move it to where its like went."""
        if (graph := _coupling_of(circuit, mitigated_bits)) is None:
            return best_placed(circuit, target, mitigated_bits)
        for known in (known for chip, known in self._known if chip is target):
            if match := next(_matches(graph, known), None):
                places = {graph[own][0]: known[other][0] for own, other in match.items()}
                return relabelled(circuit, places, circuit.num_qubits)
        placed = best_placed(circuit, target, mitigated_bits)
        if (graph := _coupling_of(placed, mitigated_bits)) is not None:
            self._known.append((target, graph))
        return placed


def _coupling_of(circuit: QuantumCircuit, mitigated_bits: Collection[int]) -> rx.PyDiGraph | None:
    """Return the graph of a circuit's gates, whose nodes hold a qubit and whether its bit matters.

    It is ``None`` for a circuit that is narrow, or has resets or conditions.
    """
    steps = list(placed_instructions(circuit))
    qubits = sorted({qubit for _, on in steps for qubit in on})
    if len(qubits) <= NARROW or any(s.name == "reset" or s.is_control_flow() for s, _ in steps):
        return None
    measured = ((circuit.find_bit(s.clbits[0]).index, on[0]) for s, on in steps if s.clbits)
    read = {qubit for bit, qubit in measured if bit in mitigated_bits}
    read = set(qubits) if len(read) > NEARLY_ALL * len(qubits) else read
    graph: rx.PyDiGraph = rx.PyDiGraph(multigraph=False)
    node = {qubit: graph.add_node((qubit, qubit in read)) for qubit in qubits}
    pairs = (on for step, on in steps if len(on) == 2 and step.name != "barrier")
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in pairs])
    return graph


def _matches(graph: rx.PyDiGraph, other: rx.PyDiGraph) -> Iterator[Mapping[int, int]]:
    return rx.vf2_mapping(
        graph, other, lambda a, b: a[1] == b[1], id_order=False, call_limit=SEARCH_STEPS // 10
    )


def best_placed(
    circuit: QuantumCircuit, target: Target, mitigated_bits: Collection[int]
) -> QuantumCircuit:
    """Move a transpiled circuit to the physical qubits with the least error that a search finds.

    Qubits that were just reset are interchangeable. So where the rest of the circuit uses only
    those, as when one fragment runs after another, that rest is placed again among them.

    Args:
        circuit: The transpiled circuit.
        target: The chip's gates and errors.
        mitigated_bits: The classical bits whose readout errors affect the result.
    """
    placed = QuantumCircuit(*circuit.qregs, *circuit.cregs)

    def moved(steps: Steps, part: Target, among: Sequence[Qubit]) -> Steps:
        places = _places(_as_scored(steps, placed, mitigated_bits), part, among)
        return [step.replace(qubits=[places.get(q, q) for q in step.qubits]) for step in steps]

    rest = moved(list(circuit.data), target, circuit.qubits)
    while rest:
        before, resets, rest = _split_at_resets(rest)
        for step in before + resets:
            placed.append(step, copy=False)
        clean = [step.qubits[0] for step in resets]
        if len(clean) > 1 and _used(rest) <= set(clean):
            rest = moved(rest, _part_of(target, {placed.find_bit(q).index for q in clean}), clean)
    return placed


def _places(scored: QuantumCircuit, target: Target, among: Sequence[Qubit]) -> dict[Qubit, Qubit]:
    """Return a permutation of the qubits ``among`` that lowers a circuit's errors, if any."""
    search = VF2PostLayout(
        target, seed=-1, call_limit=SEARCH_STEPS, strict_direction=True, max_trials=SEARCH_PLACES
    )
    search.run(circuit_to_dag(scored))
    if (layout := search.property_set["post_layout"]) is None:
        return {}
    places = {qubit: scored.qubits[layout[qubit]] for qubit in _used(scored.data)}
    free = (qubit for qubit in among if qubit not in places.values())
    return places | {qubit: next(free) for qubit in among if qubit not in places}


def _as_scored(
    steps: Steps, like: QuantumCircuit, mitigated_bits: Collection[int]
) -> QuantumCircuit:
    """Build a circuit whose summed errors, as Qiskit scores them, model these steps' real harm.

    A readout error flips a sign, which is twice the harm of a gate error. Measurements of other
    bits than ``mitigated_bits`` do no harm. A reset is no better than its qubit's readout, though
    the target gives it no error.
    """
    scored, reset = like.copy_empty_like(), set()
    for step in steps:
        if step.name == "measure" and like.find_bit(step.clbits[0]).index in mitigated_bits:
            scored.append(step)
            scored.append(step)
        elif step.name == "reset" and step.qubits not in reset:
            reset.add(step.qubits)
            scored.append(Measure(), step.qubits, like.clbits[:1])
        elif step.is_control_flow():
            block = step.operation.blocks[0]  # Qiskit 2.6 cannot compose one that it transpiled.
            for gate in block.data:
                qubits = [step.qubits[block.find_bit(qubit).index] for qubit in gate.qubits]
                scored.append(gate.operation, qubits)
        elif step.name not in ("barrier", "measure"):
            scored.append(step)
    return scored


def _split_at_resets(steps: Steps) -> tuple[Steps, Steps, Steps]:
    """Split instructions into those that follow no reset, the next resets, and the rest."""
    parts: tuple[Steps, Steps, Steps] = [], [], []
    held: set[object] = set()
    for step in steps:
        bits = (*step.qubits, *step.clbits)
        part = int(step.name == "reset") if held.isdisjoint(bits) else 2
        parts[part].append(step)
        held.update(bits if part else ())
    return parts


def _used(steps: Sequence[CircuitInstruction]) -> set[Qubit]:
    return {qubit for step in steps if step.name != "barrier" for qubit in step.qubits}


def _part_of(target: Target, qubits: set[int]) -> Target:
    part = Target(num_qubits=target.num_qubits)
    for name, places in target.items():
        if kept := {on: found for on, found in places.items() if on and qubits.issuperset(on)}:
            part.add_instruction(target.operation_from_name(name), kept, name=name)
    return part
