"""Move a transpiled circuit to the qubits on which its result has the least error.

Qiskit's layout stages weigh a measurement like any one-qubit gate, at the mean error of them all.
"""

from collections.abc import Collection

from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import Target
from qiskit.transpiler.passes import VF2PostLayout

SEARCH_STEPS = 1_000_000
SEARCH_PLACES = 5000


def best_placed(
    circuit: QuantumCircuit, target: Target, exposed: Collection[int]
) -> QuantumCircuit:
    """The same instructions, perhaps on other qubits. ``exposed`` are the bits that count."""
    search = VF2PostLayout(
        target, seed=-1, call_limit=SEARCH_STEPS, strict_direction=True, max_trials=SEARCH_PLACES
    )
    search.run(circuit_to_dag(_as_scored(circuit, exposed)))
    if (layout := search.property_set["post_layout"]) is None:
        return circuit
    placed = QuantumCircuit(*circuit.qregs, *circuit.cregs)
    return placed.compose(circuit, [layout[qubit] for qubit in circuit.qubits])


def _as_scored(circuit: QuantumCircuit, exposed: Collection[int]) -> QuantumCircuit:
    """A circuit whose errors add up to the harm that this one's do.

    A misread bit turns a sign over, which is twice what a gate's error does. Other measurements do
    no harm, but a reset is no better than its qubit's readout, and the target gives it no error.
    """
    scored, reset = circuit.copy_empty_like(), set()
    for step in circuit.data:
        if step.name == "measure" and circuit.find_bit(step.clbits[0]).index in exposed:
            scored.append(step)
            scored.append(step)
        elif step.name == "reset" and step.qubits not in reset:
            reset.add(step.qubits)
            scored.append(Measure(), step.qubits, circuit.clbits[:1])
        elif step.is_control_flow():
            scored.compose(step.operation.blocks[0], step.qubits, step.clbits, inplace=True)
        elif step.name not in ("barrier", "measure"):
            scored.append(step)
    return scored
