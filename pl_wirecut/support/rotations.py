"""Gates as products of Pauli rotations, which every device runs and every method differentiates."""

from collections.abc import Callable
from itertools import combinations

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled, Exp, Pow
from pennylane.pauli import PauliSentence

from pl_wirecut.support.arrays import Array

Parts = list[Operator] | None


def rotation(angle: Array, letters: dict) -> Operator:
    """exp(-i angle P / 2), for the Pauli word with a letter on each of some wires."""
    if len(letters) > 1:
        return qml.PauliRot(angle, "".join(letters.values()), list(letters))
    for wire, letter in letters.items():
        return getattr(qml, f"R{letter}")(angle, wire)
    return qml.GlobalPhase(angle / 2)


def rotations(time: Array, generator: PauliSentence | None) -> list[Operator] | None:
    """exp(i time Σ h P) as a rotation by -2 time h for each word P, if the words commute."""
    if generator is None or not all(a.commutes_with(b) for a, b in combinations(generator, 2)):
        return None
    return [rotation(-2 * qml.math.real(time * h), dict(word)) for word, h in generator.items()]


def exponential_rotations(op: Exp) -> list[Operator] | None:
    """PennyLane's own decomposition compares coefficients, which breaks on traced ones."""
    time = -op.param if isinstance(op, qml.ops.Evolution) else -1j * op.coeff
    return rotations(time, op.base.pauli_rep)


def through_wrappers(op: Operator, open_core: Callable[[Operator], Parts]) -> Parts:
    """The parts of what is under some ``adjoint``, ``ctrl`` and ``pow``, each wrapped alike."""
    if not isinstance(op, Adjoint | Controlled | Pow):
        return open_core(op)
    if isinstance(op, Pow) and not isinstance(op.z, int):
        return open_core(op)
    if (parts := through_wrappers(op.base, open_core)) is None:
        return None
    if isinstance(op, Controlled):
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    power = op.z if isinstance(op, Pow) else -1
    return (parts if power > 0 else [qml.adjoint(p, lazy=False) for p in parts[::-1]]) * abs(power)
