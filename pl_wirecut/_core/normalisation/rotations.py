"""Write gates as Pauli rotations, which every device runs and every method differentiates."""

from itertools import combinations

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp
from pennylane.pauli import PauliSentence

from pl_wirecut._core.arrays import Array


def rotation(angle: Array, letters: dict) -> Operator:
    """Return the gate exp(-i angle P / 2). ``letters`` maps each wire of P to "X", "Y" or "Z"."""
    if len(letters) > 1:
        return qml.PauliRot(angle, "".join(letters.values()), list(letters))
    for wire, letter in letters.items():
        return getattr(qml, f"R{letter}")(angle, wire)
    return qml.GlobalPhase(angle / 2)


def rotations(time: Array, generator: PauliSentence | None) -> list[Operator] | None:
    """Write exp(i time Σ h P) as Pauli rotations, where ``generator`` is Σ h P.

    The result is ``None`` if ``generator`` is, or if its Pauli words P do not all commute.
    """
    if generator is None or not all(a.commutes_with(b) for a, b in combinations(generator, 2)):
        return None
    return [rotation(-2 * qml.math.real(time * h), dict(word)) for word, h in generator.items()]


def exponential_rotations(op: Exp) -> list[Operator] | None:
    """Write the exponential of commuting Pauli words as rotations. Any other gives ``None``.

    PennyLane's own decomposition compares coefficients, which fails on traced ones.
    """
    time = -op.param if isinstance(op, qml.ops.Evolution) else -1j * op.coeff
    return rotations(time, op.base.pauli_rep)
