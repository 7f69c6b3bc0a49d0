"""Simulate many similar circuits together, one column of their ``StepTable`` at a time.

That table has a row for each tape, and lists its *steps* by number: a gate, the sampling of some
qubits, or a collapse on the outcome.

Circuits share a state until their steps differ, and the states that take the same gate take it as
one batch. A *branch* is a group of one circuit's shots with the same outcomes so far. A measurement
splits it, so with shots, branches never outnumber them. After a measurement that leaves a basis
state, branches join again if they agree on that state and on the bits still needed.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pl_wirecut._core.execution.simulator import states as stack
from pl_wirecut._core.execution.simulator.states import StateSimulator
from pl_wirecut._core.execution.simulator.step_table import GAP, StepTable
from pl_wirecut._core.execution.simulator.steps import CollapseStep, GateStep, SampleStep
from pl_wirecut._core.subexperiments.broadcasting import take_items

MOST_AMPLITUDES = 2**16
"""Past this, half of the branches wait. Their arrays then stay in the processor's cache."""

IMPOSSIBLE = 1e-28
"""A probability that is only the square of a rounding error."""


class CircuitVariants(NamedTuple):
    """The circuits to simulate, each a tape with at most one gate replaced by a shifted one.

    Every field has shape ``(circuits,)``.

    Attributes:
        tapes: The index of the circuit's tape.
        items: Its item of that tape's broadcast batch.
        shots: Its shots, or 1.0 if it is exact.
        columns: The column of the table of steps that is replaced, or -1.
        replacements: The number of the step that is taken there instead.
    """

    tapes: np.ndarray
    items: np.ndarray
    shots: np.ndarray
    columns: np.ndarray
    replacements: np.ndarray


class ShotBranches(NamedTuple):
    """Branches: groups of one circuit's shots that have had the same outcomes so far.

    Every field has shape ``(branches,)``.

    Attributes:
        circuits: The index of the branch's circuit.
        shots: Its number of shots; or, in an exact simulation, its probability.
        records: Its outcomes so far, as the bits of an integer.
        states: The index of its state in the present stack of states.
    """

    circuits: np.ndarray
    shots: np.ndarray
    records: np.ndarray
    states: np.ndarray


def taken(arrays: Any, index: Any) -> Any:
    """Index every field of a ``CircuitVariants`` or a ``ShotBranches``."""
    return type(arrays)(*(array[index] for array in arrays))


def joined(all_arrays: list[Any]) -> Any:
    """Concatenate several ``CircuitVariants``, or several ``ShotBranches``, field by field."""
    if len(all_arrays) == 1:
        return all_arrays[0]
    return type(all_arrays[0])(*map(np.concatenate, zip(*all_arrays, strict=True)))


