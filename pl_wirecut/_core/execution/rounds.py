"""Run protocols that need rounds: batches of circuits, each chosen from the results so far.

A PennyLane transform must list its circuits in advance. So such a protocol emits the *marked
circuit*, the uncut one with its cut markers. Its ``RoundsMeasurement`` holds the protocol's
estimator, which ``RoundsExecutor`` runs. Rounds are written as generators.
"""

import uuid
from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeVar

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Conditional
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import as_vector, may_vary
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.executor import Executor, collect
from pl_wirecut._core.execution.outer_transforms import OuterTransforms
from pl_wirecut._core.execution.parameter_shift import Shift, shifted_circuits
from pl_wirecut._core.operators.tapes import Tapes, Transformed
from pl_wirecut._core.subexperiments.branches import Overlaps, each_branch
from pl_wirecut._core.subexperiments.broadcasting import split_items
from pl_wirecut._core.subexperiments.numpy_parameters import with_numbers
from pl_wirecut._core.subexperiments.reduction import reduction_of

T = TypeVar("T")
Rounds = Generator[Sequence[QuantumScript], Sequence[Any], T]
"""A generator that yields the circuits of each round, is sent their results, and returns a T."""

PREVIEW_SHOTS = 1024


class MultiRoundEstimator(Protocol):
    """Estimates a vector from a whole marked circuit with NumPy parameters, in several rounds."""

    @property
    def size(self) -> int:
        """The length of the vector."""

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        """Estimate the vector for ``tape``, and for each of its copies with one gate shifted.

        Returns:
            A generator of rounds. It returns an array of shape ``(size,)`` for the tape, then for
            each copy.
        """

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        """Estimate the vector for the shifted copies alone, without that of ``tape``."""


class RoundsMeasurement(MeasurementProcess):
    """The measurement of a whole marked circuit that a ``MultiRoundEstimator`` will run.

    Attributes:
        estimator: The estimator.
        outer: The transforms, applied after the cut, that each round's circuits go through.
        operations: The tape's operations when it was cut, to detect that a transform has since
            acted on the whole circuit in place of the rounds' circuits.
    """

    _shortname = "rounds"
    numeric_type = float

    def __init__(self, estimator: MultiRoundEstimator, wires: Sequence[Hashable]) -> None:
        super().__init__(wires=qml.wires.Wires(wires))
        self.estimator = estimator
        self.outer = OuterTransforms()
        self.operations: Sequence[Operator] | None = None
        self._identity = uuid.uuid4()

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (self.estimator.size,)

    @property
    def hash(self) -> int:
        # Unique, or PennyLane's cache would give two equal tapes the same estimate.
        return hash(self._identity)


def with_outer_transforms(outer: OuterTransforms, tapes: Tapes) -> Transformed:
    """Apply the transforms that follow the cut to the tapes that a protocol has emitted.

    A tape that runs in rounds is not transformed. Its measurement keeps the transforms, for the
    circuits of each round.

    Returns:
        The circuits to run, and a function from their results to those of ``tapes``.
    """
    plain = []
    for tape in tapes:
        if isinstance(measurement := tape.measurements[0], RoundsMeasurement):
            measurement.outer, measurement.operations = outer, tape.operations
        else:
            plain.append(tape)
    if not outer:
        return tapes, tuple
    standing = [tape for tape in tapes if runs_in_rounds(tape)]
    made, restore = outer(plain)

    def results(outputs: Sequence[Any]) -> tuple:
        found = {False: iter(restore(outputs[: len(made)])), True: iter(outputs[len(made) :])}
        return tuple(next(found[runs_in_rounds(tape)]) for tape in tapes)

    return [*made, *standing], results


def runs_in_rounds(tape: QuantumScript) -> bool:
    """Return whether a tape is a whole marked circuit, whose subexperiments run in rounds."""
    return isinstance(tape.measurements[0], RoundsMeasurement)


def check_rounds(tape: QuantumScript, derivative_order: int) -> None:
    """Raise a ``CutError`` if a tape that runs in rounds has been transformed as a whole.

    It also raises if higher derivatives are asked for through transforms that follow the cut.
    """
    own = tape.measurements[0].operations
    if tape.measurements[0].outer and derivative_order > 1:
        raise CutError(
            "A protocol that chooses its circuits at run time cannot find second derivatives "
            "through a transform above the cut. Leave max_diff at 1, or use protocol='static'."
        )
    if own is not None and list(map(id, own)) != list(map(id, tape.operations)):
        raise CutError(
            "This tape stands for circuits that are chosen while it runs, so a transform cannot "
            "act on it. Call the QNode itself, or use protocol='static'."
        )


def preview_circuits(tapes: Tapes) -> Tapes:
    """Replace each tape that runs in rounds by an example of its circuits, to draw or count.

    No device is used: the rounds are given uniformly random bits as results, so a real run may
    choose other circuits. A tape with traced parameters is left as it is. One that
    ends in ``Overlaps`` is replaced by its branches.
    """
    rng, circuits = np.random.default_rng(0), list[QuantumScript]()

    def pretend(_: Tapes, batch: Tapes) -> list[np.ndarray]:
        circuits.extend(batch)
        return [random_result(tape, rng) for tape in batch]

    for tape in tapes:
        if runs_in_rounds(tape) and not any(map(qml.math.is_abstract, tape.get_parameters(False))):
            RoundsExecutor(pretend).run([with_numbers(tape)])
        elif isinstance(tape.measurements[0], Overlaps):
            circuits += each_branch(tape)
        else:
            circuits.append(tape)
    return circuits


