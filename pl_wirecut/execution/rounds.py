"""Measurements that take several rounds on a device, with the host deciding in between."""

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Conditional
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.execution.derivatives import Tapes, refuse_finite_differences
from pl_wirecut.execution.later import Batch, Later
from pl_wirecut.execution.simulators.branches import with_final_measurement
from pl_wirecut.execution.tally import Tally
from pl_wirecut.support.arrays import as_vector, may_vary

T = TypeVar("T")
Rounds = Generator[Sequence[QuantumScript], Sequence[Any], T]
"""Yields the circuits of each round, is sent their results, and returns its conclusion."""

REHEARSED_SHOTS = 1024


class Experiment(Protocol):
    """A way to estimate an array from a whole, marked circuit. It sees NumPy parameters only."""

    @property
    def size(self) -> int:
        """The length of the array."""

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        """The array for the tape, then for each copy of it that has one gate shifted."""

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        """The arrays for the copies alone, in no more shots than the tape's for each."""


class Hosted(Tally, MeasurementProcess):
    """The measurement of a tape that stands for an ``Experiment``.

    Attributes:
        later: The transforms that each round's circuits go through.
        operations: The tape's own, by which to tell that no transform has acted on it instead.
    """

    _shortname = "rounds"

    def __init__(self, experiment: Experiment, wires: Sequence[Hashable]) -> None:
        super().__init__(experiment, None, wires=qml.wires.Wires(wires))  # type: ignore[arg-type]
        self.experiment = experiment
        self.later = Later()
        self.operations: Sequence[Operator] | None = None


def through(later: Later, tapes: Tapes) -> Batch:
    """Apply later transforms to circuits, or leave them with the tapes that stand for rounds."""
    plain = []
    for tape in tapes:
        if isinstance(hosted := tape.measurements[0], Hosted):
            hosted.later, hosted.operations = later, tape.operations
        else:
            plain.append(tape)
    if not later:
        return tapes, tuple
    standing = [tape for tape in tapes if is_hosted(tape)]
    made, restore = later(plain)

    def results(outputs: Sequence[Any]) -> tuple:
        found = {False: iter(restore(outputs[: len(made)])), True: iter(outputs[len(made) :])}
        return tuple(next(found[is_hosted(tape)]) for tape in tapes)

    return [*made, *standing], results


def is_hosted(tape: QuantumScript) -> bool:
    return isinstance(tape.measurements[0], Hosted)


def check_hosted(tape: QuantumScript, derivative_order: int) -> None:
    """Refuse a tape that stands for rounds, if later transforms would not act on those alone."""
    own = tape.measurements[0].operations
    if tape.measurements[0].later and derivative_order > 1:
        raise CutError(
            "Rounds cannot find second derivatives through a transform above the cut. Leave "
            "max_diff at 1, or use protocol='static'."
        )
    if own is not None and list(map(id, own)) != list(map(id, tape.operations)):
        raise CutError(
            "This tape stands for circuits that are chosen while it runs, so a transform cannot "
            "act on it. Call the QNode itself, or use protocol='static'."
        )


def rehearsed(tapes: Tapes) -> Tapes:
    """The circuits that would run if every outcome were equally likely, to draw and count."""
    rng, circuits = np.random.default_rng(0), list[QuantumScript]()

    def pretend(batch: Tapes) -> list[np.ndarray]:
        circuits.extend(map(with_final_measurement, batch))
        tallies = [(tape.measurements[0], tape.shots.total_shots) for tape in batch]
        tallies = [(m, n if m.needs_every_shot else min(n, REHEARSED_SHOTS)) for m, n in tallies]
        return [m.statistic(rng.integers(2, size=(n, m.num_columns))) for m, n in tallies]

    for tape in tapes:
        if is_hosted(tape) and not any(map(qml.math.is_abstract, tape.get_parameters(False))):
            Host(pretend).execute(qml.transforms.convert_to_numpy_parameters(tape)[0])
        else:
            circuits.append(tape)
    return circuits


