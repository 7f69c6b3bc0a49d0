"""The executor for circuits that end in ``Overlaps``: a walk through the tree of their branches."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pennylane.devices import DefaultQubit, Device
from pennylane.tape import QuantumScript

from pl_wirecut._compat.adjoint_method import ROTATIONS
from pl_wirecut._core.execution.branches.in_numpy import InNumPy
from pl_wirecut._core.execution.branches.matrix_elements import add_costates, matrix_elements
from pl_wirecut._core.execution.branches.on_lightning import OnLightning
from pl_wirecut._core.execution.branches.propagator import MOST_MATRIX_WIRES, Propagator
from pl_wirecut._core.execution.branches.segments import Segment, segmented
from pl_wirecut._core.execution.executor import Executor, as_numbers, collect, count_rows
from pl_wirecut._core.execution.parameter_shift import Columns, Shift, shifted_circuits
from pl_wirecut._core.execution.simulator.states import LIGHTNING_WIRES
from pl_wirecut._core.execution.simulator.tracking import track_pull_back, track_states
from pl_wirecut._core.limits import AMPLITUDES_IN_A_CHUNK
from pl_wirecut._core.operators.tapes import Tapes
from pl_wirecut._core.subexperiments.broadcasting import take_items

AMPLITUDES_IN_A_BATCH = 2**18
"""The items of a broadcast batch run together while they have at most this many amplitudes."""

FEWEST_FOR_DEVICE = 32
"""With fewer gates, copying each state to the device and back takes longer than NumPy does."""


@dataclass(frozen=True)
class BranchExecutor(Executor):
    """Simulates the branches of circuits, on or in place of a state-vector device."""

    device: Device

    def run(self, circuits: Tapes) -> Sequence[Any]:
        results = []
        for circuit in circuits:
            tables = np.concatenate([tree.table() for _, tree in self._trees(circuit, {})])
            results.append(
                tables.view(float).reshape(len(tables), -1)
                if circuit.batch_size
                else tables.view(float).ravel()
            )
        track_states(self.device, circuits)
        return results

    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        every = [*circuits] * with_values + shifted_circuits(circuits, shifts)
        results = (as_numbers(self.run([circuit])) for circuit in every)
        return collect(circuits, shifts, num_columns, with_values, results)

    def pull_back(
        self, circuits: Tapes, columns: Columns, num_columns: int, cotangent: np.ndarray
    ) -> np.ndarray | None:
        trained = [op for circuit in circuits for op in circuit.operations if id(op) in columns]
        if not all(type(op) in ROTATIONS and len(op.wires) <= MOST_MATRIX_WIRES for op in trained):
            return None
        gradient = np.zeros((num_columns, max(circuit.batch_size or 1 for circuit in circuits)))
        blocks = np.split(cotangent.astype(float), np.cumsum(count_rows(circuits))[:-1])
        for circuit, block in zip(circuits, blocks, strict=True):
            if block.any() and not columns.keys().isdisjoint(map(id, circuit.operations)):
                size, items = circuit.measurements[0].num_states, circuit.batch_size or 1
                weights = block.view(complex).reshape(items, -1, size, size)
                for some, tree in self._trees(circuit, columns):
                    tree.pull_back(weights[some], gradient[:, some])
        track_pull_back(self.device, len(circuits))
        return gradient

    def _trees(
        self, circuit: QuantumScript, columns: Columns
    ) -> Iterator[tuple[slice, "BranchTree"]]:
        """Yield a circuit's tree for each run of the items of its batch."""
        measurement, items = circuit.measurements[0], circuit.batch_size or 1
        amplitudes = measurement.num_states << len(measurement.wires) - measurement.num_outgoing
        step = max(1, AMPLITUDES_IN_A_BATCH // amplitudes)
        for start in range(0, items, step):
            some, own, operations = (
                np.arange(items)[start : start + step],
                columns,
                circuit.operations,
            )
            if len(some) < items:
                operations = [take_items(op, some) for op in operations]
                pairs = zip(operations, circuit.operations, strict=True)
                own = {id(new): columns[id(old)] for new, old in pairs if id(old) in columns}
            tape = QuantumScript(operations, circuit.measurements)
            yield slice(start, start + len(some)), BranchTree(self.device, tape, len(some), own)


def runs_on_device(device: Device, width: int) -> bool:
    """Return whether states of this width go to the device's own kernels, and not to NumPy."""
    is_narrow = device.name == "lightning.qubit" and width < LIGHTNING_WIRES
    return not (isinstance(device, DefaultQubit) or is_narrow)


class Level(NamedTuple):
    """One step down a tree of branches: a propagator, and its programs that lead to each child."""

    propagator: Propagator
    paths: list[list[Any]]


class BranchTree:
    """The states of one circuit's branches, which share their gates until they part.

    Where they do not fit in memory together, they are taken in *chunks*: the branches with the same
    options at the first few branchings. Every pair of chunks must then meet.

    Args:
        device: The user's device.
        tape: A circuit that ends in ``Overlaps``.
        items: The size of its broadcast batch, or 1.
        columns: The row of the gradient for each gate parameter that is differentiated.
    """

    def __init__(self, device: Device, tape: QuantumScript, items: int, columns: Columns) -> None:
        self._overlaps, self._items = tape.measurements[0], items
        self._width = width = len(self._overlaps.wires)
        axes = {wire: axis for axis, wire in enumerate(self._overlaps.wires)}
        self._circuit = circuit = segmented(tape.operations, axes, columns)
        self._propagators: list[Propagator] = [InNumPy()]
        if runs_on_device(device, width) and OnLightning.suits(device, circuit.gates):
            self._propagators.append(OnLightning(device, width))
        counts = [len(segment.options) for segment in circuit.segments]
        fits = (
            n for n in range(1, len(counts)) if prod(counts[n:]) << width <= AMPLITUDES_IN_A_CHUNK
        )
        self._chunks = list(product(*map(range, counts[: next(fits, len(counts))])))
        self._lower_levels = list(map(self._level, circuit.segments[len(self._chunks[0]) :]))

    def table(self) -> np.ndarray:
        """Return the matrix elements, shape ``(items, rows, states, states)``."""
        size, operands = self._overlaps.num_states, self._overlaps.operands
        table = np.empty((self._items, self._overlaps.num_rows, size, size), dtype=complex)
        for i, chunk in enumerate(self._chunks):
            kets = self._final_states(chunk)
            for j, other in enumerate(self._chunks[: i + 1]):
                bras = kets if i == j else self._final_states(other)
                block = np.concatenate([matrix_elements(o, kets, bras) for o in operands], axis=1)
                table[:, :, self._span(j), self._span(i)] = block.conj().swapaxes(2, 3)
                table[:, :, self._span(i), self._span(j)] = block
        return table

    def pull_back(self, cotangent: np.ndarray, gradient: np.ndarray) -> None:
        """Add the gradient of Re Σ conj(cotangent) × ``table()`` to ``gradient``.

        Args:
            cotangent: In the shape of the table.
            gradient: Shape ``(columns, items)``.
        """
        operands = self._overlaps.operands
        ends = np.cumsum([operand.num_rows for operand in operands])
        weights = np.split(cotangent + cotangent.conj().swapaxes(2, 3), ends[:-1], axis=1)
        for i, chunk in enumerate(self._chunks):
            levels = self._levels(chunk)
            stacks = list(self._stacks(levels))
            costates = np.zeros_like(stacks[-1])
            for j, other in enumerate(self._chunks):
                states = self._split(stacks[-1]) if i == j else self._final_states(other)
                for operand, own in zip(operands, weights, strict=True):
                    if (block := own[:, :, self._span(i), self._span(j)]).any():
                        add_costates(operand, block, states, self._split(costates))
                del states
            for propagator, paths in reversed(levels):
                after, before = stacks.pop(), stacks[-1]
                earlier = np.zeros_like(before) if stacks[1:] else None
                for option, programs in enumerate(paths):
                    some = np.s_[:, option :: len(paths)]
                    propagator.pull_back(
                        programs, before, after[some], costates[some], gradient, earlier
                    )
                costates = costates if earlier is None else earlier

    def _level(self, segment: Segment) -> Level:
        propagator = self._propagators[-1 if len(segment.gates) >= FEWEST_FOR_DEVICE else 0]
        gates = propagator.compile(segment.gates)
        return Level(propagator, [[propagator.compile(own), gates] for own in segment.options])

    def _levels(self, chunk: Sequence[int]) -> list[Level]:
        """Return the levels of a chunk's tree. The first has the gates that it has in common."""
        pairs = zip(self._circuit.segments, chunk, strict=False)
        trunk = [gate for (options, gates), i in pairs for gate in (*options[i], *gates)]
        return [self._level(Segment([[]], trunk)), *self._lower_levels]

    def _stacks(self, levels: Sequence[Level]) -> Iterator[np.ndarray]:
        """Yield the starting state, and then the stack of states after each level."""
        yield (stack := self._circuit.start(self._width, self._items))
        for propagator, paths in levels:
            children = np.empty((self._items, stack.shape[1] * len(paths), stack.shape[2]), complex)
            for option, programs in enumerate(paths):
                propagator.evolve(programs, stack, children[:, option :: len(paths)])
            yield (stack := children)

    def _final_states(self, chunk: Sequence[int]) -> np.ndarray:
        return self._split(deque(self._stacks(self._levels(chunk)), maxlen=1)[0])

    def _split(self, stack: np.ndarray) -> np.ndarray:
        """View a stack with a state for each basis state of the outgoing wires."""
        return stack.reshape(self._items, stack.shape[1] << self._overlaps.num_outgoing, -1)

    def _span(self, chunk: int) -> slice:
        size = self._overlaps.num_states // len(self._chunks)
        return slice(chunk * size, (chunk + 1) * size)
