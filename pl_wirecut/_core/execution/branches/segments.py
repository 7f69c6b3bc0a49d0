"""Arrange a circuit's gates between its branchings, so that the branches share as many as they can.

Each gate goes as early as its wires allow. One that no cut can affect is then applied only once.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator, StatePrepBase

from pl_wirecut._core.execution.branches.propagator import MOST_MATRIX_WIRES, Gate
from pl_wirecut._core.execution.parameter_shift import Columns
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.operators.wrappers import core_of, work_wires_of
from pl_wirecut._core.subexperiments.branches import Branching

HAS_OWN_KERNEL = (qml.X, qml.Y, qml.Z, qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.MultiRZ)
"""Wide gates with one of these at their core are applied faster whole than as their parts."""


class Segment(NamedTuple):
    """The gates of each option of a branching, and the gates that all the branches take next."""

    options: Sequence[Sequence[Gate]]
    gates: list[Gate]


class SegmentedCircuit(NamedTuple):
    """A circuit as its starting state and its segments.

    Attributes:
        preparations: The state preparations on wires that no earlier gate touches.
        segments: The first has one empty option, and each other one stands for a ``Branching``.
    """

    preparations: list[Gate]
    segments: list[Segment]

    @property
    def gates(self) -> list[Gate]:
        """The gates of all the segments and all their options."""
        return [gate for s in self.segments for gates in (*s.options, s.gates) for gate in gates]

    def start(self, width: int, items: int) -> np.ndarray:
        """Return the stack of the starting states, shape ``(items, 1, 2**width)``."""
        state, order = np.ones((items, 1)), list[int]()
        for gate in self.preparations:
            vectors = np.reshape(gate.op.state_vector(), (-1, 1, 2 ** len(gate.axes)))
            state, order = (state[:, :, None] * vectors).reshape(items, -1), [*order, *gate.axes]
        start = np.zeros((items, *[2] * width), dtype=complex)
        prepared = start[(slice(None), *(slice(None) if i in order else 0 for i in range(width)))]
        prepared[:] = state.reshape(prepared.shape).transpose(0, *1 + np.argsort(order))
        return start.reshape(items, 1, -1)


def segmented(
    operations: Sequence[Operator], axes: Mapping[Hashable, int], columns: Columns
) -> SegmentedCircuit:
    """Divide a circuit at its ``Branching`` gates.

    Args:
        operations: The circuit.
        axes: The state's axis for each wire.
        columns: The row of the gradient for each gate parameter that is differentiated.
    """
    circuit = SegmentedCircuit([], [Segment([[]], [])])
    latest: dict[Hashable, int] = {}
    for op in operations:
        wires = (*op.wires, *work_wires_of(op))
        number = max(latest.get(wire, 0) for wire in wires)
        if type(op) is Branching:
            number = len(circuit.segments)
            options = [[g for op in own for g in _gates(op, axes, {})] for own in op.options]
            circuit.segments.append(Segment(options, []))
        elif isinstance(op, StatePrepBase) and latest.keys().isdisjoint(wires):
            circuit.preparations.append(Gate(op, tuple(axes[wire] for wire in op.wires)))
        else:
            circuit.segments[number].gates.extend(_gates(op, axes, columns))
        latest |= dict.fromkeys(wires, number)
    return circuit


def _gates(op: Operator, axes: Mapping[Hashable, int], columns: Columns) -> Iterator[Gate]:
    """Yield an operation as gates that are narrow, or have a kernel, or have no decomposition."""
    is_whole = len(op.wires) <= MOST_MATRIX_WIRES or isinstance(core_of(op), HAS_OWN_KERNEL)
    is_dense = isinstance(core_of(op), qml.QubitUnitary | qml.DiagonalQubitUnitary)
    if (op.has_matrix and (is_whole or is_dense)) or not op.has_decomposition:
        yield Gate(op, tuple(axes[wire] for wire in op.wires), columns.get(id(op), {}).get(0))
    else:
        yield from (
            gate for part in normalise(op.decomposition()) for gate in _gates(part, axes, {})
        )