def groups_of(keys: np.ndarray) -> list[np.ndarray]:
    """Return, for each distinct value of ``keys``, the array of the indices that have it."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


class Move(NamedTuple):
    """The outcome of one step for some branches, before their states are computed.

    ``build`` computes the ``size`` states that the branches index, so memory can be checked first.
    """

    branches: ShotBranches
    size: int
    build: Callable[[], np.ndarray]


class BranchTraversal:
    """Simulates circuits through all their branches of measurement outcomes.

    A circuit's result has parts, each a function of some bits (``StepTable.parts``). Iterating
    yields a part's index, with the branches that have just measured its last bit.
    """

    def __init__(
        self, step_table: StepTable, circuits: CircuitVariants, simulator: StateSimulator
    ) -> None:
        self._step_table, self._circuits, self._simulator = step_table, circuits, simulator
        first: dict[Hashable, int] = {}
        effects = (getattr(step, "effect", step) for step in step_table.steps)
        self._alike = np.array([first.setdefault(effect, i) for i, effect in enumerate(effects)])

    def _start(self) -> tuple[ShotBranches, np.ndarray]:
        zeros = np.zeros(len(self._circuits.shots), dtype=np.int64)
        records = zeros if self._step_table.num_bits < 63 else zeros.astype(object)
        branches = ShotBranches(np.arange(len(zeros)), self._circuits.shots, records, zeros)
        return branches, stack.basis_states(zeros[:1], (), self._step_table.width)

    def __iter__(self) -> Iterator[tuple[int, ShotBranches]]:
        waiting = [(0, *self._start())]
        while waiting:
            column, branches, states = waiting.pop()
            gates, column = self._shared_gates(branches, column)
            states = self._simulator.evolved([gate.op for gate in gates], states)
            groups = self._by_step(branches, column)
            moves = [move for step, some in groups for move in self._moves(step, some, states)]
            room = max(len(states), MOST_AMPLITUDES // states[0].size)
            if sum(move.size for move in moves) > room:
                waiting += [(column, *half) for half in _halves(groups, states)]
                continue
            for step, some in groups:
                if isinstance(step, SampleStep):
                    drawn = self._drawn(step, some, states)
                    yield from ((part, drawn) for part in step.completes)
                    moves += [] if step.is_last else [_unchanged(drawn, states)]
            if moves:
                waiting.append((column + 1, *_made(moves)))

    def _numbers(self, circuits: np.ndarray, column: int) -> np.ndarray:
        """Return the number of the step that each circuit takes in a column of the table.

        Steps that are known to act alike all get the first one's number, so that they run as one.
        """
        tapes, _, _, columns, replacements = self._circuits
        numbers = self._step_table.table[tapes[circuits], column]
        return self._alike[np.where(columns[circuits] == column, replacements[circuits], numbers)]

    def _shared_gates(self, branches: ShotBranches, column: int) -> tuple[list[GateStep], int]:
        """Return the gates that all the branches take next, and the column after those."""
        gates = []
        while ((numbers := self._numbers(branches.circuits, column)) == numbers[0]).all():
            if numbers[0] != GAP:
                step = self._step_table.steps[numbers[0]]
                if not isinstance(step, GateStep) or step.condition or step.op.batch_size:
                    break
                gates.append(step)
            column += 1
        return gates, column

    def _by_step(self, branches: ShotBranches, column: int) -> list[tuple[Any, ShotBranches]]:
        numbers, steps = self._numbers(branches.circuits, column), self._step_table.steps
        return [(steps[numbers[group[0]]], taken(branches, group)) for group in groups_of(numbers)]

    def _moves(self, step: Any, branches: ShotBranches, states: np.ndarray) -> Iterator[Move]:
        if step is self._step_table.steps[GAP]:
            yield _unchanged(branches, states)
        elif isinstance(step, CollapseStep):
            yield _collapse(step, branches, states)
        elif isinstance(step, GateStep):
            if step.condition and not (acts := step.acts(branches.records)).all():
                yield _unchanged(taken(branches, ~acts), states)
                branches = taken(branches, acts)
            if len(branches.shots):
                yield self._gate(step, branches, states)

    def _gate(self, gate: GateStep, branches: ShotBranches, states: np.ndarray) -> Move:
        if gate.op.batch_size is None:
            move = _unchanged(branches, states)
            return move._replace(build=lambda: stack.applied(gate.op, move.build()))
        branches, parents, items = paired(branches, self._circuits.items[branches.circuits])
        op = take_items(gate.op, items)
        return Move(branches, len(parents), lambda: stack.applied(op, states[parents]))

    def _drawn(self, draw: SampleStep, branches: ShotBranches, states: np.ndarray) -> ShotBranches:
        """Split each branch's shots among the outcomes of a measurement.

        A few bits are drawn at a time, so the work is bounded both by the shots and by the
        outcomes.
        """
        own, _, build = _unchanged(branches, states)
        probabilities = stack.probabilities(build(), draw.axes)
        sources, shots, nodes = np.arange(len(own.shots)), own.shots, own.states
        left, is_exact = len(draw.axes), shots.dtype.kind == "f"
        while left:
            bits = left if is_exact else min(left, int(shots.mean()).bit_length())
            left -= bits
            weights = probabilities.reshape(-1, 2**bits, 2**left).sum(axis=2)[nodes]
            weights /= weights.sum(axis=1, keepdims=True)
            if is_exact:
                counts = shots[:, None] * weights
            else:
                counts = self._simulator.rng.multinomial(shots, weights)
            counts[weights < IMPOSSIBLE] = 0
            rows, digits = np.nonzero(counts)
            sources, shots, nodes = (
                sources[rows],
                counts[rows, digits],
                nodes[rows] << bits | digits,
            )
        branches = taken(branches, sources)
        outcomes = (nodes & 2 ** len(draw.axes) - 1).astype(branches.records.dtype)
        return branches._replace(shots=shots, records=branches.records | outcomes << draw.shift)


def _made(moves: list[Move]) -> tuple[ShotBranches, np.ndarray]:
    if len(moves) == 1:
        return moves[0].branches, moves[0].build()
    starts = accumulate((move.size for move in moves), initial=0)
    pairs = zip((move.branches for move in moves), starts, strict=False)
    branches = joined([some._replace(states=some.states + start) for some, start in pairs])
    return branches, np.concatenate([move.build() for move in moves])


def _unchanged(branches: ShotBranches, states: np.ndarray) -> Move:
    used = np.zeros(len(states), dtype=bool)
    used[branches.states] = True
    if used.all():
        return Move(branches, len(states), lambda: states)
    places = np.cumsum(used) - 1
    branches = branches._replace(states=places[branches.states])
    return Move(branches, places[-1] + 1, lambda: states[used])


def paired(
    branches: ShotBranches, choices: np.ndarray
) -> tuple[ShotBranches, np.ndarray, np.ndarray]:
    """Give each distinct pair of a state and a choice, such as an outcome, a new state's index.

    Args:
        branches: The branches.
        choices: An integer for each of them.

    Returns:
        The branches with the new indices, and each new state's old index and choice.
    """
    number = choices.max() + 1
    pairs, places = np.unique(branches.states * number + choices, return_inverse=True)
    return branches._replace(states=places), *np.divmod(pairs, number)


def _collapse(step: CollapseStep, branches: ShotBranches, states: np.ndarray) -> Move:
    outcomes = step.outcomes(branches.records)
    branches = branches._replace(records=branches.records & step.remembers)
    if not step.is_total:
        branches, parents, seen = paired(branches, outcomes)
        project = partial(stack.moved, axes=step.axes, sources=seen, targets=seen & step.stays)
        return Move(branches, len(seen), lambda: stack.normalised(project(states[parents])))
    seen, places = np.unique(outcomes & step.stays, return_inverse=True)
    build = partial(stack.basis_states, seen, step.axes, states.ndim - 1)
    return Move(_rejoined(branches._replace(states=places)), len(seen), build)


def _rejoined(branches: ShotBranches) -> ShotBranches:
    branches = taken(branches, np.lexsort((branches.states, branches.records, branches.circuits)))
    differs = [a[1:] != a[:-1] for a in (branches.states, branches.records, branches.circuits)]
    firsts = np.flatnonzero(np.append(True, np.any(differs, axis=0)))
    return taken(branches, firsts)._replace(shots=np.add.reduceat(branches.shots, firsts))


def _halves(
    groups: list[tuple[Any, ShotBranches]], states: np.ndarray
) -> Iterator[tuple[ShotBranches, np.ndarray]]:
    branches = joined([some for _, some in groups])
    for half in np.array_split(np.argsort(branches.states, kind="stable"), 2):
        move = _unchanged(taken(branches, half), states)
        yield move.branches, move.build()
