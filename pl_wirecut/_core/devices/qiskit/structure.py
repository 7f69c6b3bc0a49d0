"""Split a tape into its structure, which is transpiled, and its angles, which are bound."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.wires import Wires
from qiskit.circuit import ClassicalRegister, ParameterVector, QuantumCircuit, QuantumRegister

from pl_wirecut._core.devices.qiskit.conditions import Condition, qiskit_condition, tabulate
from pl_wirecut._core.devices.qiskit.gates import GATES, gate_of, native_operations
from pl_wirecut._core.devices.qiskit.readout import Readout, rotations_for, wires_to_read
from pl_wirecut._core.errors import CutError

REGISTER = "bits"
CALIBRATE = "calibrate "


class Instruction(NamedTuple):
    """One instruction of a circuit, without its angles: a measurement, a reset or a gate."""

    name: str
    qubits: tuple[int, ...]
    num_angles: int = 0
    condition: Condition | None = None


class Structure(tuple[Instruction, ...]):
    """A circuit's instructions, without their angles. It is hashed once, as it is often a key."""

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple:
        return Structure, (tuple(self),)  # Another process hashes names differently.


class ReadoutQubit(NamedTuple):
    """Where a bit is measured: a physical qubit, and its ``measure`` or ``measure_2``."""

    qubit: int
    instruction: str


ReadoutQubits = list[tuple[ReadoutQubit, ...]]
"""For each experiment of a batch, where each of its bits is measured. For one that is packed,
those of its regions follow one another."""


class Experiment(NamedTuple):
    """A tape, split into what is transpiled, what is bound, and how its bits are read.

    Attributes:
        structure: Its instructions. The n-th ``"measure"`` writes classical bit n.
        angles: The angles of all its gates, in order, of shape ``(angles,)``.
        readout: Turns its measured bits into the tape's results.
        as_written: The tape's own structure and angles, if ``merged`` has replaced them. A
            journal records those, as they do not depend on the rest of the batch.
    """

    structure: Structure
    angles: np.ndarray
    readout: Readout
    as_written: tuple[Structure, np.ndarray] | None = None

    @property
    def shots(self) -> int:
        """The shots that the tape asks for."""
        return self.readout.tape.shots.total_shots

    @property
    def num_bits(self) -> int:
        """The number of classical bits in one shot."""
        return len(self.readout.mid_measurements) + len(self.readout.wires)


def experiments_of(tapes: Sequence[qml.tape.QuantumScript], wires: Wires) -> list[Experiment]:
    """Split each tape into its structure, angles and readout, with ``wires[n]`` as qubit n."""
    return list(map(_Splitter(wires).experiment, tapes))


class _Splitter:
    """Splits the tapes of one batch. A gate that many of them share is translated once."""

    def __init__(self, wires: Wires) -> None:
        self._wires = wires
        self._qubit_of = {wire: qubit for qubit, wire in enumerate(wires)}
        self._gates: dict[int, tuple[list[Instruction], list[float]]] = {}
        self._rotations: dict[tuple[int, ...], list[Operator]] = {}
        self._structures: dict[Structure, Structure] = {}

    def experiment(self, tape: qml.tape.QuantumScript) -> Experiment:
        if (key := tuple(map(id, tape.measurements))) not in self._rotations:
            self._rotations[key] = rotations_for(tape.measurements)
        steps: list[Instruction] = []
        angles: list[float] = []
        bit_of: dict[MidMeasure, int] = {}
        for op in (*tape.operations, *self._rotations[key]):
            own_steps, own_angles = self._gates.get(id(op)) or self._translated(op, bit_of)
            steps += own_steps
            angles += own_angles
        if not np.isfinite(angles).all():
            raise CutError("A gate's angle is NaN or infinite. Check the circuit's arguments.")

        read = wires_to_read(tape.measurements, self._wires, is_dynamic=bool(bit_of))
        if not read and not bit_of:
            read = self._wires[:1]  # IBM refuses a circuit whose classical register is empty.
        steps.extend(Instruction("measure", (self._qubit_of[wire],)) for wire in read)
        structure = self._structures.setdefault(found := Structure(steps), found)
        return Experiment(structure, np.array(angles), Readout(tape, tuple(bit_of), read))

    def _translated(
        self, whole: Operator, bit_of: dict[MidMeasure, int]
    ) -> tuple[list[Instruction], list[float]]:
        """Return an operation's instructions and angles, and add its measurements to ``bit_of``."""
        steps, angles, natives = [], list[float](), native_operations([whole])
        for op in natives:
            qubits = tuple(self._qubit_of[wire] for wire in op.wires)
            if isinstance(op, MidMeasure):
                _refuse_postselection(op)
                bit_of[op] = len(bit_of)
                steps.append(Instruction("measure", qubits))
                if op.reset:
                    steps.append(Instruction("reset", qubits))
            elif not op.hyperparameters.get("only_visual"):
                condition = tabulate(op.meas_val, bit_of) if isinstance(op, Conditional) else None
                steps.append(Instruction(gate_of(op).name, qubits, len(op.data), condition))
                angles.extend(map(float, op.data))
        if not any(isinstance(op, MidMeasure | Conditional) for op in natives):
            self._gates[id(whole)] = steps, angles
        return steps, angles


