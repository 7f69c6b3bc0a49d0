"""Two rewrites for IBM's processors that the transpiler omits: ``measure_2``, and rzz's range."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from qiskit.circuit import (
    Clbit,
    Parameter,
    ParameterExpression,
    ParameterVector,
    QuantumCircuit,
    Qubit,
)
from qiskit.transpiler import Target

Angle: TypeAlias = float | ParameterExpression


def use_measure_2(circuit: QuantumCircuit, target: Target) -> None:
    """Replace mid-circuit ``measure`` by IBM's shorter ``measure_2`` on qubits that have it.

    The circuit is changed in place.
    """
    used_later: set[Qubit | Clbit] = set()
    for position, step in reversed(list(enumerate(circuit.data))):
        bits = (*step.qubits, *step.clbits)
        if step.name == "measure" and not used_later.isdisjoint(bits):
            qubits = (circuit.find_bit(step.qubits[0]).index,)
            if target.instruction_supported("measure_2", qubits):
                short = target.operation_from_name("measure_2")
                circuit.data[position] = step.replace(operation=short)
        if step.name not in ("barrier", "delay"):
            used_later.update(bits)


def fold(angle: np.ndarray | float) -> np.ndarray:
    """Split rzz angles into a Z rotation, an X rotation, and a remainder in [0, pi/2].

    Up to a phase, rzz(k pi + r) = (Z Z)^k rzz(r), and rzz(-r) = X rzz(r) X with X on one qubit.

    Returns:
        The three angles, of shape ``(*angle.shape, 3)``. The first two are 0 or pi.
    """
    half_turns = np.round(np.divide(angle, np.pi))
    rest = angle - half_turns * np.pi
    return np.stack(
        [np.pi * (half_turns % 2), np.pi * (rest < 0), abs(rest).clip(0, np.pi / 2)], -1
    )


class Folding:
    """Rewrites a transpiled circuit so that every rzz has an angle in [0, pi/2], as IBM demands.

    An rzz whose angle is not yet known gets three parameters of its own, so that one circuit
    still serves every set of angles. ``expressions`` holds each such angle, and ``parameters`` its
    three, in the order that ``fold`` returns them.
    """

    def __init__(self, target: Target) -> None:
        self.has_rx = "rx" in target.operation_names
        self.expressions: list[ParameterExpression] = []
        self.parameters: list[Parameter] = []

    def rewrite(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return the circuit, up to a phase, with every rzz angle in [0, pi/2]."""
        folded = circuit.copy_empty_like()
        folded.global_phase = 0
        for step in circuit.data:
            if step.name == "rzz":
                self._append_rzz(folded, step.params[0], step.qubits)
            elif step.is_control_flow():
                blocks = list(map(self.rewrite, step.operation.blocks))
                folded.append(step.replace(operation=step.operation.replace_blocks(blocks)))
            else:
                folded.append(step, copy=False)
        return folded

    def _append_rzz(self, circuit: QuantumCircuit, angle: Angle, qubits: Sequence[Qubit]) -> None:
        if isinstance(angle, ParameterExpression) and angle.parameters:
            z_angle, flip, rest = ParameterVector(f"fold{len(self.expressions)}", 3)
            self.expressions.append(angle)
            self.parameters += [z_angle, flip, rest]
        else:
            z_angle, flip, rest = fold(float(angle)).tolist()
        if z_angle != 0:
            circuit.rz(z_angle, qubits)
        self._append_flip(circuit, flip, qubits[0])
        circuit.rzz(rest, *qubits)
        self._append_flip(circuit, flip, qubits[0])

    def _append_flip(self, circuit: QuantumCircuit, angle: Angle, qubit: Qubit) -> None:
        if angle == 0:
            return
        if self.has_rx:
            circuit.rx(angle, qubit)
            return
        for before in (np.pi / 2, angle + np.pi):  # rx(a) = rz(pi/2) sx rz(a + pi) sx rz(pi/2)
            circuit.rz(before, qubit)
            circuit.sx(qubit)
        circuit.rz(np.pi / 2, qubit)


def evaluate(expression: ParameterExpression, angles: np.ndarray) -> np.ndarray:
    """Evaluate a parameter expression at each row of ``angles``, of shape ``(rows, angles)``."""
    parameters = list(expression.parameters)
    # Parameter shifts move one angle at a time, so most rows are alike.
    rows, row_of = np.unique(angles[:, [p.index for p in parameters]], axis=0, return_inverse=True)
    values = [
        float(expression.bind(dict(zip(parameters, row, strict=True)))) for row in rows.tolist()
    ]
    return np.array(values)[row_of.ravel()]
