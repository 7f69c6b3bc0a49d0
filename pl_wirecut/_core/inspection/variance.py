"""Run a cut QNode, and estimate the variance of its results from the same shots."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from math import inf
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig, MCMConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_wirecut._core.devices.traits import traits_of
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.rounds import Rounds, batched_rounds, run_rounds, runs_in_rounds
from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.inspection.calibration import (
    SHOTS_TO_CALIBRATE,
    in_group,
    shared_variance,
    with_own_calibrations,
)
from pl_wirecut._core.inspection.planning import find_cutter, prepare
from pl_wirecut._core.progress import progress_bar
from pl_wirecut._core.protocols.tomography.variance import EstimatesVariance
from pl_wirecut._core.qnode import as_run, cut_with
from pl_wirecut._core.reconstruction.counts import CountedResult, CountStatistic
from pl_wirecut._core.reconstruction.single_shot_variance import centred
from pl_wirecut._core.reconstruction.variance_propagation import ValuesWithNoise

REPEATS = 16


@dataclass(frozen=True)
class ResultsWithVariance:
    """The value of each measurement of a QNode, and the variance of that value."""

    values: Sequence[np.ndarray]
    variances: Sequence[np.ndarray]
    shots: int
    degrees_of_freedom: float = inf


class VarianceEstimator:
    """Runs a cut QNode's tape with any number of shots, and estimates its results' variance.

    Args:
        qnode: The cut QNode, for its transforms and settings.
        runner: Runs the subexperiments.
        tape: The whole circuit, with NumPy parameters.
    """

    def __init__(self, qnode: qml.QNode, runner: Runner, tape: QuantumScript) -> None:
        self._qnode, self._without_rounds = (_for_error_bars(qnode, r) for r in (True, False))
        prepared = prepare(qnode, tape)
        prepared.warn_of_forecast()
        self._runner, self._tape, self._cost = runner, tape, prepared.cost
        self._is_auto = find_cutter(qnode)[1].protocol is None
        self._calibrates = traits_of(runner.device).calibration_share > 0
        self._fragments = sum(len(part.task.partition.fragments) for part in prepared.parts.parts)
        self._spent = 0

    @property
    def ample_shots(self) -> int:
        """The fewest shots from which the estimated variance can be trusted."""
        measurement = (
            self._qnode.compile_pipeline([self._tape])[0] if self._cost.runs_in_rounds else ()
        )
        return self._cost.ample_shots * (1 if all(map(_measured, measurement)) else REPEATS)

    def sample(self, shots: int | None) -> ResultsWithVariance:
        """Run the tape with these shots, and return its results with their variances.

        Some protocols that choose their circuits at run time cannot estimate a variance in one run.
        If ``"auto"`` chose one, a protocol that lists its circuits in advance replaces it where the
        shots allow. Otherwise the shots are split among independent runs.
        """
        tape = self._tape.copy(shots=shots)
        tapes, finish = self._qnode.compile_pipeline([tape])
        if not (shots and tapes):
            values = [np.asarray(v) for v in self._listed(finish(self._run(tapes))[0])]
            return ResultsWithVariance(values, [np.zeros(value.shape) for value in values], 0)
        runs = list(map(_measured, tapes))
        if not all(runs) and self._is_auto:
            with suppress(CutError):  # static circuits may be too many for these shots
                tapes, finish = self._without_rounds.compile_pipeline([tape])
                runs = list(map(_measured, tapes))
        if not all(runs):
            return self._by_repeats(shots)
        measured = list(filter(None, runs))
        return self._by_linearising(
            with_own_calibrations(measured, tapes) if self._calibrates else measured, finish
        )

    def _by_linearising(
        self, runs: Sequence[Rounds[CountedResult | ValuesWithNoise]], finish: Callable
    ) -> ResultsWithVariance:
        """Estimate variances by the delta method.

        A shot's effect on a result follows from the derivatives of all the post-processing. So the
        covariances between terms and between fragments are included.
        """
        self._spent = 0
        found = run_rounds(batched_rounds(runs), self._count)
        means = np.concatenate([each.means for each in found])
        spans = list(pairwise(accumulate((len(each.means) for each in found), initial=0)))

        def variance(slopes: np.ndarray) -> float:
            pairs = [(each, slopes[a:b]) for each, (a, b) in zip(found, spans, strict=True)]
            return sum(each.variance(own) for each, own in pairs) + shared_variance(pairs)

        def result(vector: Any, index: int) -> Any:
            return self._listed(finish(tuple(vector[a:b] for a, b in spans))[0])[index]

        values, variances = [], []
        for i in range(len(self._tape.measurements)):
            pull_back, value = autograd.make_vjp(result)(means, i)
            own_variances = np.zeros(np.shape(value))
            with progress_bar("Error bars", total=own_variances.size) as bar:
                for entry in np.ndindex(own_variances.shape):
                    direction = np.zeros(own_variances.shape)
                    direction[entry] = 1
                    own_variances[entry] = variance(pull_back(direction))
                    bar.update()
            values.append(np.asarray(value))
            variances.append(own_variances)
        freedom = min(
            (each.freedom for each in found if isinstance(each, ValuesWithNoise)), default=inf
        )
        return ResultsWithVariance(values, variances, self._spent, freedom)

    def _by_repeats(self, shots: int) -> ResultsWithVariance:
        """Estimate variances from how the results vary over independent runs that share ``shots``.

        This is for a protocol that chooses its circuits at run time, and cannot estimate its own
        variance in one run.
        """
        least = self._cost.least_shots
        repeats = min(REPEATS, shots // least)
        if repeats < 2:
            raise CutError(
                f"An error bar for this protocol takes two runs, so at least {2 * least:,} shots, "
                f"but the QNode has {shots:,}. Raise them."
            )
        if self._calibrates:
            repeats = max(2, min(repeats, shots // (SHOTS_TO_CALIBRATE * self._fragments)))
        tapes, finish = self._qnode.compile_pipeline(
            [self._tape.copy(shots=shots // repeats)] * repeats
        )
        if self._calibrates:
            tapes = [in_group(tape, i * repeats // len(tapes)) for i, tape in enumerate(tapes)]
        runs = [np.array(c) for c in zip(*map(self._listed, finish(self._run(tapes))), strict=True)]
        variances = [np.asarray(run.var(axis=0, ddof=1) / repeats) for run in runs]
        means = [np.asarray(run.mean(axis=0)) for run in runs]
        return ResultsWithVariance(
            means, variances, sum(tape.shots.total_shots for tape in tapes), repeats - 1
        )

    def _count(self, tapes: Sequence[QuantumScript]) -> list[CountedResult]:
        counting = [_keeping_counts(tape) for tape in tapes]
        pairs = zip(counting, self._run(counting), strict=True)
        found = [tape.measurements[0].statistic.read(result) for tape, result in pairs]
        taken = (tape.shots.total_shots for tape in tapes)  # of which some go to the calibration
        self._spent += sum(taken if self._calibrates else (counted.shots for counted in found))
        return centred(found, [id(tape.measurements[0].statistic) for tape in tapes])

    def _run(self, tapes: Sequence[QuantumScript]) -> Sequence[Any]:
        # Not through qml.execute, which copies the gates that the circuits share.
        mcm = MCMConfig(mcm_method=self._qnode.execute_kwargs["mcm_method"])
        return self._runner.execute(tapes, ExecutionConfig(mcm_config=mcm))

    def _listed(self, result: Any) -> Sequence[Any]:
        return [result] if len(self._tape.measurements) == 1 else result


def _for_error_bars(qnode: qml.QNode, rounds: bool) -> qml.QNode:
    """Return ``as_run(qnode, rounds)``, with ``for_error_bars`` on unless transforms follow."""
    plain = as_run(qnode, rounds)
    cutter, outer = plain.compile_pipeline.pop().args
    # A run may have only some of the shots, and the error bar itself tells of the noise.
    cutter = replace(cutter, options=replace(cutter.options, for_error_bars=not outer), warned=None)
    plain.compile_pipeline.append(BoundTransform(cut_with, (cutter, outer)))
    return plain


def _measured(tape: QuantumScript) -> Rounds[CountedResult | ValuesWithNoise] | None:
    """Return a generator of the batches of circuits that give a tape's result and its variance.

    It is ``None`` if the tape's protocol cannot estimate its variance in one run.
    """
    if not runs_in_rounds(tape):
        return _once(tape)
    measurement = tape.measurements[0]
    has_variance = isinstance(measurement.estimator, EstimatesVariance) and not measurement.outer
    return measurement.estimator.estimate_with_noise(tape) if has_variance else None


def _once(tape: QuantumScript) -> Rounds[CountedResult]:
    return (yield [tape])[0]


def _keeping_counts(tape: QuantumScript) -> QuantumScript:
    reduction = copy(tape.measurements[0])
    reduction.statistic = CountStatistic(reduction.statistic, tape.shots.total_shots)
    return QuantumScript(tape.operations, [reduction], tape.shots)  # tape.copy would copy each gate