def calibration_experiment(
    readout_qubits: Sequence[ReadoutQubit], state: int, shots: int
) -> Experiment:
    """Return the experiment that prepares some physical qubits in ``state`` and measures them."""
    qubits = tuple(readout_qubit.qubit for readout_qubit in readout_qubits)
    readout = Readout(qml.tape.QuantumScript(shots=shots), (), Wires(qubits))
    step = Instruction(CALIBRATE + readout_qubits[0].instruction, qubits, num_angles=1)
    return Experiment(Structure([step]), np.array([np.pi * state]), readout)


def is_calibration(structure: Structure) -> bool:
    """Return whether a structure is that of a readout calibration."""
    return structure[0].name.startswith(CALIBRATE)


def _refuse_postselection(op: MidMeasure) -> None:
    if op.postselect is not None:
        raise CutError(
            "A backend cannot postselect. Leave out postselect=, return qml.sample of the "
            "measurement too, and keep the shots that you want."
        )


def feed_forward_bits(structure: Structure) -> int:
    """Return how many of a circuit's measured bits are read by conditions."""
    return len({bit for step in structure if step.condition for bit in step.condition.bits})


def calibration_circuit(step: Instruction) -> QuantumCircuit:
    """Build the Qiskit circuit of a readout calibration, whose n-th qubit is physical qubit n."""
    clbits = ClassicalRegister(len(step.qubits), REGISTER)
    circuit = QuantumCircuit(QuantumRegister(max(step.qubits) + 1, "q"), clbits)
    circuit.rx(ParameterVector("angle", 1)[0], step.qubits)
    circuit.measure(step.qubits, clbits)
    return circuit


def circuit_of(structure: Structure, num_qubits: int) -> QuantumCircuit:
    """Build a structure's Qiskit circuit, with its angles as one ``ParameterVector``."""
    clbits = ClassicalRegister(sum(step.name == "measure" for step in structure), REGISTER)
    circuit = QuantumCircuit(QuantumRegister(num_qubits, "q"), clbits)
    angles = iter(ParameterVector("angle", sum(step.num_angles for step in structure)))
    unwritten = iter(clbits)

    def append(steps: Sequence[Instruction]) -> None:
        for step in steps:
            if step.name == "measure":
                circuit.measure(step.qubits[0], next(unwritten))
            elif step.name == "reset":
                circuit.reset(step.qubits[0])
            elif step.name == "Barrier":
                circuit.barrier(*step.qubits)
            else:
                gate = GATES[step.name](*(next(angles) for _ in range(step.num_angles)))
                circuit.append(gate, step.qubits)

    for condition, run in groupby(structure, key=lambda step: step.condition):
        steps = list(run)
        test = True if condition is None else qiskit_condition(condition, clbits)
        if test is True:
            append(steps)
        elif test is False:
            for _ in range(sum(step.num_angles for step in steps)):
                next(angles)
        else:
            with circuit.if_test(test):
                append(steps)
    return circuit
