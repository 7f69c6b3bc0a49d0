"""Open the gates whose parameters a shift rule or an adjoint method would miss.

Backpropagation sees every parameter, so under it gates stay whole.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, ControlledOp, Exp, Pow, SymbolicOp

from pl_wirecut.errors import CutError
from pl_wirecut.execution.batch import Tapes, distinct_operations
from pl_wirecut.measurements.observables import MATRICES
from pl_wirecut.support.arrays import constant_like, kron, may_vary, parameters_of

MOST_WIRES = 3
"""A gate on n wires becomes 4^n - 1 rotations."""


class Held(qml.QubitUnitary):
    """A traced matrix without a derivative, which the shift rule need not decompose."""

    grad_method = "F"

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.name = "QubitUnitary"  # devices know gates by their names


@qml.QueuingManager.stop_recording()
def opened(tapes: Tapes, order: int) -> Tapes:
    """The same circuits, in which all that may vary is in the data of some gate."""
    gates = distinct_operations(tapes)
    parts = {key: list(_parts(op, order)) for key, op in gates.items() if _hides(op)}
    if not parts:
        return tapes
    return [
        tape.copy(operations=[part for op in tape.operations for part in parts.get(id(op), [op])])
        for tape in tapes
    ]


def hidden_parameters(op: Operator) -> list:
    """What may vary in an operator, but is not in its data."""
    if not op.hyperparameters and not hasattr(op, "operands"):
        return []
    shown = set(map(id, op.data))
    return [p for p in parameters_of(op) if id(p) not in shown and may_vary(p)]


def _hides(op: Operator) -> bool:
    core = op
    while isinstance(core, SymbolicOp) and not isinstance(core, Exp):
        core = core.base
    # An exponential's data may be complex, or be coefficients, and its shift rule knows neither.
    return bool(hidden_parameters(op)) or (isinstance(core, Exp) and any(map(may_vary, op.data)))


def _parts(op: Operator, order: int) -> Iterator[Operator]:
    if not _hides(op):
        yield op
    elif isinstance(op, Conditional):
        yield from (type(op)(op.meas_val, part) for part in _parts(op.base, order))
    elif (parts := _decomposition(op)) is not None:
        for part in parts:
            yield from _parts(part, order)
    elif isinstance(op, qml.ops.Evolution) and not hidden_parameters(op):
        yield op
    else:
        yield from _linearised(op, order)


def _decomposition(op: Operator) -> list[Operator] | None:
    if type(op) in (Adjoint, Controlled, ControlledOp):
        if (parts := _decomposition(op.base)) is None:
            return None
        if isinstance(op, Adjoint):
            return [qml.adjoint(part, lazy=False) for part in reversed(parts)]
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    if isinstance(op, Pow) and isinstance(op.base, Exp) and isinstance(op.z, int):
        return [Exp(op.base.base, op.base.coeff * op.z)]
    if isinstance(op, Exp):  # PennyLane's own compares coefficients, and so loses or breaks them
        return _rotations(op)
    return op.decomposition() if op.has_decomposition else None


def _rotations(op: Exp) -> list[Operator] | None:
    """exp(c Σ h P) as one rotation by 2i c h for each word P, if the words commute."""
    if (sentence := op.base.pauli_rep) is None:
        return None
    if not all(a.commutes_with(b) for a, b in product(sentence, repeat=2)):
        return None
    gates = []
    for word, h in sentence.items():
        angle = -2 * qml.math.imag(op.coeff * h + 0j)
        letters, wires = "".join(word.values()), list(word)
        if len(word) == 1:
            gates.append(getattr(qml, f"R{letters}")(angle, wires))
        else:
            gates.append(
                qml.PauliRot(angle, letters, wires) if word else qml.GlobalPhase(angle / 2)
            )
    return gates


def _linearised(op: Operator, order: int) -> Iterator[Operator]:
    """U = U0 Π exp(-i a P / 2), with a = -2 Im tr(P U0† U) / d. Each a is 0, but has U's slope."""
    if len(op.wires) > MOST_WIRES or order > 1 or op.batch_size or not op.has_matrix:
        raise CutError(
            f"The parameters of {op.name} on wires {op.wires.tolist()} can be followed only by "
            "backpropagation. Use default.qubit without shots, or write it with rotations, as "
            "qml.TrotterProduct does."
        )
    matrix = op.matrix()
    held = qml.math.detach(matrix)
    step = qml.math.conj(held).T @ (matrix - held)
    for letters in list(product("IXYZ", repeat=len(op.wires)))[1:]:
        pauli = kron(MATRICES[letter] for letter in letters).astype(complex)
        trace = qml.math.sum(constant_like(np.ascontiguousarray(pauli.T), step) * step)
        yield qml.PauliRot(-2 * qml.math.imag(trace) / len(pauli), "".join(letters), op.wires)
    yield Held(held, op.wires)