def _transformed(rounds: Rounds[T], later: Later) -> Rounds[T]:
    """The same rounds, with each circuit passed through the later transforms."""
    try:
        batch = next(rounds)
        while True:
            made, restore = later([with_final_measurement(tape) for tape in batch])
            if any(map(may_vary, (p for t in made for op in t.operations for p in op.data))):
                raise CutError(
                    "A transform above the cut adds a trainable or traced parameter, which rounds "
                    "cannot follow. Use protocol='static', or apply it before wc.cut_circuit."
                )
            results = restore((yield made))
            batch = rounds.send([np.asarray(as_vector(result)) for result in results])
    except StopIteration as finished:
        return finished.value


def _rounds_of(
    tape: QuantumScript, shifted: Sequence[QuantumScript], with_value: bool
) -> Rounds[list[np.ndarray]]:
    hosted = tape.measurements[0]
    rounds = (hosted.experiment.estimate if with_value else hosted.experiment.shifts)(tape, shifted)
    if not hosted.later:
        return rounds
    for other in shifted:
        for gate, moved in zip(tape.operations, other.operations, strict=True):
            if gate is not moved and gate != moved:
                hosted.later.check_shift(
                    *(op.base if isinstance(op, Conditional) else op for op in (gate, moved))
                )
    return _transformed(rounds, hosted.later)


def together(all_rounds: Sequence[Rounds[T]]) -> Rounds[list[T]]:
    """Advance several experiments in step, so that each round is one batch."""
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


def concluded(rounds: Rounds[T], execute: Callable[[Tapes], Sequence[Any]]) -> T:
    """The conclusion of some rounds, whose circuits a function runs."""
    try:
        batch = next(rounds)
        while True:
            batch = rounds.send(execute(batch))
    except StopIteration as finished:
        return finished.value


def _shift_rules(tapes: Tapes) -> tuple[list[Tapes], list[Callable]]:
    """Each tape's shifted copies, and the function from their results to its Jacobian."""
    # The bare rule, as the gates are expanded already and the shifts must stay recognisable.
    shift_rule = qml.gradients.param_shift.tape_transform
    found = [shift_rule(tape, fallback_fn=refuse_finite_differences) for tape in tapes]
    return [shifted for shifted, _ in found], [rule for _, rule in found]


class Host(qml.devices.Device):
    """Runs ``Hosted`` tapes. Being a device lets every framework differentiate through it."""

    def __init__(self, execute: Callable[[Sequence[QuantumScript]], Sequence[Any]]) -> None:
        super().__init__()
        self._execute = execute

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Any = None
    ) -> bool:
        config = execution_config or ExecutionConfig(gradient_method="best")
        is_shift_rule = config.gradient_method in ("best", "parameter-shift", "device")
        return is_shift_rule and config.derivative_order == 1

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Any = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if not self.supports_derivatives(config):
            return config
        return replace(config, gradient_method="device", use_device_gradient=True)

    def preprocess_transforms(self, execution_config: Any = None) -> qml.CompilePipeline:
        return qml.CompilePipeline(qml.transform(qml.gradients.param_shift.expand_transform))

    def execute(self, circuits: Sequence[QuantumScript], execution_config: Any = None) -> tuple:
        return tuple(values[0] for values in self._estimate(circuits, [()] * len(circuits), True))

    def compute_derivatives(
        self, circuits: Sequence[QuantumScript], execution_config: Any = None
    ) -> tuple:
        """Autograd and Torch ask for these after the values, which are then not run again."""
        shifts, rules = _shift_rules(circuits)
        pairs = zip(rules, self._estimate(circuits, shifts, False), strict=True)
        return tuple(rule(tuple(values)) for rule, values in pairs)

    def execute_and_compute_derivatives(
        self, circuits: Sequence[QuantumScript], execution_config: Any = None
    ) -> tuple[tuple, tuple]:
        shifts, rules = _shift_rules(circuits)
        estimates = self._estimate(circuits, shifts, True)
        pairs = zip(rules, estimates, strict=True)
        jacobians = tuple(rule(tuple(values[1:])) for rule, values in pairs)
        return tuple(values[0] for values in estimates), jacobians

    def _estimate(
        self, circuits: Tapes, shifts: Sequence[Tapes], with_values: bool
    ) -> list[list[np.ndarray]]:
        pairs = zip(circuits, shifts, strict=True)
        rounds = together([_rounds_of(tape, shifted, with_values) for tape, shifted in pairs])
        return concluded(rounds, self._execute)
