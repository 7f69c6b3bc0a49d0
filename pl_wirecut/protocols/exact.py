"""The exact protocol: each fragment is simulated once, on all its incoming basis states."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pennylane as qml
from pennylane.measurements import StateMP
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut.measurements.words import Pieces
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.base import Cost, Job, Protocol, check_circuits, check_tables
from pl_wirecut.protocols.task import Task, leading_state
from pl_wirecut.reconstruction.amplitudes import overlaps
from pl_wirecut.reconstruction.contraction import Table, contract
from pl_wirecut.reconstruction.pooling import pair_axes
from pl_wirecut.support.arrays import Array
from pl_wirecut.support.limits import check_memory


class Amplitudes(StateMP):
    """``qml.state`` in a given order of the wires, at the precision that the caller chose."""

    _shortname = "state"

    def process_state(self, state: Array, wire_order: Wires) -> Array:
        qubits = qml.math.reshape(state, (-1,) + (2,) * len(wire_order))
        axes = [0, *(1 + i for i in wire_order.indices(self.wires))]
        return qml.math.reshape(qml.math.transpose(qubits, axes), state.shape) + 0j


@dataclass(frozen=True, eq=False)
class Exact(Protocol):
    """Simulate each fragment once, with its incoming basis states as one broadcast batch.

    It needs ``default.qubit``, backpropagation and no shots, and is by far the fastest.

    >>> wc.Exact() == "exact"
    True
    """

    def obstacle(self, task: Task) -> str | None:
        traits, diff_method = task.options.traits, task.options.diff_method
        if task.shots:
            return "the QNode has shots"
        if not traits.state_vector:
            return f"{traits.name} offers no state vector with backpropagation"
        if diff_method not in ("best", "backprop", None):
            return f"diff_method is {diff_method!r}, not backpropagation"
        if task.has(MidMeasure) or task.has(qml.operation.Channel):
            return "the circuit holds a mid-circuit measurement or a noise channel"
        return None

    def cost(self, task: Task) -> Cost:
        fragments, links = task.partition.fragments, task.partition.links
        gammas = tuple(2.0 * link.dimension - 1 for link in links)
        widest = max(len(fragment.inputs) + fragment.width for fragment in fragments)
        check_memory(16 * 2**widest, "The state vectors of a fragment")
        check_tables(task, [link.dimension**2 for link in links])
        check_circuits(task, len(fragments), gammas)
        return Cost(gammas, len(fragments))

    def job(self, task: Task) -> Job:
        fragments = task.partition.fragments

        def values(states: Sequence[Array]) -> Array:
            tables = list(map(_table, fragments, task.terms.pieces, states))
            return qml.math.real(contract(tables))

        # The first state sets the simulation's precision, which in JAX may be single.
        in_jax = any(isinstance(p, jax.Array) for op in task.operations for p in op.data)
        dtype = jax.dtypes.canonicalize_dtype(float) if in_jax else np.dtype(float)
        return Job([_tape(task, fragment, dtype) for fragment in fragments], values)


def _others(fragment: Fragment) -> tuple[int, ...]:
    leaving = set(fragment.outputs)
    return tuple(qubit for qubit in range(fragment.width) if qubit not in leaving)


def _tape(task: Task, fragment: Fragment, dtype: np.dtype) -> QuantumScript:
    operations, inputs = task.gates(fragment), task.labels(fragment.inputs)
    if leading_state(operations, inputs):
        bits = np.indices((2,) * len(inputs)).reshape(len(inputs), 2 ** len(inputs))
        operations[1:1] = map(qml.RY, np.pi * bits, inputs)
    elif inputs:
        operations.insert(0, qml.StatePrep(np.eye(2 ** len(inputs), dtype=dtype), inputs))
    state = Amplitudes(wires=Wires(task.labels(fragment.outputs + _others(fragment))))
    return QuantumScript(operations, [state])


def _table(fragment: Fragment, pieces: Pieces, states: Array) -> Table:
    """Each cut's axis runs over the matrix units |a><b| of its wires."""
    links, others = fragment.incoming + fragment.outgoing, _others(fragment)
    dimensions = [link.dimension for link in links]
    states = qml.math.reshape(states, (-1, 2 ** len(others)))
    values = pair_axes(overlaps(states, others, pieces.pieces), dimensions, dimensions)
    return Table(values, pieces.rows, fragment.axes)
