"""``estimate``: the results of a cut QNode with their standard errors."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, SampleMP
from pennylane.tape import QuantumScript
from scipy import stats

from pl_wirecut._compat.jax_keys import key_of, seeded_from
from pl_wirecut._compat.queuing import queue_lock
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.inspection.planning import find_cutter, is_traced
from pl_wirecut._core.inspection.variance import ResultsWithVariance, VarianceEstimator
from pl_wirecut._core.progress import progress_bar
from pl_wirecut._core.subexperiments.numpy_parameters import with_numbers

LEAST_PILOT = 2000
MARGIN = 1.1
"""A standard error is itself an estimate, so aim a little past the shots that it predicts."""


@dataclass(frozen=True)
class Estimate:
    """A result and its statistical error. :func:`estimate` makes one.

    Attributes:
        value: The result, shaped as the QNode would return it.
        stderr: Its standard error, of the same shape. It leaves out any bias from a noisy device.
        shots: The shots that were spent, on all the measurements together. If the error comes from
            repeated runs, it is their budget, of which a Qiskit backend may leave up to 5% unspent.
        degrees_of_freedom: Of the standard error, for Student's t in :meth:`interval`.
    """

    value: Any
    stderr: Any
    shots: int
    degrees_of_freedom: float = inf

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the bounds of a confidence interval, at the confidence ``level``."""
        if not 0 < level < 1:
            raise CutError(f"level={level} must lie between 0 and 1, as 0.95 does.")
        reach = stats.t.ppf((1 + level) / 2, self.degrees_of_freedom) * self.stderr
        return self.value - reach, self.value + reach

    def __repr__(self) -> str:
        value, stderr = (
            np.array2string(np.asarray(x), precision=6, separator=", ")
            for x in (self.value, self.stderr)
        )
        return f"Estimate(value={value}, stderr={stderr}, shots={self.shots})"

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        digits = max(0, 1 - int(np.floor(np.log10(self.stderr)))) if self.stderr else 8
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f} ({self.shots:,} shots)"


def estimate(cut_qnode: qml.QNode, precision: float | None = None) -> Callable[..., Any]:
    """Return a function that takes the QNode's arguments and returns an :class:`Estimate`.

    For several measurements it returns a tuple of them. One measurement gives a bare estimate,
    even if the circuit returns it in a tuple or list of one. A shot vector adds an outer tuple.
    The function is not differentiable.

    Args:
        cut_qnode: A QNode under :func:`cut_circuit`.
        precision: Spend the shots in batches, and stop once every standard error is this small.
            The QNode's shots are never exceeded; if they run out first, there is a warning.

    >>> result = wc.estimate(qml.set_shots(circuit, 100_000), precision=0.02)(0.3)
    >>> bool(result.stderr <= 0.02 and result.shots < 100_000)
    True
    """
    find_cutter(cut_qnode)
    if precision is not None and not precision > 0:
        raise CutError(f"precision={precision} must be a positive standard error, or None.")

    def estimator(*args: Any, **kwargs: Any) -> Any:
        with queue_lock():
            tape = _with_numbers(cut_qnode.construct(args, kwargs))
            device = cut_qnode.device.device
            runner = Runner(seeded_from(device, key_of(device)), cut_qnode.device.fast_simulation)
            found = [
                _estimates(cut_qnode, runner, tape.copy(shots=shots), precision)
                for shots in tape.shots or [None]
            ]
            return tuple(found) if tape.shots.has_partitioned_shots else found[0]

    return estimator


def _with_numbers(tape: QuantumScript) -> QuantumScript:
    if is_traced(tape):
        raise CutError("wc.estimate reads every shot, so call it outside jax.jit and jax.vmap.")
    return with_numbers(tape)


def _estimates(
    qnode: qml.QNode, runner: Runner, tape: QuantumScript, precision: float | None
) -> Estimate | tuple[Estimate, ...]:
    has_function = find_cutter(qnode)[1].function is not None
    for m in tape.measurements:
        if isinstance(m, CountsMP) or (isinstance(m, SampleMP) and (m.obs or not has_function)):
            raise CutError("Samples and counts have no error bar. Estimate qml.probs instead.")
    sampler = VarianceEstimator(qnode, runner, tape)
    budget = tape.shots.total_shots
    if precision is None or budget is None:
        sample = sampler.sample(budget)
    else:
        sample = _to_precision(sampler, budget, precision)
    found = tuple(
        Estimate(value[()], np.sqrt(variance)[()], sample.shots, sample.degrees_of_freedom)
        for value, variance in zip(sample.values, sample.variances, strict=True)
    )
    return found[0] if len(found) == 1 else found


def _to_precision(sampler: VarianceEstimator, budget: int, precision: float) -> ResultsWithVariance:
    smallest = max(sampler.ample_shots, LEAST_PILOT)
    samples: list[ResultsWithVariance] = []
    spent, wanted = 0, smallest
    with progress_bar("Estimating", total=budget, unit="shot") as bar:
        while spent < budget:
            # A remainder too small for a run of its own joins this one.
            shots = wanted if budget - spent - wanted >= smallest else budget - spent
            samples.append(sampler.sample(shots))
            spent += shots
            bar.update(shots)
            total = _merged(samples)
            stderr = max(float(np.sqrt(variance.max())) for variance in total.variances)
            if stderr <= precision:
                return total
            shortfall = stderr / precision
            needed = MARGIN * spent * shortfall * shortfall
            wanted = max(smallest, ceil(min(needed - spent, 20 * spent)))
    warnings.warn(
        f"The QNode's {budget:,} shots ran out at a standard error of {stderr:.2g}. A precision of "
        f"{precision:g} needs about {needed:.2g}.",
        stacklevel=4,
    )
    return total


def _merged(samples: Sequence[ResultsWithVariance]) -> ResultsWithVariance:
    shots = sum(sample.shots for sample in samples)
    shares = np.array([sample.shots / shots if shots else 1 for sample in samples])
    values = zip(*(sample.values for sample in samples), strict=True)
    variances = zip(*(sample.variances for sample in samples), strict=True)
    freedoms = np.array([sample.degrees_of_freedom for sample in samples])
    return ResultsWithVariance(
        [np.tensordot(shares, column, 1) for column in values],
        [np.tensordot(shares**2, column, 1) for column in variances],
        shots,
        1 / inverse if (inverse := (shares**2 / freedoms).sum()) else inf,  # Welch–Satterthwaite
    )
