"""Similar circuits as one table of steps, in which what they share stands in the same column."""

from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from itertools import chain, compress, count
from operator import or_
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut.execution.batch import distinct_operations
from pl_wirecut.execution.simulators.branches import BranchTally
from pl_wirecut.execution.simulators.steps import Collapse, Draw, Gate, Step, mask_of
from pl_wirecut.execution.tally import RecordTally, Statistic

GAP = 0
"""The number of no step."""

Part = tuple[Statistic, tuple[int, ...]]
"""A statistic, and the places in the record of the bits that it takes."""


class Programs:
    """The steps of some tapes that end in a tally.

    Attributes:
        steps: Each step under its number.
        sources: The tapes' operation behind each gate's number.
        table: Entry [tape, column] is a step's number.
        parts: For each tape, the parts whose results, end to end, are its own.
        kinds: For each tape, the first that has the same parts.
        observed: For each tape, a mask of the axes that its tally reads; all, if it branches.
        num_bits: The length of the longest record.
    """

    def __init__(self, tapes: Sequence[QuantumScript]) -> None:
        operations = distinct_operations(tapes)
        tallies = {id(tape.measurements[0]): tape.measurements[0] for tape in tapes}
        wires = {w: None for x in chain(operations.values(), tallies.values()) for w in x.wires}
        in_order = range(len(wires)) if set(wires) == set(range(len(wires))) else wires
        self._axis = {wire: axis for axis, wire in enumerate(in_order)}
        self.width, self.num_bits = len(wires), 0
        self.steps: list[Any] = [None]
        self.masks = [0]
        self.sources: dict[int, Operator] = {}
        self._numbers: dict[Hashable, int] = {}
        self._gates = {
            key: GAP if isinstance(op, MidMeasure | Conditional) else self._gate(op, op)
            for key, op in operations.items()
        }
        self._compiled: dict[int, tuple[list[int], tuple[Part, ...]]] = {}
        rows, self.parts = zip(*map(self._program, tapes), strict=True)
        self.table = _aligned(rows, self.steps)
        first: dict[tuple, int] = {}
        keys = (tuple((id(statistic), places) for statistic, places in own) for own in self.parts)
        self.kinds = np.array([first.setdefault(key, i) for i, key in enumerate(keys)])
        masks = {key: self._mask(tally.wires) for key, tally in tallies.items()}
        collapses = np.array([isinstance(step, Collapse) for step in self.steps])[self.table]
        on_tally = [masks[id(tape.measurements[0])] for tape in tapes]
        self.observed = np.where(collapses.any(axis=1), 2**self.width - 1, on_tally)

    @property
    def num_middle_bits(self) -> int:
        """The most bits that a circuit draws before its last draw."""
        return max(step.shift for step in self.steps if isinstance(step, Draw))

    def add(self, step: Step) -> int:
        """The number of a step."""
        number = self._numbers.setdefault(step, len(self.steps))
        if number == len(self.steps):
            self.steps.append(step)
            self.masks.append(mask_of(step.axes))
        return number

    def _gate(self, op: Operator, source: Operator, *condition: Any) -> int:
        if any(self._axis[wire] != wire for wire in op.wires):
            op = op.map_wires(self._axis)
        number = self.add(Gate(op, *condition))
        self.sources[number] = source
        return number

    def _mask(self, wires: Iterable[Hashable]) -> int:
        return mask_of([self._axis[wire] for wire in wires])

    def _program(self, tape: QuantumScript) -> tuple[list[int], tuple[Part, ...]]:
        tally = tape.measurements[0]
        numbers = list(map(self._gates.__getitem__, map(id, tape.operations)))
        if GAP in numbers:
            return self._with_measurements(numbers, tape.operations, tally)
        if id(tally) not in self._compiled:
            self._compiled[id(tally)] = self._with_measurements([], [], tally)
        ending, parts = self._compiled[id(tally)]
        return numbers + ending, parts

    def _with_measurements(
        self, numbers: list[int], operations: Sequence[Operator], tally: Any
    ) -> tuple[list[int], tuple[Part, ...]]:
        """Stretches of gates take turns with runs of measurements, each of which is one draw."""
        stretches: list[list[int]] = []
        runs: list[dict[int, bool]] = []  # whether each measured axis is reset
        reads: list[int] = []  # a mask of the bits that each stretch's conditions read
        found: dict[Hashable, tuple[int, int]] = {}  # the run and axis of each outcome
        conditionals, start = [], 0

        def measure(name: Hashable, wire: Hashable, reset: bool, stop: int) -> None:
            nonlocal start
            if not runs or stop > start or self._axis[wire] in runs[-1]:
                stretches.append(numbers[start:stop])
                runs.append({})
                reads.append(0)
            runs[-1][self._axis[wire]] = reset
            found[name], start = (len(runs) - 1, self._axis[wire]), stop + 1

        for i in compress(count(), map(GAP.__eq__, numbers)):
            if isinstance(op := operations[i], MidMeasure):
                measure(op.meas_uid, op.wires[0], op.reset, i)
            else:
                conditionals.append((op, len(runs), i - start))
        final = getattr(tally, "last_wires", () if isinstance(tally, RecordTally) else tally.wires)
        for wire in final:
            measure(("final", wire), wire, False, max(start, len(numbers)))

        bits = [(turn, axis) for turn, run in enumerate(runs) for axis in reversed(run)]
        place = {name: bits.index(bit) for name, bit in found.items()}
        self.num_bits = max(self.num_bits, len(bits))
        for op, turn, i in conditionals:
            if turn < len(runs):
                places = tuple(place[m.meas_uid] for m in op.meas_val.measurements)
                stretches[turn][i] = self._conditional(op, places)
                reads[turn] |= mask_of(places)
        parts = _parts(tally, place, final)
        return self._steps(stretches, runs, reads, parts), parts

    def _conditional(self, op: Conditional, places: tuple[int, ...]) -> int:
        if (key := (id(op), places)) not in self._numbers:
            self._numbers[key] = self._gate(op.base, op, op.meas_val.processing_fn, places)
        return self._numbers[key]

    def _steps(
        self,
        stretches: list[list[int]],
        runs: list[dict[int, bool]],
        reads: list[int],
        parts: tuple[Part, ...],
    ) -> list[int]:
        touched = [reduce(or_, map(self.masks.__getitem__, gates), 0) for gates in stretches]
        measured = [mask_of(list(run)) for run in runs]
        pending = {i: mask_of(places) for i, (_, places) in enumerate(parts)}
        numbers, shift, in_use = list[int](), 0, 0
        for turn, run in enumerate(runs):
            axes, is_last = tuple(run), turn == len(runs) - 1
            completes = tuple(i for i, mask in pending.items() if mask >> shift + len(run) == 0)
            pending = {i: mask for i, mask in pending.items() if i not in completes}
            numbers += [*stretches[turn], self.add(Draw(axes, shift, completes, is_last))]
            if not is_last:
                later = reduce(or_, touched[turn + 1 :] + measured[turn + 1 :])
                kept = [axis for axis in axes if not run[axis] and later >> axis & 1]
                others = (in_use | touched[turn]) & later & ~measured[turn]
                stays = mask_of([axes[::-1].index(axis) for axis in kept])
                remembers = reduce(or_, [*reads[turn + 1 :], *pending.values()])
                numbers.append(self.add(Collapse(axes, shift, stays, not others, remembers)))
                in_use = others | mask_of(kept)
            shift += len(run)
        return numbers


