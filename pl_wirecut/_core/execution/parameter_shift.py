"""The parameter-shift rule, as a list of shifted circuits. For a result f and a parameter x,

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
"""``columns[id(gate)][i]`` is the Jacobian's column for the gate's i-th parameter, if any."""

STEP = 1e-5
FORWARD_DIFFERENCE = ((-1.5 / STEP, 1, 0.0), (2 / STEP, 1, STEP), (-0.5 / STEP, 1, 2 * STEP))
"""The (weight, scale, shift) of a finite difference, for a parameter with no shift rule. It is
one-sided, as a noise strength may be 0."""


class Shift(NamedTuple):
    """One term of the parameter-shift rule: a circuit with one gate replaced by a shifted copy.

    Attributes:
        circuit: The index of the unshifted circuit.
        position: The index of the gate among that circuit's operations.
        gate: The shifted gate.
        column: The column of the Jacobian to which the term belongs.
        weight: The factor of the shifted circuit's result in the derivative.
    """

    circuit: int
    position: int
    gate: Operator
    column: int
    weight: float


def list_shifts(circuits: Tapes, columns: Columns) -> list[Shift]:
    """List the shifted circuits that the derivatives of some circuits need.

    As in PennyLane, a gate with no path to a measurement is not shifted. Circuits that share a gate
    share its shifted copies.

    Args:
        circuits: Subexperiments with NumPy parameters.
        columns: The Jacobian's column for each gate parameter that is differentiated.

    Returns:
        The terms of the shift rule, ordered by circuit and then by gate. Without shots, a parameter
        that has no shift rule gets those of a finite difference.

    Raises:
        CutError: If a parameter has no shift rule, and its circuit has shots.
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
    """Build the tape of each shift: its circuit, with the one gate replaced."""
    tapes = []
    for shift in shifts:
        circuit = circuits[shift.circuit]
        operations = circuit.operations.copy()
        operations[shift.position] = shift.gate
        tapes.append(QuantumScript(operations, circuit.measurements, circuit.shots))
    return tapes


def refuse_finite_differences(*_: Any, **__: Any) -> Any:
    """Raise a ``CutError``. Finite differences would magnify shot noise 100,000 times."""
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
    """Return the (weight, scale, shift) of each term of the rule for one parameter of a gate."""
    while isinstance(op, Conditional):  # in each branch the gate acts or does not
        op = op.base
    if getattr(op, "grad_method", None) != "A":
        return refuse_finite_differences() if has_shots else FORWARD_DIFFERENCE
    if (recipe := op.grad_recipe[index]) is not None:
        return recipe
    rule = qml.gradients.generate_shift_rule(op.parameter_frequencies[index])
    return [(weight, 1, shift) for weight, shift in rule]
