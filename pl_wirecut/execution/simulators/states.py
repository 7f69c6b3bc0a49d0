"""A stack of state vectors, as an array [state, an axis for each wire]."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices.default_qubit import stopping_condition
from pennylane.devices.qubit import apply_operation
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops.functions import bind_new_parameters
from scipy.sparse import issparse


def can_apply(op: Operator) -> bool:
    """Whether an operation is a gate or a preparation, or is made of them."""
    if isinstance(op, qml.Snapshot | qml.Projector | qml.operation.Channel):
        return False
    if isinstance(op, StatePrepBase):
        return not any(map(issparse, op.data))
    if op.has_matrix or isinstance(op, qml.Barrier):
        return True
    return op.has_decomposition and all(map(can_apply, op.decomposition()))


def applied(op: Operator, states: np.ndarray) -> np.ndarray:
    """The states after an operation. A broadcast one has an item for each state."""
    if isinstance(op, StatePrepBase):
        rest = _split(states, op.wires.labels)
        if not rest[:, 1:].any():
            vectors = np.reshape(op.state_vector(), (-1, rest.shape[1], 1))
            return _joined(vectors * rest[:, :1], op.wires.labels)
    elif stopping_condition(op):
        return np.asarray(apply_operation(op, states, is_state_batched=True))
    for part in op.decomposition():
        states = applied(part, states)
    return states


def with_items(op: Operator, items: np.ndarray) -> Operator:
    """A broadcast operation, with these items for its batch."""
    pairs = zip(op.data, op.ndim_params, strict=True)
    return bind_new_parameters(op, [p[items] if np.ndim(p) > ndim else p for p, ndim in pairs])


def basis_states(outcomes: np.ndarray, axes: Sequence[int], width: int) -> np.ndarray:
    """A state for each outcome of some axes, with the other axes in 0."""
    states = np.zeros((len(outcomes), 2 ** len(axes), 2 ** (width - len(axes))), dtype=complex)
    states[np.arange(len(outcomes)), outcomes, 0] = 1
    return _joined(states, axes)


def chances(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Entry [state, outcome] is the probability of an outcome of some axes."""
    return _split(states.real**2 + states.imag**2, axes).sum(axis=2)


def collapsed(
    states: np.ndarray, axes: Sequence[int], outcomes: np.ndarray, stays: int
) -> np.ndarray:
    """Each state once its outcome was seen, and the bits outside the mask ``stays`` were reset."""
    before, each = _split(states, axes), np.arange(len(states))
    after, rest = np.zeros_like(before), before[each, outcomes]
    after[each, outcomes & stays] = rest / np.linalg.norm(rest, axis=1, keepdims=True)
    return _joined(after, axes)


def _split(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """As [state, outcome of the axes, outcome of the others]."""
    moved = np.moveaxis(states, [1 + axis for axis in axes], range(1, 1 + len(axes)))
    return moved.reshape(len(states), 2 ** len(axes), -1)


def _joined(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    qubits = states.reshape(len(states), *[2] * (states[0].size.bit_length() - 1))
    return np.moveaxis(qubits, range(1, 1 + len(axes)), [1 + axis for axis in axes])
