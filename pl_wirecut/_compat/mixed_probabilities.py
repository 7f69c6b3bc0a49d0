"""PennyLane 0.45.1: on ``default.mixed``, backpropagation through ``qml.probs`` gives NaN.

It takes a square root, which has no derivative where a probability is zero. That is common in a
fragment that starts from a basis state.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript

from pl_wirecut._core.operators.tapes import Transformed, unchanged, with_measurements


def with_probabilities_from_diagonals(tape: QuantumScript) -> Transformed:
    """Replace a tape's ``qml.probs`` by reduced density matrices, and read their diagonals.

    A tape with any other measurement, or with ``qml.probs`` of an observable, is not changed.
    """
    if not all(type(m) is ProbabilityMP and m.obs is None for m in tape.measurements):
        return unchanged(tape)

    def results(outputs: Sequence[Any]) -> Any:
        (found,) = outputs
        return tuple(map(_diagonal, found)) if len(tape.measurements) > 1 else _diagonal(found)

    matrices = (qml.density_matrix(m.wires) for m in tape.measurements)
    return [with_measurements(tape, *matrices)], results


def _diagonal(matrix: Any) -> Any:
    entries = qml.math.reshape(matrix, (*matrix.shape[:-2], -1))
    return qml.math.real(entries[..., :: matrix.shape[-1] + 1])
