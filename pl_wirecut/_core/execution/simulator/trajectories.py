"""The executor for circuits that reuse qubits, which follows each shot through its resets.

Such a circuit has too many outcomes to list, but few qubits in use at once. So a state has an axis
only for the *live* wires, from their first gate to their measurement, and the time grows as shots ×
resets × 2^live. Shots that have had the same outcomes so far share a state.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.executor import Executor, as_numbers, collect
from pl_wirecut._core.execution.parameter_shift import Shift, shifted_circuits
from pl_wirecut._core.execution.simulator import states as stack
from pl_wirecut._core.execution.simulator.states import StateSimulator
from pl_wirecut._core.execution.simulator.tracking import track
from pl_wirecut._core.operators.tapes import Tapes
from pl_wirecut._core.subexperiments.broadcasting import split_items

MOST_FUSED_WIRES = 6
"""Consecutive gates on up to so many wires are multiplied into one matrix."""

MOST_AMPLITUDES = 2**17
"""Past this, half of the states wait."""

MOST_BLOCKS = 2048

Wires = tuple[Hashable, ...]


class Trajectories(NamedTuple):
    """Some of a circuit's shots, part of the way through it.

    Attributes:
        shots: Their indices among all the shots.
        owners: For each, the index of its state.
        states: Shape ``(states, 2, ..., 2)``, with an axis for each of ``live``.
        live: The wires that are in use. Any other is in |0>.
    """

    shots: np.ndarray
    owners: np.ndarray
    states: np.ndarray
    live: Wires

    def only(self, kept: np.ndarray) -> "Trajectories":
        """Select the states that a mask of shape ``(states,)`` marks, with their shots."""
        own, places = kept[self.owners], np.cumsum(kept) - 1
        return Trajectories(self.shots[own], places[self.owners[own]], self.states[kept], self.live)


@dataclass(frozen=True, eq=False)
class GateBlock:
    """Consecutive gates that are applied as one, if ``condition`` holds or there is none."""

    gates: Sequence[Operator]
    wires: Wires
    simulator: StateSimulator
    condition: MeasurementValue | None = None

    def applied(self, states: np.ndarray, live: Wires) -> tuple[np.ndarray, Wires]:
        """Apply the gates to a stack of states, and return it with the wire of each axis."""
        if len(self.wires) > MOST_FUSED_WIRES:
            states, live = _widened(states, live, self.wires)
            return self._evolved(states, live), live
        old = [wire for wire in self.wires if wire in live]
        others = tuple(wire for wire in live if wire not in old)
        matrix = self._matrix(tuple(wire in live for wire in self.wires))
        moved = states.transpose(0, *(1 + live.index(wire) for wire in (*others, *old)))
        shape = len(states), *[2] * (len(others) + len(self.wires))
        return (moved.reshape(-1, len(matrix)) @ matrix).reshape(shape), others + self.wires

    def _matrix(self, is_live: tuple[bool, ...]) -> np.ndarray:
        """Return what the gates make of each basis state of the live wires, as a row."""
        if is_live not in self._matrices:
            axes = np.flatnonzero(is_live).tolist()
            starts = stack.basis_states(np.arange(2 ** len(axes)), axes, len(is_live))
            self._matrices[is_live] = self._evolved(starts, self.wires).reshape(len(starts), -1)
        return self._matrices[is_live]

    @cached_property
    def _matrices(self) -> dict[tuple[bool, ...], np.ndarray]:
        return {}

    def _evolved(self, states: np.ndarray, live: Wires) -> np.ndarray:
        axes = {wire: axis for axis, wire in enumerate(live)}
        return self.simulator.evolved([stack.on_axes(op, axes) for op in self.gates], states)


class WireReadout(NamedTuple):
    """The measurement of a wire, which leaves it in |0>, and the name of the bit that it gives."""

    wire: Hashable
    name: Hashable


@dataclass(frozen=True)
class TrajectoryExecutor(Executor):
    """Samples circuits in place of a device, using its random generator and its tracker."""

    device: Device

    def run(self, circuits: Tapes) -> Sequence[Any]:
        items, restack = split_items(circuits)
        sampler = _Sampler(StateSimulator(self.device))
        results = [tape.measurements[0].statistic(sampler.bits(tape)) for tape in items]
        if items and self.device.tracker.active:
            track(self.device, items, list(enumerate(results)))
        return restack(results)

    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        results = self.run([*list(circuits) * with_values, *shifted_circuits(circuits, shifts)])
        return collect(circuits, shifts, num_columns, with_values, map(as_numbers, results))


class _Sampler:
    """Samples the circuits of one batch. The gates that they share are multiplied out once."""

    def __init__(self, simulator: StateSimulator) -> None:
        self._simulator, self._blocks = simulator, dict[tuple[int, ...], GateBlock]()

    def bits(self, tape: QuantumScript) -> np.ndarray:
        """Sample the bits that a tape's ``SampleReduction`` reads, shape ``(shots, bits)``."""
        shots, steps = tape.shots.total_shots, list(self._steps(tape))
        record = {s.name: np.zeros(shots, np.int8) for s in steps if isinstance(s, WireReadout)}
        start = Trajectories(np.arange(shots), np.zeros(shots, int), np.ones(1, complex), ())
        waiting = [(0, start)]
        while waiting:
            number, some = waiting.pop()
            if len(some.states) > 1 and some.states.size > MOST_AMPLITUDES:
                is_first = np.arange(len(some.states)) < len(some.states) / 2
                waiting += [(number, some.only(half)) for half in (is_first, ~is_first)]
            elif number < len(steps):
                waiting.append((number + 1, self._after(steps[number], some, record)))
        read = tape.measurements[0].bits(tape.operations)
        names = (bit.meas_uid if isinstance(bit, MidMeasure) else ("end", bit) for bit in read)
        return np.array([record.get(name, np.zeros(shots, np.int8)) for name in names]).T

    def _steps(self, tape: QuantumScript) -> Iterator[GateBlock | WireReadout]:
        """Yield a tape's steps, with each wire measured as soon as nothing more acts on it."""
        last = {wire: i for i, op in enumerate(tape.operations) for wire in op.wires.labels}
        gates, wires = list[Operator](), dict[Hashable, None]()
        for i, op in enumerate(tape.operations):
            own, is_gate = op.wires.labels, not isinstance(op, MidMeasure | Conditional)
            if gates and (not is_gate or len(wires.keys() | own) > MOST_FUSED_WIRES):
                yield from self._block(gates, wires)
            if is_gate:
                gates.append(op)
                wires.update(dict.fromkeys(own))
            elif isinstance(op, Conditional):
                yield GateBlock([op.base], own, self._simulator, op.meas_val)
            else:
                yield WireReadout(own[0], op.meas_uid)
                if not op.reset:
                    yield GateBlock([qml.X(own)], own, self._simulator, MeasurementValue([op]))
            if finished := [wire for wire in own if last[wire] == i]:
                yield from self._block(gates, wires)
                yield from (WireReadout(wire, ("end", wire)) for wire in finished)

    def _block(self, gates: list[Operator], wires: dict[Hashable, None]) -> Iterator[GateBlock]:
        """Yield the block of these gates, if there are any, and empty both collections."""
        if gates:
            key = tuple(map(id, gates))
            block = self._blocks.pop(key, None) or GateBlock([*gates], (*wires,), self._simulator)
            self._blocks[key] = block
            if len(self._blocks) > MOST_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            yield block
        gates.clear()
        wires.clear()

    def _after(
        self, step: GateBlock | WireReadout, some: Trajectories, record: dict[Hashable, np.ndarray]
    ) -> Trajectories:
        if isinstance(step, WireReadout):
            return self._measured(some, step.wire, record[step.name])
        if step.condition is None:
            return Trajectories(some.shots, some.owners, *step.applied(some.states, some.live))
        return _conditionally(step, some, record)

    def _measured(self, some: Trajectories, wire: Hashable, bits: np.ndarray) -> Trajectories:
        """Draw each shot's outcome on a wire into ``bits``, and drop that wire's axis."""
        if wire not in some.live:
            return some
        axis = some.live.index(wire)
        halves = np.moveaxis(some.states, 1 + axis, 1).copy().reshape(len(some.states), 2, -1)
        numbers = halves.view(float)
        weights = np.einsum("sbj,sbj->sb", numbers, numbers)
        chances = (weights[:, 1] / weights.sum(axis=1))[some.owners]
        bits[some.shots] = outcomes = self._simulator.rng.random(len(chances)) < chances
        keys = 2 * some.owners + outcomes
        is_seen = np.bincount(keys) > 0
        parents, seen = np.divmod(np.flatnonzero(is_seen), 2)
        states = halves[parents, seen] * weights[parents, seen, None] ** -0.5
        live = some.live[:axis] + some.live[axis + 1 :]
        owners = (np.cumsum(is_seen) - 1)[keys]
        return Trajectories(some.shots, owners, states.reshape(-1, *[2] * len(live)), live)


def _conditionally(
    block: GateBlock, some: Trajectories, record: dict[Hashable, np.ndarray]
) -> Trajectories:
    """Apply a block to the states whose outcomes meet its condition."""
    assert block.condition is not None
    examples = np.zeros(len(some.states), int)
    examples[some.owners] = some.shots
    read = np.array([record[m.meas_uid][examples] for m in block.condition.measurements]).T
    rows, kinds = np.unique(read, axis=0, return_inverse=True)
    acts = np.array([bool(block.condition.processing_fn(*row)) for row in rows.tolist()])[kinds]
    states, live = _widened(some.states, some.live, block.wires)
    if acts.any():
        changed, order = block.applied(states[acts], live)
        states[acts] = changed.transpose(0, *(1 + order.index(wire) for wire in live))
    return Trajectories(some.shots, some.owners, states, live)


def _widened(states: np.ndarray, live: Wires, wires: Wires) -> tuple[np.ndarray, Wires]:
    """Return a copy of a stack with an axis, in |0>, for each of ``wires`` that has none."""
    new = tuple(wire for wire in wires if wire not in live)
    wider = np.zeros((*states.shape, *[2] * len(new)), complex)
    wider.reshape(*states.shape, -1)[..., 0] = states
    return wider, live + new