def random_result(tape: QuantumScript, rng: np.random.Generator) -> Any:
    """Return what a device might for a tape with one number of shots, from random bits."""
    shots = tape.shots.total_shots
    if (reduction := reduction_of(tape)) is not None:
        shots = shots if reduction.needs_every_shot else min(shots, PREVIEW_SHOTS)
        return reduction.statistic(rng.integers(2, size=(shots, reduction.num_bits)))
    bits = rng.integers(2, size=(shots, len(tape.wires)))
    found = tuple(m.process_samples(bits, tape.wires) for m in tape.measurements)
    return found[0] if len(found) == 1 else found


def _transformed(rounds: Rounds[T], outer: OuterTransforms) -> Rounds[T]:
    """Wrap rounds so that each of their circuits passes through the outer transforms."""
    try:
        batch = next(rounds)
        while True:
            made, restore = outer(batch)
            if any(map(may_vary, (p for t in made for op in t.operations for p in op.data))):
                raise CutError(
                    "A transform above the cut adds a trainable or traced parameter, but this "
                    "protocol chooses its circuits at run time, outside any trace. Use "
                    "protocol='static', or apply the transform before wc.cut_circuit."
                )
            results = restore((yield made))
            batch = rounds.send([np.asarray(as_vector(result)) for result in results])
    except StopIteration as finished:
        return finished.value


def _rounds_of(
    tape: QuantumScript, shifted: Sequence[QuantumScript], with_value: bool
) -> Rounds[list[np.ndarray]]:
    measurement = tape.measurements[0]
    rounds = (measurement.estimator.estimate if with_value else measurement.estimator.shifts)(
        tape, shifted
    )
    if not measurement.outer:
        return rounds
    for other in shifted:
        for gate, moved in zip(tape.operations, other.operations, strict=True):
            if gate is not moved and gate != moved:
                measurement.outer.check_shift(
                    *(op.base if isinstance(op, Conditional) else op for op in (gate, moved))
                )
    return _transformed(rounds, measurement.outer)


def batched_rounds(all_rounds: Sequence[Rounds[T]]) -> Rounds[list[T]]:
    """Advance several generators of rounds in step, so that each round is one batch.

    Returns:
        A generator of rounds. It returns the list of what each generator returns.
    """
    conclusions: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(all_rounds)))
    while True:
        batches = {}
        for i, reply in replies.items():
            try:
                batches[i] = all_rounds[i].send(reply)
            except StopIteration as finished:
                conclusions[i] = finished.value
        if not batches:
            return [conclusions[i] for i in range(len(all_rounds))]
        results = iter((yield [tape for batch in batches.values() for tape in batch]))
        replies = {i: [next(results) for _ in batch] for i, batch in batches.items()}


def run_rounds(rounds: Rounds[T], execute: Callable[[Tapes], Sequence[Any]]) -> T:
    """Run a generator of rounds to its end with ``execute``, and return what it returns."""
    try:
        batch = next(rounds)
        while True:
            batch = rounds.send(execute(batch))
    except StopIteration as finished:
        return finished.value


@dataclass(frozen=True)
class RoundsExecutor(Executor):
    """Runs tapes that have a ``RoundsMeasurement``, all of them in step.

    For a gradient, each estimator is given the shifted copies of its tape, and decides how to
    estimate them.

    Attributes:
        run_round: Takes the whole marked circuits, one for each item of a batch, and one round's
            subexperiments. It returns the results of those.
    """

    run_round: Callable[[Tapes, Tapes], Sequence[Any]]

    def run(self, circuits: Tapes) -> Sequence[np.ndarray]:
        found = self._estimates(circuits, [()] * len(circuits), True)
        return [values[0] for values in found]

    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        copies: list[list[QuantumScript]] = [[] for _ in circuits]
        for shift, copy in zip(shifts, shifted_circuits(circuits, shifts), strict=True):
            copies[shift.circuit].append(copy)
        found = self._estimates(circuits, copies, with_values)
        values = [own[0] for own in found] if with_values else []
        shifted = [each for own in found for each in own[with_values:]]
        return collect(circuits, shifts, num_columns, with_values, map(np.ravel, values + shifted))

    def _estimates(
        self, circuits: Tapes, copies: Sequence[Tapes], with_values: bool
    ) -> list[list[np.ndarray]]:
        """Return, for each circuit, its vector if ``with_values``, then those of its copies."""
        sizes = [circuit.batch_size for circuit in circuits]
        pairs = zip(circuits, copies, strict=True)
        items = [tapes for circuit, own in pairs for tapes in _by_item([circuit, *own])]
        all_rounds = [_rounds_of(item, shifted, with_values) for item, *shifted in items]
        run_round = partial(self.run_round, [item for item, *_ in items])
        rest = iter(run_rounds(batched_rounds(all_rounds), run_round))
        return [list(np.stack(list(islice(rest, n)), axis=1)) if n else next(rest) for n in sizes]


def _by_item(tapes: Tapes) -> list[Tapes]:
    """Split broadcast tapes of one batch size, and return the list of tapes for each item."""
    items, count = split_items(tapes)[0], tapes[0].batch_size or 1
    return [items[i::count] for i in range(count)]
