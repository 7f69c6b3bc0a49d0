"""Operations on a stack of state vectors, which is an array of shape ``(states, 2, ..., 2)``."""

from collections.abc import Hashable, Sequence
from itertools import groupby

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultQubit, Device
from pennylane.devices.default_qubit import stopping_condition
from pennylane.devices.qubit import apply_operation
from pennylane.devices.qubit.apply_operation import apply_operation_tensordot
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pl_wirecut._core.execution.simulator.steps import KNOWN_BY_ANGLES

LIGHTNING_WIRES = 13
"""From this width on, Lightning on one state at a time is faster than NumPy on a whole stack."""

MOST_MATRIX_WIRES = 12


class StateSimulator:
    """Applies gates to stacks of states, and holds the random generator of the user's device."""

    def __init__(self, device: Device) -> None:
        self.rng: np.random.Generator = device.setup_execution_config().device_options["rng"]
        self._is_lightning = not isinstance(device, DefaultQubit)

    def evolved(self, gates: Sequence[Operator], states: np.ndarray) -> np.ndarray:
        """Apply gates, none of them broadcast, to every state of a stack."""
        for are_common, group in groupby(gates, lambda op: type(op) in KNOWN_BY_ANGLES):
            run, size = list(group), states[0].size
            if are_common and self._is_lightning and size >= 2**LIGHTNING_WIRES and len(run) > 2:
                states = _by_lightning(run, states)
            elif are_common and fuses(len(run), states):
                matrix = self.evolved(run, every_state(states.ndim - 1)).reshape(size, size)
                states = (states.reshape(-1, size) @ matrix).reshape(states.shape)
            else:
                for op in run:
                    states = applied(op, states)
        return states


def fuses(num_gates: int, states: np.ndarray) -> bool:
    """Return whether multiplying the gates into one matrix first is faster for this many states."""
    return len(states) > 2 * states[0].size and states[0].size < 16 * num_gates


def _by_lightning(gates: Sequence[Operator], states: np.ndarray) -> np.ndarray:
    wires = range(states.ndim - 1)
    starts = (qml.StatePrep(state.ravel(), wires, validate_norm=False) for state in states)
    tapes = [QuantumScript([start, *gates], [qml.state()]) for start in starts]
    # Its seed is fixed so that it takes none from NumPy's global generator.
    return np.reshape(
        qml.device("lightning.qubit", len(wires), seed=0).execute(tapes), states.shape
    )


def on_axes(op: Operator, axes: dict[Hashable, int]) -> Operator:
    """Move an operation from its wires to their axes in a state."""
    if all(axes[wire] == wire for wire in op.wires):
        return op
    # A work wire that no gate uses has no axis, and must not take the label of one.
    idle = {wire: ("work", wire) for wire in getattr(op, "work_wires", None) or ()}
    return op.map_wires(idle | axes)


def can_apply(op: Operator) -> bool:
    """Return whether an operation is, or decomposes into, gates and state preparations."""
    if isinstance(op, qml.Snapshot | qml.Projector | qml.operation.Channel):
        return False
    if isinstance(op, StatePrepBase):
        return not any(map(issparse, op.data))
    if op.has_matrix or isinstance(op, qml.Barrier):
        return True
    return op.has_decomposition and all(map(can_apply, op.decomposition()))


def applied(op: Operator, states: np.ndarray) -> np.ndarray:
    """Apply an operation to a stack of states. A broadcast one has an item for each state."""
    if isinstance(op, StatePrepBase):
        rest = _split(states, op.wires.labels)
        if not rest[:, 1:].any():
            vectors = np.reshape(op.state_vector(), (-1, rest.shape[1], 1))
            return _joined(vectors * rest[:, :1], op.wires.labels)
    elif stopping_condition(op) and not _has_vast_matrix(op):
        # On a large stack the device's last resort, an einsum, is several times slower.
        is_slow = states.size > 2**11 and not op.batch_size and op.has_matrix and _is_general(op)
        return np.asarray(
            (apply_operation_tensordot if is_slow else apply_operation)(op, states, True)
        )
    for part in op.decomposition():
        states = applied(part, states)
    return states


def _has_vast_matrix(op: Operator) -> bool:
    """Return whether a gate should be decomposed, as PennyLane would build its matrix."""
    return len(op.wires) > MOST_MATRIX_WIRES and _is_general(op) and op.has_decomposition


def _is_general(op: Operator) -> bool:
    return apply_operation.dispatch(type(op)) is apply_operation.dispatch(Operator)


def basis_states(outcomes: np.ndarray, axes: Sequence[int], width: int) -> np.ndarray:
    """Return a stack with the basis state of each outcome on ``axes``, and 0 on the other wires."""
    states = np.zeros((len(outcomes), 2 ** len(axes), 2 ** (width - len(axes))), dtype=complex)
    states[np.arange(len(outcomes)), outcomes, 0] = 1
    return _joined(states, axes)


def probabilities(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Return the probabilities of the outcomes on ``axes``, of shape ``(states, 2**len(axes))``."""
    return _split(states.real**2 + states.imag**2, axes).sum(axis=2)


def every_state(width: int) -> np.ndarray:
    """Return the stack of all basis states. Gates map it to the columns of their matrix."""
    return basis_states(np.arange(2**width), range(width), width)


def moved(
    states: np.ndarray, axes: Sequence[int], sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Apply |target><source| on ``axes``, with a source and a target outcome for each state."""
    before, each = _split(states, axes), np.arange(len(states))
    after = np.zeros_like(before)
    after[each, targets] = before[each, sources]
    return _joined(after, axes)


def normalised(states: np.ndarray) -> np.ndarray:
    return scaled(states, (), probabilities(states, ()) ** -0.5)


def scaled(states: np.ndarray, axes: Sequence[int], factors: np.ndarray) -> np.ndarray:
    """Multiply the amplitudes by ``factors``, of shape ``(states, 2**len(axes))``."""
    return _joined(_split(states, axes) * factors[:, :, None], axes)


def _split(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Reshape a stack to ``(states, outcomes of axes, outcomes of the other wires)``."""
    moved = np.moveaxis(states, [1 + axis for axis in axes], range(1, 1 + len(axes)))
    return moved.reshape(len(states), 2 ** len(axes), -1)


def _joined(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    qubits = states.reshape(len(states), *[2] * (states[0].size.bit_length() - 1))
    return np.moveaxis(qubits, range(1, 1 + len(axes)), [1 + axis for axis in axes])
