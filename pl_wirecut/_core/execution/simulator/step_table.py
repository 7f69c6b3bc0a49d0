"""Compile similar circuits into one table of steps, with the steps that they share aligned.

A step is a gate, the sampling of some qubits, or a collapse on the outcome. A circuit's *record* is
an integer with one bit for each outcome that it has measured. A *statistic* is a function from
some of those bits to a vector of means.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, compress, count, pairwise
from operator import add, not_, or_
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.simulator.states import on_axes
from pl_wirecut._core.execution.simulator.steps import (
    CollapseStep,
    GateStep,
    SampleStep,
    SimulationStep,
    mask_of,
)
from pl_wirecut._core.operators.tapes import distinct_operations
from pl_wirecut._core.subexperiments.reduction import SampleReduction, Statistic

GAP = 0
"""The entry of the table where a circuit takes no step."""

StatisticPart = tuple[Statistic, tuple[int, ...]]
"""A statistic, and the positions in the record of the bits that it takes."""


class StepTable:
    """The steps of some tapes that end in a ``SampleReduction``, as one table.

    Attributes:
        steps: The distinct steps. A step's number is its index here.
        sources: The tapes' operation for each gate step's number.
        table: Shape ``(tapes, columns)``. Each entry is a step's number, or ``GAP``.
        parts: For each tape, the statistics whose vectors, end to end, are its result.
        kinds: For each tape, the index of the first tape that has the same parts.
        width: The number of wires.
        num_bits: The length of the longest record.
    """

    def __init__(self, tapes: Sequence[QuantumScript]) -> None:
        self._tapes, operations = tapes, distinct_operations(tapes)
        self._measurements = {key for key, op in operations.items() if isinstance(op, MidMeasure)}
        reductions = {id(tape.measurements[0]): tape.measurements[0] for tape in tapes}
        wires = {w: None for x in chain(operations.values(), reductions.values()) for w in x.wires}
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
        self._outlines: dict[tuple, tuple[list[list[int]], tuple[StatisticPart, ...]]] = {}
        rows, self.parts = zip(*map(self._program, tapes), strict=True)
        self.table = _aligned(rows, self.steps)
        first: dict[tuple, int] = {}
        keys = (tuple((id(statistic), places) for statistic, places in own) for own in self.parts)
        self.kinds = np.array([first.setdefault(key, i) for i, key in enumerate(keys)])

    @property
    def num_middle_bits(self) -> int:
        """The most bits that a circuit measures before its last group of measurements."""
        return max(step.shift for step in self.steps if isinstance(step, SampleStep))

    def add(self, step: SimulationStep) -> int:
        """Return a step's number, adding the step if it is new."""
        number = self._numbers.setdefault(step, len(self.steps))
        if number == len(self.steps):
            self.steps.append(step)
            self.masks.append(mask_of(step.axes))
        return number

    def replaced(
        self, tapes: np.ndarray, positions: np.ndarray, gates: Sequence[Operator]
    ) -> tuple[np.ndarray, list[int]]:
        """Add the steps for shifted gates, each of which replaces one operation of one tape.

        Args:
            tapes: The index of each gate's tape.
            positions: The index of the operation that it replaces in that tape.
            gates: The shifted gates.

        Returns:
            Each gate's column in the table, and the number of its step.
        """
        # Every operation but a measurement is one gate in the table, and they keep their order.
        keys = map(id, chain.from_iterable(tape.operations for tape in self._tapes))
        is_gate = ~np.fromiter(map(self._measurements.__contains__, keys), bool)
        starts = np.cumsum([0, *(len(tape.operations) for tape in self._tapes)])
        ranks = (np.cumsum(is_gate) - 1)[starts[tapes] + positions]
        in_table = np.array([isinstance(step, GateStep) for step in self.steps])[self.table]
        columns = np.nonzero(in_table)[1][ranks]
        pairs = list(zip(self.table[tapes, columns].tolist(), map(id, gates), strict=True))
        steps = {
            pair: self.add(replace(self.steps[pair[0]], op=on_axes(_acting(gate), self._axis)))
            for pair, gate in dict(zip(pairs, gates, strict=True)).items()
        }
        return columns, list(map(steps.__getitem__, pairs))

    def _gate(self, op: Operator, source: Operator, *condition: Any) -> int:
        number = self.add(GateStep(on_axes(op, self._axis), *condition))
        self.sources[number] = source
        return number

    def _mask(self, wires: Iterable[Hashable]) -> int:
        return mask_of([self._axis[wire] for wire in wires])

    def _program(self, tape: QuantumScript) -> tuple[list[int], tuple[StatisticPart, ...]]:
        """Return the numbers of a tape's steps, and its statistics with their bits.

        Tapes that differ only in their unconditional gates share the work on the rest.
        """
        operations, reduction = tape.operations, tape.measurements[0]
        numbers = list(map(self._gates.__getitem__, map(id, operations)))
        stops = list(compress(count(), map(not_, numbers)))
        plain = [numbers[a + 1 : b] for a, b in pairwise([-1, *stops, len(numbers)])]
        masks = [self._touched(gates) for gates in plain] if stops else [0]
        classical = [operations[i] for i in stops]
        if (key := (id(reduction), *map(id, classical), *masks)) not in self._outlines:
            self._outlines[key] = self._outline(classical, masks, reduction)
        insertions, parts = self._outlines[key]
        return list(chain.from_iterable(map(add, plain, insertions))), parts

    def _touched(self, numbers: Iterable[int]) -> int:
        return reduce(or_, map(self.masks.__getitem__, numbers), 0)

    def _outline(
        self, classical: Sequence[Operator], masks: Sequence[int], reduction: SampleReduction
    ) -> tuple[list[list[int]], tuple[StatisticPart, ...]]:
        """Compile a tape's measurements and conditionals.

        Args:
            classical: The mid-circuit measurements and conditional gates, in order.
            masks: The axes that each stretch of plain gates, before and between those, acts on.
            reduction: The tape's measurement.

        Returns:
            The steps that follow each stretch, and the tape's statistics with their bits.
        """
        runs, conditionals, touched = list[_Run](), [], 0
        found: dict[Hashable, tuple[int, int]] = {}  # the run and axis of each outcome
        for i, op in enumerate([*classical, *reduction.wires]):
            touched |= masks[i] if i < len(masks) else 0
            if isinstance(op, Conditional):
                conditionals.append((op, i, len(runs)))
                touched |= self._mask(op.wires)
                continue
            is_final = i >= len(classical)
            axis = self._axis[op if is_final else op.wires[0]]
            if not runs or touched or axis in runs[-1].resets:
                runs.append(_Run(min(i, len(classical)), touched))
            runs[-1].resets[axis], touched = not is_final and op.reset, 0
            found[("final", op) if is_final else op.meas_uid] = (len(runs) - 1, axis)

        bits = [(index, axis) for index, run in enumerate(runs) for axis in reversed(run.resets)]
        place = {name: bits.index(bit) for name, bit in found.items()}
        self.num_bits = max(self.num_bits, len(bits))
        insertions: list[list[int]] = [[] for _ in masks]
        for op, i, index in conditionals:
            places = tuple(place[m.meas_uid] for m in op.meas_val.measurements)
            insertions[i].append(self._conditional(op, places))
            if index < len(runs):
                runs[index].reads |= mask_of(places)
        read = reduction.bits(classical)
        names = (bit.meas_uid if isinstance(bit, MidMeasure) else ("final", bit) for bit in read)
        parts = _parts(reduction.statistic, [place[name] for name in names])
        for run, steps in zip(runs, _steps(runs, parts), strict=True):
            insertions[run.stretch] += map(self.add, steps)
        return insertions, parts

    def _conditional(self, op: Conditional, places: tuple[int, ...]) -> int:
        if (key := (id(op), places)) not in self._numbers:
            self._numbers[key] = self._gate(op.base, op, op.meas_val.processing_fn, places)
        return self._numbers[key]