def _parts(tally: Any, place: dict[Hashable, int], final: Iterable[Hashable]) -> tuple[Part, ...]:
    if isinstance(tally, RecordTally):
        places = [place[m.meas_uid] for m in tally.mv.measurements]
    elif isinstance(tally, BranchTally):
        in_order = list(place.values())
        places = [in_order[i] for i in tally.record]
    else:
        places = [place["final", wire] for wire in final]
    parts = getattr(tally.statistic, "parts", [(range(len(places)), tally.statistic)])
    return tuple((part, tuple(places[i] for i in columns)) for columns, part in parts)


def _aligned(rows: Sequence[list[int]], steps: Sequence[Any]) -> np.ndarray:
    """The rows, with gaps that line them up. Where the gaps fall affects only the time.

    A kind of step that all the rows take equally often is an anchor. Each row's n-th anchor
    stands in one column, and its other steps follow their anchors.
    """
    names: dict[Hashable, int] = {}
    keys = [(type(getattr(step, "op", step)), getattr(step, "axes", None)) for step in steps]
    numbers = np.fromiter(chain.from_iterable(rows), np.int32)
    kinds = np.array([names.setdefault(key, len(names)) for key in keys])[numbers]
    lengths = np.array(list(map(len, rows)))
    owners, firsts = np.repeat(np.arange(len(rows)), lengths), np.cumsum(lengths) - lengths
    uses = np.bincount(owners * len(names) + kinds, minlength=len(rows) * len(names))
    is_anchor = (np.ptp(uses.reshape(len(rows), -1), axis=0) == 0)[kinds]
    blocks = np.cumsum(is_anchor) - owners * (is_anchor.sum() // len(rows))
    positions = np.arange(len(numbers))
    anchors = np.maximum.accumulate(np.where(is_anchor, positions, firsts[owners]))
    widths = np.zeros(blocks.max() + 1, dtype=int)
    np.maximum.at(widths, blocks, positions - anchors + 1)
    table = np.full((len(rows), widths.sum()), GAP, dtype=np.int32)
    table[owners, (np.cumsum(widths) - widths)[blocks] + positions - anchors] = numbers
    return table
