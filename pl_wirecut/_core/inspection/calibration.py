"""The part of an error bar that comes from the calibration for readout mitigation.

The Qiskit device calibrates afresh, in the same job, for each ``calibration_group`` that the
circuits name. So runs that an error bar treats as independent do not share a calibration either.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import MultiRoundEstimator, Rounds, runs_in_rounds
from pl_wirecut._core.reconstruction.counts import CountedResult
from pl_wirecut._core.reconstruction.variance_propagation import ValuesWithNoise

T = TypeVar("T")

SHOTS_TO_CALIBRATE = 1000
"""The shots for each fragment that a repeated run should have, as it has its own calibration."""


def in_group(tape: QuantumScript, name: Hashable) -> QuantumScript:
    """Return a copy of a tape whose circuits share the readout calibration called ``name``."""
    reduction = copy(tape.measurements[0])
    if runs_in_rounds(tape):
        reduction.estimator = _InGroup(reduction.estimator, name)
    else:
        reduction.statistic = replace(reduction.statistic, calibration_group=name)
    return QuantumScript(tape.operations, [reduction], tape.shots)


def with_own_calibrations(
    runs: Sequence[Rounds[T]], tapes: Sequence[QuantumScript]
) -> list[Rounds[T]]:
    """Give independent runs their own readout calibrations.

    A tape that runs in rounds (batches chosen from earlier results) gets one for each fragment.
    All the other tapes share one.

    Args:
        runs: The rounds that run each tape.
        tapes: The tapes.
    """

    def name(number: int, circuit: QuantumScript) -> Hashable:
        fragment = circuit.measurements[0].fragment
        return (number, fragment) if runs_in_rounds(tapes[number]) else "plain"

    return [_grouped(rounds, partial(name, i)) for i, rounds in enumerate(runs)]


def shared_variance(results: Sequence[tuple[CountedResult | ValuesWithNoise, np.ndarray]]) -> float:
    """Return the variance that the readout calibration's own shot noise adds to a result.

    It is Σ over the calibrated rates of (Σ over the circuits of slopes · drift)². A drift is the
    change in a circuit's vector when one rate moves by its standard error.

    Args:
        results: For each circuit, its result and the derivatives (slopes) of the final result by
            each entry of it, of shape ``(size,)``.
    """
    effects: dict[int, float] = defaultdict(float)
    for each, slopes in results:
        for key, drift in each.drifts.items() if isinstance(each, CountedResult) else ():
            effects[key] += slopes @ drift
    return sum(effect**2 for effect in effects.values())


@dataclass(frozen=True)
class _InGroup:
    """An estimator that runs in rounds, with all its circuits in one calibration group."""

    estimator: MultiRoundEstimator
    name: Hashable

    @property
    def size(self) -> int:
        return self.estimator.size

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        return _grouped(self.estimator.estimate(tape, shifted), lambda _: self.name)


def _grouped(rounds: Rounds[T], name: Callable[[QuantumScript], Hashable]) -> Rounds[T]:
    try:
        batch = next(rounds)
        while True:
            batch = rounds.send((yield [in_group(tape, name(tape)) for tape in batch]))
    except StopIteration as finished:
        return finished.value
