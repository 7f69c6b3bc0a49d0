"""The parameter-shift rule, as one list of the shifted circuits that a derivative needs.

    df/dx = Σ weight × f(scale × x + shift)

Every executor takes this list, whether it runs each circuit or shares the work among them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.tapes import Tapes, distinct_operations
from pl_wirecut._core.subexperiments.reduction import reduction_of

Columns = Mapping[int, dict[int, int]]
"""Under the ``id`` of a gate, the Jacobian's column for each of its parameters that is varied."""

STEP = 1e-5
FORWARD_DIFFERENCE = ((-1.5 / STEP, 1, 0.0), (2 / STEP, 1, STEP), (-0.5 / STEP, 1, 2 * STEP))
"""For a parameter with no shift rule. It steps one way, as a channel's strength may be 0."""


class Shift(NamedTuple):
    """One shifted circuit: circuit number ``circuit``, with ``gate`` at ``position``.

    Its result, times ``weight``, is a term of that circuit's derivative in ``column``.
    """

    circuit: int
    position: int
    gate: Operator
    column: int
    weight: float


def list_shifts(circuits: Tapes, columns: Columns) -> list[Shift]:
    """The shifts of some circuits, by circuit and then by gate.

    As in PennyLane, a gate with no path to a measurement is not shifted. Circuits that share a
    gate share its shifted copies.
    """
    operations = distinct_operations(circuits)
    wires = {key: _wires_of(op) for key, op in operations.items()}
    terms: dict[int, list[tuple[Operator, int, float]]] = {}
    shifts: list[Shift] = []
    for number, circuit in enumerate(circuits):
        keys, reach, observed = list(map(id, circuit.operations)), _measured_wires(circuit), []
        for position in reversed(range(len(keys))):
            if not reach.isdisjoint(own := wires[keys[position]]):
                reach |= own
                if keys[position] in columns:
                    observed.append(position)
        for position in reversed(observed):
            if (key := keys[position]) not in terms:
                terms[key] = list(_terms(operations[key], columns[key], bool(circuit.shots)))
            shifts += [Shift(number, position, *term) for term in terms[key]]
    return shifts


def shifted_circuits(circuits: Tapes, shifts: Sequence[Shift]) -> list[QuantumScript]:
    """The tape of each shift."""
    tapes = []
    for shift in shifts:
        circuit = circuits[shift.circuit]
        operations = circuit.operations.copy()
        operations[shift.position] = shift.gate
        tapes.append(QuantumScript(operations, circuit.measurements, circuit.shots))
    return tapes


def refuse_finite_differences(*_: Any, **__: Any) -> Any:
    """In place of finite differences, which would magnify shot noise a hundred thousand times."""
    raise CutError(
        "A trainable gate or channel has no parameter-shift rule, and finite differences of shots "
        'are only noise. Write it with rotations, drop the shots, or use diff_method="spsa".'
    )


def _wires_of(op: Operator) -> frozenset:
    return frozenset([*op.wires, *op.meas_val.wires] if isinstance(op, Conditional) else op.wires)


def _measured_wires(circuit: QuantumScript) -> set:
    if (reduction := reduction_of(circuit)) is None:
        return {wire for measurement in circuit.measurements for wire in measurement.wires}
    bits = reduction.bits(circuit.operations)
    return {bit.wires[0] if isinstance(bit, MidMeasure) else bit for bit in bits}


def _terms(
    op: Operator, columns: Mapping[int, int], has_shots: bool
) -> Iterator[tuple[Operator, int, float]]:
    for i, column in columns.items():
        for weight, scale, shift in _rule(op, i, has_shots):
            data = [*op.data[:i], scale * op.data[i] + shift, *op.data[i + 1 :]]
            yield with_parameters(op, data), column, weight


def _rule(op: Operator, index: int, has_shots: bool) -> Sequence[Sequence[float]]:
    """(weight, scale, shift) of each term, for one of a gate's parameters."""
    while isinstance(op, Conditional):  # in each branch the gate acts or does not
        op = op.base
    if getattr(op, "grad_method", None) != "A":
        return refuse_finite_differences() if has_shots else FORWARD_DIFFERENCE
    if (recipe := op.grad_recipe[index]) is not None:
        return recipe
    rule = qml.gradients.generate_shift_rule(op.parameter_frequencies[index])
    return [(weight, 1, shift) for weight, shift in rule]
