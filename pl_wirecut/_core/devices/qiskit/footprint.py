"""Estimate a transpiled circuit's duration, and its use of IBM's control-system memory."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import Target

# Control-system instructions for each operation, from IBM's guide "Job limits". The guide lacks
# the fractional gates and measure_2, which count here as their nearest kin.
INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "measure": 10, "measure_2": 10, "reset": 17}
ONE_QUBIT_GATE, TWO_QUBIT_GATE, INITIALISATION = 2, 5, 50

# Targets give a condition no duration. This is a generous guess.
CONDITION_SECONDS = 2e-6


class Footprint(NamedTuple):
    """The time and control-system memory that one transpiled circuit needs.

    Attributes:
        seconds: One shot's duration, with the reset before it but without the repetition delay.
        instructions: The control-system instructions of the qubit that has the most.
        layers: The most two-qubit gates, measurements and resets on one qubit. Twirling and
            dynamical decoupling add their gates between those.
    """

    seconds: float
    instructions: int
    layers: int


def footprint_of(circuit: QuantumCircuit, target: Target) -> Footprint:
    """Estimate a transpiled circuit's duration and control instructions on a chip.

    Every condition is taken to hold, and every operation to start as soon as it can.
    """
    instructions: Counter[int] = Counter()
    layers: Counter[int] = Counter()
    free_at: dict[int, float] = defaultdict(float)
    for step, qubits in placed_instructions(circuit):
        if step.is_control_flow():  # It may wait for any measurement before it.
            end = max(free_at.values(), default=0.0) + CONDITION_SECONDS
        else:
            end = max((free_at[qubit] for qubit in qubits), default=0.0)
            end += _seconds(step.name, qubits, target)
            gate = ONE_QUBIT_GATE if len(qubits) == 1 else TWO_QUBIT_GATE
            cost = INSTRUCTIONS.get(step.name, gate)
            instructions.update(dict.fromkeys(qubits, cost))
            layers.update(qubits if cost > ONE_QUBIT_GATE else ())
        free_at.update(dict.fromkeys(qubits, end))
    reset = max((_seconds("reset", (qubit,), target) for qubit in free_at), default=0.0)
    return Footprint(
        reset + max(free_at.values(), default=0.0),
        INITIALISATION + max(instructions.values(), default=0),
        max(layers.values(), default=0),
    )


def placed_instructions(
    circuit: QuantumCircuit, physical: Sequence[int] | None = None
) -> Iterator[tuple[CircuitInstruction, tuple[int, ...]]]:
    """Yield each instruction with its physical qubits, those inside conditions included."""
    place = dict(zip(circuit.qubits, physical or range(circuit.num_qubits), strict=True))
    for step in circuit.data:
        qubits = tuple(place[qubit] for qubit in step.qubits)
        yield step, qubits
        for block in step.operation.blocks if step.is_control_flow() else ():
            yield from placed_instructions(block, qubits)


def _seconds(name: str, qubits: tuple[int, ...], target: Target) -> float:
    properties = target[name].get(qubits) if name in target else None
    return getattr(properties, "duration", None) or 0.0
