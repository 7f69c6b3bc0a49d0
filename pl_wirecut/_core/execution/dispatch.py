"""Sort circuits by how they must be run, and choose the method for mid-circuit measurements."""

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
from pl_wirecut._core.operators.tapes import Tapes, has_conditions, mid_measurements
from pl_wirecut._core.subexperiments.branches import BranchDensityMatrix, Overlaps
from pl_wirecut._core.subexperiments.reduction import SampleReduction, reduction_of

NEEDS_PLAIN_CIRCUITS = ("backprop", "adjoint")
"""The values of ``diff_method`` that cannot differentiate through a mid-circuit measurement."""


class CircuitKind(Enum):
    """The way in which a circuit must be run. Only circuits of the same kind share a batch."""

    ROUNDS = auto()
    """A whole circuit with its cut markers, whose subexperiments are chosen while it runs."""
    SAMPLED = auto()
    """With shots."""
    STATES = auto()
    """Returns a state vector or a density matrix, for the exact protocol."""
    OVERLAPS = auto()
    """Returns matrix elements between its branches, for the exact protocol."""
    BRANCHING = auto()
    """Without shots, but with mid-circuit measurements or a ``SampleReduction``."""
    EXPECTATIONS = auto()
    """Without shots, and with expectation values alone, as the adjoint method needs."""
    PROBABILITIES = auto()
    """Without shots, and with probabilities among its measurements."""
    OTHER = auto()
    """No protocol of ours makes such a circuit, so it is left to PennyLane."""


def kind_of(tape: QuantumScript) -> CircuitKind:
    """Classify a circuit by its shots and measurements."""
    first = tape.measurements[0]
    if isinstance(first, RoundsMeasurement):
        return CircuitKind.ROUNDS
    if isinstance(first, SampleReduction):
        return CircuitKind.SAMPLED if tape.shots else CircuitKind.BRANCHING
    if isinstance(first, Overlaps):
        return CircuitKind.OVERLAPS
    if type(first) in (StateMP, BranchDensityMatrix) and first.wires and not tape.shots:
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
    """Group the indices of the tapes by ``CircuitKind``.

    Args:
        tapes: A batch of circuits.
        splits_untrained: Whether circuits with no trained gate form groups of their own.
    """
    numbers = defaultdict(list)
    for number, tape in enumerate(tapes):
        kind = kind_of(tape)
        is_apart = splits_untrained and kind is not CircuitKind.ROUNDS
        numbers[kind, is_apart and all(map(is_fixed, tape.operations))].append(number)
    return list(numbers.values())


def _is_mean(measurement: MeasurementProcess) -> bool:
    """Return whether a measurement is a mean of known shape, with no trained observable."""
    if type(measurement) not in (ExpectationMP, ProbabilityMP) or measurement.mv is not None:
        return False
    return bool(measurement.wires) and (measurement.obs is None or is_fixed(measurement.obs))


def backpropagates(device: Device, tapes: Tapes, asked: ExecutionConfig) -> bool:
    """Return whether the device will simulate these circuits in the caller's framework.

    Args:
        device: The user's device.
        tapes: Circuits of one ``CircuitKind``.
        asked: The QNode's settings.
    """
    kind, method = kind_of(tapes[0]), asked.gradient_method
    if kind is CircuitKind.STATES:
        return True
    if kind in (CircuitKind.ROUNDS, CircuitKind.SAMPLED, CircuitKind.OVERLAPS):
        return False
    if method not in ("best", "backprop"):
        return False
    if kind is CircuitKind.BRANCHING and (
        any(map(reduction_of, tapes)) or not _defers(device, tapes, asked)
    ):
        return False
    return device.supports_derivatives(replace(asked, gradient_method="backprop"), tapes[0])


def with_mcm_method(
    device: Device, tapes: Tapes, asked: ExecutionConfig
) -> tuple[Sequence[QuantumScript], str | None]:
    """Choose how a device makes the circuits' mid-circuit measurements, adding no wire if possible.

    Args:
        device: The user's device.
        tapes: Circuits of one ``CircuitKind``.
        asked: The QNode's settings.

    Returns:
        The circuits and their ``mcm_method``. Where the measurements must be deferred, that is done
        here, on the device's spare wires, and the method is ``None``.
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
    traits = traits_of(device)
    if needs_plain or traits.mcm_method:
        return needs_plain
    return traits.must_defer(any(map(has_conditions, tapes)))
