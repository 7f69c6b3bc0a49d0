"""The gamma to plan with for a cut gate, chosen so that one plan holds for a whole training."""

from collections.abc import Sequence
from numbers import Number

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import is_constant
from pl_wirecut._core.qpd.gate import gamma_of
from pl_wirecut._core.qpd.gate.pauli_products import has_angles, with_other_angles
from pl_wirecut._core.qpd.gate_marker import GateCut

MOST_GAMMA = 7.0
"""The highest gamma of any gate on two qubits."""


def constants_of(op: Operator) -> tuple[bytes, ...] | None:
    """Return a gate's parameters as bytes, or ``None`` if they may be trained or are broadcast.

    An array of JAX or Torch counts as trained even while no derivative is being taken.
    """
    are_plain = all(isinstance(p, Number | np.ndarray) and is_constant(p) for p in op.data)
    if are_plain and not op.batch_size:
        return tuple(np.asarray(p).tobytes() for p in op.data)
    return None


@qml.QueuingManager.stop_recording()
def expected_gamma(gates: Sequence[Operator], worst: bool = False) -> float:
    """Return the gamma of cutting one gate, or several consecutive gates together.

    Args:
        gates: The gates, marked or not.
        worst: Whether to take the highest gamma over all angles even if the angles are constant.
            That is always done for angles that may be trained. For parameters that are not angles,
            such as a matrix, the highest is ``MOST_GAMMA``.
    """
    gate = GateCut(*(g for op in gates for g in (op.gates if isinstance(op, GateCut) else [op])))
    is_constant_now = None not in map(constants_of, gate.gates)
    if not has_angles(gate):
        return gamma_of(gate) if is_constant_now and not worst else MOST_GAMMA
    if is_constant_now:
        return gamma_of(gate, worst)
    return gamma_of(with_other_angles(gate)[0], worst=True)  # which adds nothing to a trace