@dataclass
class _Run:
    """Consecutive measurements, which are sampled together.

    Attributes:
        stretch: The index of the stretch of plain gates that it follows.
        touched: A mask of the axes that gates have acted on since the run before.
        reads: A mask of the record's bits that those gates' conditions read.
        resets: For each measured axis, whether it is reset.
    """

    stretch: int
    touched: int
    reads: int = 0
    resets: dict[int, bool] = field(default_factory=dict)


def _steps(runs: Sequence[_Run], parts: Sequence[StatisticPart]) -> Iterator[list[SimulationStep]]:
    """Yield each run's sampling step, and a collapse that keeps only what is needed after it."""
    pending = {i: mask_of(places) for i, (_, places) in enumerate(parts)}
    shift, in_use = 0, 0
    for index, run in enumerate(runs):
        axes, rest = tuple(run.resets), runs[index + 1 :]
        completes = tuple(i for i, mask in pending.items() if mask >> shift + len(axes) == 0)
        pending = {i: mask for i, mask in pending.items() if i not in completes}
        steps: list[SimulationStep] = [SampleStep(axes, shift, completes, is_last=not rest)]
        if rest:
            needed = reduce(or_, (later.touched | mask_of(later.resets) for later in rest))
            kept = [axis for axis in axes if not run.resets[axis] and needed >> axis & 1]
            others = (in_use | run.touched) & needed & ~mask_of(axes)
            stays = mask_of([axes[::-1].index(axis) for axis in kept])
            remembers = reduce(or_, [*(later.reads for later in rest), *pending.values()])
            steps.append(CollapseStep(axes, shift, stays, not others, remembers))
            in_use = others | mask_of(kept)
        shift += len(axes)
        yield steps


def _parts(statistic: Statistic, places: Sequence[int]) -> tuple[StatisticPart, ...]:
    parts = getattr(statistic, "parts", [(range(len(places)), statistic)])
    return tuple((part, tuple(places[i] for i in columns)) for columns, part in parts)


def _acting(op: Operator) -> Operator:
    return op.base if isinstance(op, Conditional) else op


def _aligned(rows: Sequence[list[int]], steps: Sequence[Any]) -> np.ndarray:
    """Pad rows of step numbers with gaps, so that similar steps share a column.

    A kind of step that all the rows take equally often is an anchor. Each row's n-th anchor stands
    in one column, and its other steps follow their anchors. Where the gaps fall affects only the
    time.

    Returns:
        The table, of shape ``(rows, columns)``.
    """
    names: dict[tuple, int] = {}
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
