"""PennyLane 0.45.1: ``BlockEncode`` copies a Torch matrix without its gradient."""

import warnings

import pennylane as qml
from pennylane.operation import Operator


def warn_if_detached(op: Operator) -> None:
    """Warn if ``op`` is a ``BlockEncode`` of a trained Torch matrix, whose gradient is lost."""
    if not isinstance(op, qml.BlockEncode):
        return
    [matrix] = op.data
    if qml.math.get_interface(matrix) == "torch" and qml.math.requires_grad(matrix):
        warnings.warn(
            "PennyLane's BlockEncode drops the gradient of a Torch matrix, cut or uncut. Train it "
            "with JAX, or build the unitary yourself and apply it with qml.QubitUnitary.",
            stacklevel=2,
        )
