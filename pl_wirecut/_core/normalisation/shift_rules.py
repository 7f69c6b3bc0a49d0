"""Replace the gates whose parameters a shift rule or an adjoint method would miss, or get wrong.

Backpropagation sees every parameter, so under it gates stay whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Integral

import jax
import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.exceptions import OperatorPropertyUndefined
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops import Adjoint, Conditional, Controlled, Exp, Pow, SymbolicOp

from pl_wirecut._compat.constant_matrix import ConstantUnitary
from pl_wirecut._core.arrays import constant_like, kron, may_vary, parameters_of, varies
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.measurements.pauli_expansion import MATRICES
from pl_wirecut._core.normalisation.checks import constant_matrix
from pl_wirecut._core.normalisation.rotations import exponential_rotations, rotation, rotations
from pl_wirecut._core.operators.wrappers import core_of, through_wrappers, wrappers_of

MOST_WIRES = 3
"""The most wires n of a trained matrix that is replaced by rotations, as it takes 4^n - 1."""
MOST_GENERATOR_WIRES = 6
PLAIN = frozenset({qml.RX, qml.RY, qml.RZ, qml.Rot, qml.H, qml.CNOT, qml.CZ, qml.IsingZZ})
DENSE = (qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.BlockEncode, qml.SpecialUnitary)


def hidden_parameters(op: Operator) -> list:
    """Return the trained or traced arrays that an operator depends on, but omits from ``data``."""
    if type(op) in PLAIN:
        return []
    shown = set(map(id, op.data))
    return [p for p in parameters_of(op) if id(p) not in shown and may_vary(p)]


@dataclass(frozen=True)
class Differentiation:
    """What a gradient method requires of gates, and the replacements for those that fall short.

    Attributes:
        needs_rules: Whether each angle needs a shift rule. Finite differences and SPSA need none.
        derivative_order: The QNode's ``max_diff``.
    """

    needs_rules: bool = True
    derivative_order: int = 1

    def accepts(self, op: Operator) -> bool:
        """Return whether the gradient method can differentiate all of a gate's trained arrays."""
        if type(op) in PLAIN or isinstance(op, ConstantUnitary | Channel | qml.QubitDensityMatrix):
            return True
        if hidden_parameters(op):
            return False
        if not any(map(may_vary, op.data)):
            return True
        return _is_angle_only(op) and (not self.needs_rules or _has_rule(op))

    def replacement(self, op: Operator) -> list[Operator] | None:
        """Replace a gate that the gradient method cannot differentiate with simpler gates.

        Returns:
            The new gates, which may themselves need replacing. ``None`` means that the gate stays:
            either the method accepts it, or it has no replacement but can still be run.

        Raises:
            CutError: If the gate has no replacement and its gradient would be lost: it has
                parameters outside ``data`` or is a matrix exponential, or Autograd is
                differentiating a fractional power.
        """
        if self.accepts(op):
            return None
        if isinstance(core_of(op), DENSE) and self._can_linearise(op):
            return list(_linearised(op))
        if (parts := smooth_decomposition(op)) is not None:
            return parts
        if isinstance(core_of(op), Exp) and any(map(isbox, core_of(op).base.data)):
            raise CutError(
                f"Autograd has no matrix exponential for the trained terms of {op.name} on wires "
                f"{op.wires.tolist()}. Use JAX or Torch, or write it with rotations."
            )
        if self._can_linearise(op):
            return list(_linearised(op))
        if hidden_parameters(op) or isinstance(core_of(op), Exp):
            raise CutError(
                f"The parameters of {op.name} on wires {op.wires.tolist()} can be followed only "
                "by backpropagation. Use default.qubit without shots, or write it with rotations, "
                "as qml.TrotterProduct does."
            )
        if _has_root(op) and any(map(isbox, op.data)):  # so a gradient is being taken
            raise CutError(f"{op.name} has no parameter-shift rule. Write it with rotations.")
        return None  # it can still be run, and a gradient is refused when it is asked for

    def _can_linearise(self, op: Operator) -> bool:
        is_small = len(op.wires) <= MOST_WIRES and not op.batch_size
        return is_small and not _has_root(op) and self.derivative_order == 1 and op.has_matrix


def _has_root(op: Operator) -> bool:
    """Return whether ``op`` has a fractional power. SciPy computes those, with no derivative."""
    return any(isinstance(w, Pow) and not isinstance(w.z, Integral) for w in wrappers_of(op))


