"""PennyLane 0.45.1: under Autograd, the matrix of the exponential of a sum is wrong."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp

from pl_wirecut._core.arrays import is_constant, varies


def misleads_autograd(op: Exp) -> bool:
    """Return whether Autograd trains the time of ``op``, and may get its matrix wrong.

    That is taken to hold for any constant Hermitian generator but a ``qml.Hermitian``.
    """
    is_trained = qml.math.get_interface(op.coeff) == "autograd" and not is_constant(op.coeff)
    is_sum = not (isinstance(op.base, qml.Hermitian) or varies(op.base))
    return is_trained and is_sum and op.base.is_verified_hermitian


def with_dense_generator(op: Exp) -> Operator:
    """Rewrite the exponential with a ``qml.Hermitian`` generator, whose matrix is right."""
    generator = qml.Hermitian(qml.math.toarray(op.base.matrix()), op.wires)
    return qml.evolve(generator, -qml.math.imag(op.coeff))
