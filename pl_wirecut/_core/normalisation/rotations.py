"""Gates as products of Pauli rotations, which every device runs and every method differentiates."""

from itertools import combinations

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp
from pennylane.pauli import PauliSentence

from pl_wirecut._core.arrays import Array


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