def _is_angle_only(op: Operator) -> bool:
    """Return whether a gate's parameters are real numbers that can be shifted one by one."""
    return not isinstance(core_of(op), (*DENSE, StatePrepBase, SymbolicOp))


def _has_rule(op: Operator) -> bool:
    while isinstance(op, Conditional):
        op = op.base
    if getattr(op, "grad_method", None) != "A":
        return False
    try:
        with jax.ensure_compile_time_eval():
            return None not in op.grad_recipe or bool(op.parameter_frequencies)
    except (OperatorPropertyUndefined, TypeError):
        return False


def smooth_decomposition(op: Operator) -> list[Operator] | None:
    """Decompose a gate, or return ``None`` if no decomposition is found.

    Where possible, an exponential, or the adjoint, control or power of a gate with a generator,
    becomes rotations whose angles are smooth functions of its parameters. Most other gates get
    PennyLane's decomposition, which for a matrix is not smooth.
    """
    if isinstance(op, Adjoint | Controlled) and (found := _by_generator(op)):
        return found
    is_wrapped = isinstance(op, Adjoint | Controlled | Pow)
    return through_wrappers(op, partial(_core_parts, is_wrapped))


def _core_parts(is_wrapped: bool, op: Operator) -> list[Operator] | None:
    if isinstance(op, Exp):
        return exponential_rotations(op) or _in_eigenbasis(op)
    if isinstance(op, qml.SpecialUnitary):
        # Its own parts vanish at 0, which misleads a protocol that adapts at run time.
        *gates, rest = op.decomposition()
        gates = [qml.PauliRot(*t.data, t.hyperparameters["pauli_word"], t.wires) for t in gates]
        return [*gates, ConstantUnitary(rest.matrix(), op.wires)]
    if is_wrapped and len(op.data) == 1 and _has_rule(op):
        return _by_generator(op)
    return op.decomposition() if op.has_decomposition else None


def _by_generator(op: Operator) -> list[Operator] | None:
    is_simple = len(op.data) == 1 and _is_angle_only(op) and not hidden_parameters(op)
    if not (is_simple and op.has_generator and len(op.wires) <= MOST_GENERATOR_WIRES):
        return None
    with jax.ensure_compile_time_eval():
        matrix = qml.math.toarray(qml.matrix(op.generator(), wire_order=op.wires))
    return rotations(op.data[0], qml.pauli_decompose(matrix, wire_order=op.wires, pauli=True))


def _in_eigenbasis(op: Exp) -> list[Operator] | None:
    """Decompose exp(-i t V D V†), with D diagonal, as V exp(-i t D) V†.

    Return ``None`` if the generator is not constant, or has over ``MOST_GENERATOR_WIRES`` wires.
    """
    if varies(op.base) or len(op.wires) > MOST_GENERATOR_WIRES:
        return None
    energies, vectors = np.linalg.eigh(constant_matrix(op.base))
    diagonal = qml.pauli_decompose(np.diag(energies), wire_order=op.wires, pauli=True)
    phases = rotations(-1j * op.coeff, diagonal) or []
    return [
        qml.QubitUnitary(vectors.conj().T, op.wires),
        *phases,
        qml.QubitUnitary(vectors, op.wires),
    ]


def _linearised(op: Operator) -> Iterator[Operator]:
    """Write a trained matrix U as Pauli rotations by 0 that have its first derivatives.

    U = U₀ Π exp(-i a P / 2), where U₀ is U held constant, P runs over the Pauli words on its n
    wires, and a = -2 Im tr(P U₀† U) / 2^n.
    """
    matrix = op.matrix() + 0j
    held = qml.math.detach(matrix)
    step = qml.math.conj(held).T @ (matrix - held)
    alphabet = "IZ" if isinstance(core_of(op), qml.DiagonalQubitUnitary) else "IXYZ"
    for letters in product(alphabet, repeat=len(op.wires)):
        pauli = kron(MATRICES[letter] for letter in letters).astype(complex)
        trace = qml.math.sum(constant_like(np.ascontiguousarray(pauli.T), step) * step)
        word = {w: letter for w, letter in zip(op.wires, letters, strict=True) if letter != "I"}
        if word:
            yield rotation(-2 * qml.math.imag(trace) / len(pauli), word)
    yield ConstantUnitary(held, op.wires)
