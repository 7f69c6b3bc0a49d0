"""Sorting a batch of circuits by who can run them, and how they measure mid-circuit."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, StateMP
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import is_fixed
from pl_wirecut._core.devices.preparation import with_measurements_deferred
from pl_wirecut._core.devices.traits import traits_of
from pl_wirecut._core.execution.rounds import RoundsMeasurement
from pl_wirecut._core.operators.tapes import Tapes, mid_measurements
from pl_wirecut._core.subexperiments.reduction import SampleReduction, reduction_of

NEEDS_PLAIN_CIRCUITS = ("backprop", "adjoint")
"""The values of ``diff_method`` that cannot pass a mid-circuit measurement."""


class CircuitKind(Enum):
    """Circuits of one kind run in the same way, and as one batch."""

    ROUNDS = auto()
    """It stands for rounds."""
    SAMPLED = auto()
    STATES = auto()
    BRANCHING = auto()
    """Without shots, but with mid-circuit measurements or a tally, which only NumPy can read."""
    EXPECTATIONS = auto()
    """Without shots, and fit for the adjoint method."""
    PROBABILITIES = auto()
    OTHER = auto()
    """No protocol of ours makes such a circuit, so it is left to PennyLane."""


def kind_of(tape: QuantumScript) -> CircuitKind:
    """The kind of one circuit."""
    first = tape.measurements[0]
    if isinstance(first, RoundsMeasurement):
        return CircuitKind.ROUNDS
    if isinstance(first, SampleReduction):
        return CircuitKind.SAMPLED if tape.shots else CircuitKind.BRANCHING
    if type(first) is StateMP and first.wires and not tape.shots:
        return CircuitKind.STATES
    if tape.shots.has_partitioned_shots or not all(map(_is_mean, tape.measurements)):
        return CircuitKind.OTHER
    if tape.shots:
        return CircuitKind.SAMPLED
    if mid_measurements(tape):
        return CircuitKind.BRANCHING
    are_expectations = all(type(m) is ExpectationMP for m in tape.measurements)
    return CircuitKind.EXPECTATIONS if are_expectations else CircuitKind.PROBABILITIES


def by_kind(tapes: Tapes, splits_untrained: bool = False) -> list[list[int]]:
    """The numbers of the circuits of each kind; if asked, those with no trained gate apart."""
    numbers = defaultdict(list)
    for number, tape in enumerate(tapes):
        kind = kind_of(tape)
        is_apart = splits_untrained and kind is not CircuitKind.ROUNDS
        numbers[kind, is_apart and all(map(is_fixed, tape.operations))].append(number)
    return list(numbers.values())


def _is_mean(measurement: MeasurementProcess) -> bool:
    """Whether it has a known shape, and obeys the shift rule with no parameter of its own."""
    if type(measurement) not in (ExpectationMP, ProbabilityMP) or measurement.mv is not None:
        return False
    return bool(measurement.wires) and (measurement.obs is None or is_fixed(measurement.obs))


def backpropagates(device: Device, tapes: Tapes, asked: ExecutionConfig) -> bool:
    """Whether circuits of one kind will be simulated in the caller's framework."""
    kind, method = kind_of(tapes[0]), asked.gradient_method
    if kind is CircuitKind.STATES:
        return True
    if kind in (CircuitKind.ROUNDS, CircuitKind.SAMPLED) or method not in ("best", "backprop"):
        return False
    if kind is CircuitKind.BRANCHING and (
        any(map(reduction_of, tapes)) or not _defers(device, tapes, asked)
    ):
        return False
    return device.supports_derivatives(replace(asked, gradient_method="backprop"), tapes[0])


def with_mcm_method(
    device: Device, tapes: Tapes, asked: ExecutionConfig
) -> tuple[Sequence[QuantumScript], str | None]:
    """The circuits and the ``mcm_method`` that do what was asked, with no added wire if possible.

    Where the measurements must be deferred, that is done here, on the device's spare wires.
    """
    method = asked.mcm_config.mcm_method
    if not any(map(mid_measurements, tapes)):
        return tapes, method
    if _defers(device, tapes, asked):
        return [with_measurements_deferred(device, tape) for tape in tapes], None
    return tapes, traits_of(device).mcm_method if method in (None, "deferred") else method


def _defers(device: Device, tapes: Tapes, asked: ExecutionConfig) -> bool:
    needs_plain = asked.gradient_method in NEEDS_PLAIN_CIRCUITS and not any(
        map(reduction_of, tapes)
    )
    return needs_plain or not traits_of(device).mcm_method
