"""One run of a cut QNode that also gives the variance of its results."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from math import inf
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.execution.runner import Runner
from pl_wirecut.protocols.base import Cost
from pl_wirecut.reconstruction.statistics import RawBits
from pl_wirecut.support.progress import progress_bar

REPEATS = 16


@dataclass(frozen=True)
class Sample:
    """For each measurement, its value and the variance of that value."""

    values: Sequence[np.ndarray]
    variances: Sequence[np.ndarray]
    shots: int
    degrees_of_freedom: float = inf


class Sampler:
    """Runs a tape through a cut QNode's transforms, with any number of shots."""

    def __init__(self, qnode: qml.QNode, runner: Runner, tape: QuantumScript, cost: Cost) -> None:
        self._qnode, self._runner, self._tape, self._cost = qnode, runner, tape, cost

    @property
    def ample_shots(self) -> int:
        """A budget from which a sample's variance can be trusted."""
        return self._cost.ample_shots * (REPEATS if self._cost.is_hosted else 1)

    def sample(self, shots: int | None) -> Sample:
        if shots and self._cost.is_hosted:
            return self._by_repeats(shots)
        tapes, finish = self._qnode.compile_pipeline([self._tape.copy(shots=shots)])
        if shots and tapes:
            return self._by_linearising(tapes, finish)
        values = [np.asarray(v) for v in self._listed(finish(self._run(tapes))[0])]
        return Sample(values, [np.zeros(value.shape) for value in values], 0)

    def _by_linearising(self, tapes: Sequence[QuantumScript], finish: Callable) -> Sample:
        """The delta method: each shot's effect on a result is known from the slopes of all the
        processing that follows, so covariances between terms and fragments come with it."""
        statistics = [tape.measurements[0].statistic for tape in tapes]
        rows = self._run([_keeping_bits(tape) for tape in tapes])
        bits = [
            np.reshape(r, (-1, len(s.labels))).astype(int)
            for r, s in zip(rows, statistics, strict=True)
        ]
        entries = [s.read(b) for s, b in zip(statistics, bits, strict=True)]
        means = tuple(s(b) for s, b in zip(statistics, bits, strict=True))

        def variance(slopes: Sequence[np.ndarray]) -> float:
            parts = zip(statistics, entries, slopes, strict=True)
            return sum(statistic.variance(found, slope) for statistic, found, slope in parts)

        values, variances = [], []
        for i in range(len(self._tape.measurements)):
            pull_back, value = autograd.make_vjp(self._measurement)(means, finish, i)
            spreads = np.zeros(np.shape(value))
            with progress_bar("Error bars", total=spreads.size) as bar:
                for entry in np.ndindex(spreads.shape):
                    direction = np.zeros(spreads.shape)
                    direction[entry] = 1
                    spreads[entry] = variance(pull_back(direction))
                    bar.update()
            values.append(np.asarray(value))
            variances.append(spreads)
        return Sample(values, variances, sum(map(len, bits)))

    def _by_repeats(self, shots: int) -> Sample:
        """Rounds never see a whole table, and so have no slopes. Their repeats show the spread."""
        least = self._cost.least_shots
        repeats = min(REPEATS, shots // least)
        if repeats < 2:
            raise CutError(
                f"An error bar for this protocol takes two runs, so at least {2 * least:,} shots, "
                f"but the QNode has {shots:,}. Raise them."
            )
        tapes, finish = self._qnode.compile_pipeline(
            [self._tape.copy(shots=shots // repeats)] * repeats
        )
        runs = [np.array(c) for c in zip(*map(self._listed, finish(self._run(tapes))), strict=True)]
        variances = [np.asarray(run.var(axis=0, ddof=1) / repeats) for run in runs]
        means = [np.asarray(run.mean(axis=0)) for run in runs]
        return Sample(means, variances, sum(tape.shots.total_shots for tape in tapes), repeats - 1)

    def _run(self, tapes: Sequence[QuantumScript]) -> Sequence[Any]:
        mcm_method = self._qnode.execute_kwargs["mcm_method"]
        return qml.execute(tapes, self._runner, interface=None, mcm_method=mcm_method)

    def _listed(self, result: Any) -> Sequence[Any]:
        return [result] if len(self._tape.measurements) == 1 else result

    def _measurement(self, means: Sequence[Any], finish: Callable, index: int) -> Any:
        return self._listed(finish(tuple(means))[0])[index]


def _keeping_bits(tape: QuantumScript) -> QuantumScript:
    tally = copy(tape.measurements[0])
    tally.statistic = RawBits(tape.shots.total_shots * len(tally.statistic.labels))
    return tape.copy(measurements=[tally])
