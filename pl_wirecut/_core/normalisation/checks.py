"""Refuse operations that no fragment can run, before any shot is spent."""

import jax
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp, MidMeasure, SProd, Sum

from pl_wirecut._core.arrays import Array, is_fixed, value_of, varies
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.wrappers import core_of

MAY_SCALE = (Exp, SProd, Sum, qml.Hermitian, qml.QubitUnitary, qml.DiagonalQubitUnitary)
MOST_CHECKED_WIRES = 6
TOLERANCE = 1e-3
"""The tolerance of a norm. It lets through a matrix or a state that was typed with four digits."""


def check_cuttable(op: Operator) -> None:
    """Raise a ``CutError`` for postselection, or for wires that are allocated at run time."""
    if isinstance(op, qml.Projector) or (isinstance(op, MidMeasure) and op.postselect is not None):
        raise CutError(
            f"Postselection on wires {op.wires.tolist()} cannot be cut: it renormalises the whole "
            "state. Measure a qml.Projector times your observable, and divide by the projector."
        )
    if isinstance(op, qml.allocation.Allocate):
        raise CutError(
            "Wires from qml.allocate have no place in a fragment. Apply "
            "qml.transforms.resolve_dynamic_wires before wc.cut_circuit."
        )


def check_norm(op: Operator) -> None:
    """Raise a ``CutError`` for a gate that is not unitary, or a state that is not normalised.

    It would change every result, even those outside its light cone. A gate passes if
    ``may_be_unitary`` cannot tell, and a state if a trace hides its value.
    """
    if isinstance(op, qml.StatePrep) and (state := value_of(op.data[0])) is not None:
        if not np.allclose(np.linalg.norm(state, axis=-1), 1, atol=TOLERANCE):
            raise CutError(
                f"The state on wires {op.wires.tolist()} does not have norm 1, so no fragment can "
                "prepare it. Pass normalize=True."
            )
    elif not may_be_unitary(core_of(op)):
        raise CutError(
            f"{op.name} on wires {op.wires.tolist()} is not unitary, so no fragment can run it. "
            "Embed it in a unitary with qml.BlockEncode."
        )


def may_be_unitary(op: Operator) -> bool:
    """Return ``False`` only if an operator is known not to be unitary.

    Only the classes in ``MAY_SCALE`` are checked, on up to ``MOST_CHECKED_WIRES`` wires, and as far
    as a trace allows.
    """
    if not isinstance(op, MAY_SCALE) or len(op.wires) > MOST_CHECKED_WIRES:
        return True
    if isinstance(op, Exp) and op.base.pauli_rep is not None:
        return all(_may_be_imaginary(op.coeff * h) for h in op.base.pauli_rep.values())
    if isinstance(op, Exp) and not varies(op.base) and op.base.is_verified_hermitian:
        return _may_be_imaginary(op.coeff)
    if not varies(op) and (is_fixed(op) or not isinstance(op, Exp)):
        return is_unitary(constant_matrix(op))
    return not isinstance(op, SProd) or value_of(op.scalar) is None or is_phase(op.scalar)


def is_phase(number: Array) -> bool:
    """Return whether a number is known to have modulus 1."""
    return (value := value_of(number)) is not None and np.allclose(abs(value), 1, atol=TOLERANCE)


def constant_matrix(op: Operator) -> np.ndarray:
    """Return a constant operator's matrix in NumPy, even while JAX is tracing."""
    with jax.ensure_compile_time_eval():
        return qml.math.toarray(op.matrix())


def is_unitary(matrix: np.ndarray) -> bool:
    """Return whether a matrix, or every one of a stack of shape ``(..., d, d)``, is unitary."""
    square = matrix @ np.swapaxes(matrix, -1, -2).conj()
    return np.allclose(square, np.eye(matrix.shape[-1]), atol=TOLERANCE)


def _may_be_imaginary(number: Array) -> bool:
    if (value := value_of(number)) is not None:
        return np.allclose(value.real, 0, atol=1e-6)
    return "complex" in qml.math.get_dtype_name(number)
