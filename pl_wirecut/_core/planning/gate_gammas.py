"""The gamma to plan with for a cut gate, chosen so that one plan holds for a whole training."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import is_number
from pl_wirecut._core.qpd.gate import gamma_of
from pl_wirecut._core.qpd.gate.pauli_products import has_angles, with_other_angles
from pl_wirecut._core.qpd.gate_marker import GateCut

MOST_GAMMA = 7.0
"""The highest gamma of any gate on two qubits."""


def constants_of(op: Operator) -> tuple[bytes, ...] | None:
    """Return a gate's parameters as bytes, or ``None`` if they may be trained or are broadcast.

    An array of JAX or Torch counts as trained even while no derivative is being taken.
    """
    if all(map(is_number, op.data)) and not op.batch_size:
        return tuple(np.asarray(p).tobytes() for p in op.data)
    return None


@qml.QueuingManager.stop_recording()
def expected_gamma(gates: Sequence[Operator], worst: bool = False, num_sides: int = 2) -> float:
    """Return the gamma of cutting one gate, or several consecutive gates together.

    Args:
        gates: The gates, marked or not.
        worst: Whether to take the highest gamma over all angles even if the angles are constant.
            That is always done for angles that may be trained. For parameters that are not angles,
            such as a matrix, the highest is ``MOST_GAMMA``.
        num_sides: The fragments among which it is cut.
    """
    gate = GateCut(*(g for op in gates for g in (op.gates if isinstance(op, GateCut) else [op])))
    is_constant_now = None not in map(constants_of, gate.gates)
    if not has_angles(gate):
        return gamma_of(gate) if is_constant_now and not worst else MOST_GAMMA
    if is_constant_now:
        return gamma_of(gate, worst, num_sides)
    return gamma_of(with_other_angles(gate)[0], True, num_sides)  # which adds nothing to a trace
