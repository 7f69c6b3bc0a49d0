"""Open the gates whose parameters a shift rule or an adjoint method would miss, or get wrong.

Backpropagation sees every parameter, so under it gates stay whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import jax
import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import OperatorPropertyUndefined
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops import Adjoint, Conditional, Controlled, Exp, Pow, SymbolicOp

from pl_wirecut.errors import CutError
from pl_wirecut.execution.batch import Tapes, distinct_operations
from pl_wirecut.measurements.observables import MATRICES
from pl_wirecut.support.arrays import constant_like, kron, may_vary, parameters_of
from pl_wirecut.support.rotations import (
    exponential_rotations,
    rotation,
    rotations,
)
from pl_wirecut.support.wrappers import core_of, through_wrappers, wrappers_of

MOST_WIRES = 3
"""A matrix on n wires becomes 4^n - 1 rotations."""
MOST_GENERATOR_WIRES = 6
PLAIN = frozenset({qml.RX, qml.RY, qml.RZ, qml.Rot, qml.H, qml.CNOT, qml.CZ, qml.IsingZZ})
DENSE = (qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.BlockEncode, qml.SpecialUnitary)
NEED_NO_RULE = (None, "finite-diff", "spsa")


class Held(qml.QubitUnitary):
    """A traced matrix without a derivative, which the shift rule need not decompose."""

    grad_method = "F"

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.name = "QubitUnitary"  # devices know gates by their names


@qml.QueuingManager.stop_recording()
def opened(tapes: Tapes, config: ExecutionConfig) -> Tapes:
    """The same circuits, in which all that may vary is the angle of a gate with a shift rule."""
    opener = _Opener(config.gradient_method not in NEED_NO_RULE, config.derivative_order)
    gates = distinct_operations(tapes).items()
    parts = {key: list(opener.parts(op)) for key, op in gates if not opener.accepts(op)}
    if not parts:
        return tapes
    return [
        tape.copy(operations=[part for op in tape.operations for part in parts.get(id(op), [op])])
        for tape in tapes
    ]


def needs_opening(op: Operator) -> bool:
    """Whether something in it may vary that the shift rule cannot follow."""
    return not _Opener(needs_rules=True, derivative_order=1).accepts(op)


def hidden_parameters(op: Operator) -> list:
    """What may vary in an operator, but is not in its data."""
    if type(op) in PLAIN:
        return []
    shown = set(map(id, op.data))
    return [p for p in parameters_of(op) if id(p) not in shown and may_vary(p)]


@dataclass(frozen=True)
class _Opener:
    needs_rules: bool
    derivative_order: int

    def accepts(self, op: Operator) -> bool:
        if type(op) in PLAIN or isinstance(op, Held | Channel | qml.QubitDensityMatrix):
            return True
        if hidden_parameters(op):
            return False
        if not any(map(may_vary, op.data)):
            return True
        return _is_angle_only(op) and (not self.needs_rules or _has_rule(op))

    def parts(self, op: Operator) -> Iterator[Operator]:
        if isinstance(op, qml.GlobalPhase):
            return
        if self.accepts(op):
            yield op
        elif isinstance(op, Conditional):
            yield from (type(op)(op.meas_val, part) for part in self.parts(op.base))
        elif isinstance(core_of(op), DENSE) and self._can_linearise(op):
            yield from _linearised(op)
        elif (parts := _decomposition(op)) is not None:
            for part in parts:
                yield from self.parts(part)
        elif isinstance(core_of(op), Exp) and any(map(isbox, core_of(op).base.data)):
            raise CutError(
                f"Autograd has no matrix exponential for the trained terms of {op.name} on wires "
                f"{op.wires.tolist()}. Use JAX or Torch, or write it with rotations."
            )
        elif self._can_linearise(op):
            yield from _linearised(op)
        elif hidden_parameters(op) or isinstance(core_of(op), Exp):
            raise CutError(
                f"The parameters of {op.name} on wires {op.wires.tolist()} can be followed only "
                "by backpropagation. Use default.qubit without shots, or write it with rotations, "
                "as qml.TrotterProduct does."
            )
        elif _has_root(op) and any(map(isbox, op.data)):  # so a gradient is being taken
            raise CutError(f"{op.name} has no parameter-shift rule. Write it with rotations.")
        else:
            yield op  # it can still be run, and a gradient is refused when it is asked for

    def _can_linearise(self, op: Operator) -> bool:
        is_small = len(op.wires) <= MOST_WIRES and not op.batch_size
        return is_small and not _has_root(op) and self.derivative_order == 1 and op.has_matrix


def _has_root(op: Operator) -> bool:
    """SciPy takes a matrix's roots, and no framework can follow it there."""
    return any(isinstance(w, Pow) and not isinstance(w.z, int) for w in wrappers_of(op))


def _is_angle_only(op: Operator) -> bool:
    """Whether its data are real numbers that can be moved one by one."""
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


def _decomposition(op: Operator) -> list[Operator] | None:
    """Parts whose angles are smooth in the gate's. PennyLane's own, from matrices, are not."""
    if isinstance(op, Adjoint | Controlled) and (found := _by_generator(op)):
        return found
    is_wrapped = isinstance(op, Adjoint | Controlled | Pow)
    return through_wrappers(op, partial(_core_parts, is_wrapped))


def _core_parts(is_wrapped: bool, op: Operator) -> list[Operator] | None:
    if isinstance(op, Exp):
        return exponential_rotations(op) or _in_eigenbasis(op)
    if isinstance(op, qml.SpecialUnitary):  # its own parts vanish at 0, which misleads the rounds
        *turns, rest = op.decomposition()
        turns = [qml.PauliRot(*t.data, t.hyperparameters["pauli_word"], t.wires) for t in turns]
        return [*turns, Held(rest.matrix(), op.wires)]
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
    """exp(-i t V D V†) = V exp(-i t D) V†, for a constant generator."""
    if any(map(may_vary, parameters_of(op.base))) or len(op.wires) > MOST_GENERATOR_WIRES:
        return None
    with jax.ensure_compile_time_eval():
        energies, vectors = np.linalg.eigh(qml.math.toarray(op.base.matrix()))
    diagonal = qml.pauli_decompose(np.diag(energies), wire_order=op.wires, pauli=True)
    phases = rotations(-1j * op.coeff, diagonal) or []
    return [
        qml.QubitUnitary(vectors.conj().T, op.wires),
        *phases,
        qml.QubitUnitary(vectors, op.wires),
    ]


def _linearised(op: Operator) -> Iterator[Operator]:
    """U = U0 Π exp(-i a P / 2), with a = -2 Im tr(P U0† U) / d. Each a is 0, but has U's slope."""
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
    yield Held(held, op.wires)
