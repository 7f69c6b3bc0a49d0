"""Spare a tree-traversing simulator the branches of a circuit's last measurements.

PennyLane cannot correlate a final measurement with mid-circuit ones, so a dynamic circuit
records its last fragment mid-circuit too, and each of those wires doubles the tree. Here they
become a final measurement that collects the outcome of each branch on its way up the tree.
This is also the form that ``qml.draw`` can show.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.qubit.simulate import combine_measurements_core
from pennylane.measurements import SampleMeasurement, StateMeasurement
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut.execution.tally import RecordTally, Tally, WireTally, chances_of, every_outcome

HAIR = 1e-11


@dataclass(frozen=True)
class Outcomes:
    """The bits below one node of the tree: a row for each shot, or for each chance."""

    bits: np.ndarray
    chances: np.ndarray | None = None


class BranchTally(Tally, SampleMeasurement, StateMeasurement):
    """A ``RecordTally`` whose last few measurements are read from the final state.

    It claims all the wires, or the shift rule would take upstream gates for unobserved.
    """

    def __init__(
        self, tally: RecordTally, wires: Wires, middle: Sequence[MidMeasure], last: list[MidMeasure]
    ) -> None:
        super().__init__(tally.statistic, tally.fragment, wires=wires)
        columns = {op.meas_uid: i for i, op in enumerate([*middle, *last])}
        self.num_bits = len(columns)
        self.record = [columns[op.meas_uid] for op in tally.mv.measurements]
        self._last = [wires.index(op.wires[0]) for op in last]

    @property
    def num_columns(self) -> int:
        return len(self.record)

    @property
    def last_wires(self) -> Wires:
        return Wires([self.wires[i] for i in self._last])

    def process_samples(
        self, samples: np.ndarray, wire_order: Wires, shot_range: Any = None, bin_size: Any = None
    ) -> Outcomes:
        columns = Wires(wire_order).indices(self.last_wires)
        return Outcomes(np.asarray(samples, dtype=np.int8)[:, columns])

    def process_state(self, state: np.ndarray, wire_order: Wires) -> Outcomes:
        chances = chances_of(self.last_wires, state, wire_order)
        return Outcomes(every_outcome(len(self._last)), chances)

    def process_counts(self, counts: dict, wire_order: Wires) -> None:
        raise NotImplementedError("Tree traversal hands over samples, never counts.")


@combine_measurements_core.register
def _climb(measurement: BranchTally, branches: dict) -> Outcomes | np.ndarray:
    taken = [(bit, chance, below) for bit, (chance, below) in branches.items() if below]
    bits = np.concatenate([np.insert(below.bits, 0, bit, axis=1) for bit, _, below in taken])
    chances = None
    if taken[0][2].chances is not None:
        chances = np.concatenate([chance * below.chances for _, chance, below in taken])
    if bits.shape[1] < measurement.num_bits:
        return Outcomes(bits, chances)
    return measurement.statistic(bits[:, measurement.record], chances)


def with_final_measurement(tape: QuantumScript) -> QuantumScript:
    """The same experiment with a smaller tree. Tapes without a ``RecordTally`` stay as they are."""
    if not isinstance(tally := tape.measurements[0], RecordTally):
        return tape
    operations, last = list(tape.operations), list[MidMeasure]()
    while operations and isinstance(op := operations[-1], MidMeasure):
        if any(op.wires == m.wires for m in last):
            break
        last.insert(0, operations.pop())
    if middle := _mid_measurements(operations):
        measurement: Tally = BranchTally(tally, tape.wires, middle, last)
    else:
        wires = [op.wires[0] for op in tally.mv.measurements]
        measurement = WireTally(tally.statistic, wires, tally.fragment)
    return tape.copy(operations=operations, measurements=[measurement])


def with_whole_record(tape: QuantumScript) -> QuantumScript:
    """The reverse, for devices that measure mid-circuit in any other way."""
    if not isinstance(tally := tape.measurements[0], BranchTally):
        return tape
    operations = [*tape.operations, *(qml.measure(w).measurements[0] for w in tally.last_wires)]
    measured = _mid_measurements(operations)
    whole = RecordTally(tally.statistic, [measured[i] for i in tally.record], tally.fragment)
    return tape.copy(operations=operations, measurements=[whole])


def without_leading_state(tape: QuantumScript) -> QuantumScript:
    """Make the device decompose a first ``StatePrep``, which its tree takes for the whole state."""
    if not (_mid_measurements(tape.operations) and isinstance(tape[0], StatePrepBase)):
        return tape
    return tape.copy(operations=[qml.Identity(tape.wires[0]), *tape.operations])


def without_vanishing_branches(tape: QuantumScript) -> QuantumScript:
    """Tilt each qubit a hair before it is measured. Lightning follows a branch whose amplitude is
    only rounding error, and then fails to normalise it."""
    operations: list[Operator] = []
    for i, op in enumerate(tape.operations):
        if isinstance(op, MidMeasure):  # each about its own axis, so that no two tilts cancel
            operations.append(qml.Rot(float(i), HAIR, -float(i), op.wires))
        operations.append(op)
    return tape.copy(operations=operations)


def _mid_measurements(operations: Sequence[Operator]) -> list[MidMeasure]:
    return [op for op in operations if isinstance(op, MidMeasure)]
