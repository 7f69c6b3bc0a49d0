"""Warn when shot noise swamps a result: by the forecast, and by the call's own samples."""

import warnings
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from pl_wirecut._core.arrays import Array, value_of
from pl_wirecut._core.measurements.results import ResultBuilder
from pl_wirecut._core.protocols.base import Job
from pl_wirecut._core.protocols.forecast import TYPICAL, WORST_CASE
from pl_wirecut._core.protocols.monitoring import can_monitor, monitored
from pl_wirecut._core.protocols.part import Part
from pl_wirecut._core.protocols.parts import Parts

# Each of these is a fraction of the result's range.
FORECAST_LIMIT = 1 / 2
"""A forecast of this standard error warns before any shot is spent."""
MEASURED_LIMIT = 1 / 7
"""A measured standard error warns sooner, so that being off by half the range takes 3.5 of them."""
FAR_OUTSIDE = 1 / 4
"""A value warns if it lies this far outside the range."""
USEFUL_ERROR = 1 / 20
"""A warning gives the shots for this standard error."""

RANDOM_BITS = TYPICAL._replace(outcome=0.5)
"""An unlikely outcome has a small error, so a projector warns ahead only if even that is large."""


class NoiseCheck:
    """The checks of one tape's noise. They warn at most once for each number of shots.

    Args:
        result_builder: Knows the range of each of the tape's results.
        parts: The tape's plan.
        warned: The numbers of shots at which the QNode has warned. It is updated. With
            ``None``, nothing is checked.
    """

    def __init__(
        self, result_builder: ResultBuilder, parts: Parts, warned: set[int] | None
    ) -> None:
        self._builder, self._parts, self._shots = result_builder, parts, parts.whole.shots or 0
        self._warned = {self._shots} if warned is None else warned
        self._reports: dict[Part, Array] = {}
        self._is_at_risk = (
            self._is_due and self._errors(self._parts.variances(WORST_CASE)).max() > MEASURED_LIMIT
        )

    @property
    def _is_due(self) -> bool:
        return bool(self._shots) and not (self._parts.shortfall or self._shots in self._warned)

    def before_running(self) -> None:
        """Warn if the forecast of the standard error is past ``FORECAST_LIMIT``."""
        if (
            self._is_at_risk
            and self._errors(self._parts.variances(RANDOM_BITS)).max() > FORECAST_LIMIT
        ):
            self._warn(
                "this plan's standard error may be about",
                self._errors(self._parts.variances(TYPICAL)),
            )

    def watch(self, part: Part, job: Job) -> Job:
        """Have a part's job measure its variance, unless even the worst case is harmless."""
        if self._is_at_risk and self._is_due and can_monitor(part.task, part.protocol, part.cost):
            return monitored(part.task, part.cost, job, partial(self._reports.__setitem__, part))
        return job

    def after_running(self, results: Sequence[Array]) -> None:
        """Warn if the samples show too much noise. Under a trace, that waits until it runs.

        Args:
            results: The result of each of the tape's measurements.
        """
        parts, variances = list(self._reports), list(self._reports.values())
        self._reports.clear()
        if not (self._is_due and self._parts.has_cuts):
            return
        pairs = zip(results, self._builder.ranges, strict=True)
        outside = [_outside(result, own.bounds) for result, own in pairs]
        check = partial(
            self._check, parts, self._parts.variances(TYPICAL) if self._is_at_risk else None
        )
        if any(isinstance(array, jax.core.Tracer) for array in (*outside, *variances)):
            found = jax.lax.stop_gradient([jnp.stack(outside), *variances])
            jax.debug.callback(check, *map(_most_in_batch, found))
        else:
            check(np.array(outside), *map(value_of, variances))

    def _check(
        self, parts: Sequence[Part], forecast: np.ndarray | None, outside: Array, *reports: Array
    ) -> None:
        """Warn by how far the results lie outside their ranges, and by their variances.

        ``reports`` has the measured variances of ``parts``. The other parts have their forecast.
        """
        if forecast is not None:
            variances = forecast.copy()
            for part, report in zip(parts, map(np.asarray, reports), strict=True):
                variances[list(part.observables)] = report.reshape(len(report), -1).max(axis=1)
            if (errors := self._errors(variances)).max() > MEASURED_LIMIT:
                self._warn("the standard error is about", errors)
        if (errors := np.asarray(outside) / self._widths).max() > FAR_OUTSIDE:
            self._warn("a value lies outside its range, with an error of at least", errors)

    def _errors(self, variances: np.ndarray) -> np.ndarray:
        """Turn the observables' variances into each result's error, as a fraction of its range."""
        squares = [own.slopes**2 @ variances[own.observables] for own in self._builder.ranges]
        return np.sqrt(squares) / self._widths

    @property
    def _widths(self) -> np.ndarray:
        return np.array([own.width or np.inf for own in self._builder.ranges])

    def _warn(self, finding: str, errors: np.ndarray) -> None:
        if not self._is_due:
            return
        self._warned.add(self._shots)
        error, width = errors.max(), self._widths[errors.argmax()]
        needed = self._shots * (error / USEFUL_ERROR) ** 2
        warnings.warn(
            f"With {self._shots:,} shots {finding} {error * width:.2g}, which swamps a result "
            f"whose range is {width:.3g} wide. An error of {USEFUL_ERROR * width:.2g} needs about "
            f"{needed:.1e} shots, or fewer. Raise them, or allow more wires.",
            stacklevel=2,
        )


def _outside(result: Array, bounds: tuple[float, float] | None) -> Array:
    """Return how far the entries of a result reach past its bounds. It is traced if they are."""
    if bounds is None:
        return 0.0
    known = value_of(result)
    distances = abs((result if known is None else known) - sum(bounds) / 2)
    return distances.max() - (bounds[1] - bounds[0]) / 2


@jax.custom_batching.custom_vmap
def _most_in_batch(array: Array) -> Array:
    """Return an array, or its maximum over any ``jax.vmap``, so that one callback serves all."""
    return array


@_most_in_batch.def_vmap
def _most_along_batch(_: int, is_batched: Sequence[bool], array: Array) -> tuple[Array, bool]:
    return _most_in_batch(array.max(axis=0) if is_batched[0] else array), False
