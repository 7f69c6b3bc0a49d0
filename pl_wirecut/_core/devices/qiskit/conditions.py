"""Translate conditions on mid-circuit measurements into Qiskit's classical expressions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pennylane.ops import MeasurementValue, MidMeasure
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr

from pl_wirecut._core.errors import CutError

# IBM allows 32. PennyLane's conditions are opaque functions, so each costs 2^bits to read.
MAX_CONDITION_BITS = 16


class Condition(NamedTuple):
    """A boolean function of classical bits, as a truth table whose first bit is the highest."""

    bits: tuple[int, ...]
    truth_table: bytes


def tabulate(value: MeasurementValue, bit_of: Mapping[MidMeasure, int]) -> Condition:
    """Return the truth table of a ``qml.cond``'s condition, given each measurement's clbit."""
    if any(measurement not in bit_of for measurement in value.measurements):
        raise CutError(
            "A qml.cond depends on a measurement that does not come before it in this circuit. "
            "Call qml.measure first, in the same quantum function."
        )
    # PennyLane orders them by a random id, which would make equal circuits look different.
    measurements = sorted(value.measurements, key=bit_of.__getitem__)
    if len(measurements) > MAX_CONDITION_BITS:
        raise CutError(
            f"A qml.cond depends on {len(measurements)} measurements, and at most "
            f"{MAX_CONDITION_BITS} are supported. Split it into conditions on fewer."
        )
    outcomes = np.indices((2,) * len(measurements)).reshape(len(measurements), -1)
    holds = value.concretize(dict(zip(measurements, outcomes, strict=True)))
    table = np.broadcast_to(holds, outcomes.shape[1:]).astype(bool)
    return Condition(tuple(bit_of[measurement] for measurement in measurements), table.tobytes())


def qiskit_condition(
    condition: Condition, clbits: Sequence[Clbit]
) -> tuple[Clbit, bool] | expr.Expr | bool:
    """Convert a condition to the argument of ``if_test``, or to a ``bool`` if it is constant."""
    table = np.frombuffer(condition.truth_table, dtype=bool)
    if table.all() or not table.any():
        return bool(table[0])
    bits = [clbits[bit] for bit in condition.bits]
    return (bits[0], bool(table[1])) if len(bits) == 1 else _expression(table, bits)


def _expression(table: np.ndarray, bits: Sequence[Clbit]) -> expr.Expr:
    """Write a truth table that is not constant in logic operators, by Shannon's expansion."""
    if_clear, if_set = np.split(table, 2)
    if (if_clear == if_set).all():
        return _expression(if_set, bits[1:])
    bit = expr.lift(bits[0])
    if (if_clear != if_set).all() and if_clear.any() and if_set.any():
        return expr.bit_xor(bit, _expression(if_clear, bits[1:]))
    terms = [
        literal if half.all() else expr.logic_and(literal, _expression(half, bits[1:]))
        for literal, half in ((expr.logic_not(bit), if_clear), (bit, if_set))
        if half.any()
    ]
    return terms[0] if len(terms) == 1 else expr.logic_or(*terms)
