"""The ``Executor`` interface, through which gradient methods run subexperiments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np

from pl_wirecut._core.execution.parameter_shift import Columns, Shift
from pl_wirecut._core.operators.tapes import Tapes
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes


class Executor(ABC):
    """Runs subexperiments whose parameters are NumPy arrays, and evaluates their derivatives.

    The subexperiments may be broadcast. Where their results are flattened into one axis, its
    entries are called *rows*. They are ordered by circuit, then measurement, then item of the
    broadcast batch, then entry of the measurement.
    """

    @abstractmethod
    def run(self, circuits: Tapes) -> Sequence[Any]:
        """Run circuits, and return each one's result as a PennyLane device would."""

    @abstractmethod
    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        """Run circuits and their shifted copies as one batch, and apply the parameter-shift rule.

        Args:
            circuits: The subexperiments.
            shifts: Their shifted copies, from ``list_shifts``.
            num_columns: The number of parameters that are differentiated.
            with_values: Whether to run the unshifted circuits. If not, their values are 0.

        Returns:
            An array of shape ``(rows, 1 + num_columns)``: each row's value, then its derivatives.
        """

    def pull_back(
        self, circuits: Tapes, columns: Columns, num_columns: int, cotangent: np.ndarray
    ) -> np.ndarray | None:
        """Compute a vector-Jacobian product without shifted circuits, if this executor can.

        Args:
            circuits: The subexperiments.
            columns: The Jacobian's column for each gate parameter that is differentiated.
            num_columns: The number of those columns.
            cotangent: The weight of each row of the results, of shape ``(rows,)``.

        Returns:
            The product for each item of a broadcast batch, of shape ``(num_columns, items)``, or
            ``None`` if this executor cannot compute it.
        """
        return None


def collect(
    circuits: Tapes,
    shifts: Sequence[Shift],
    num_columns: int,
    with_values: bool,
    results: Iterable[np.ndarray],
    shape: tuple[int, ...] = (),
) -> np.ndarray:
    """Sum the results of shifted circuits into values and a Jacobian, by the shift rule.

    Args:
        circuits: The unshifted circuits.
        shifts: Their shifted copies.
        num_columns: The number of parameters that are differentiated.
        with_values: Whether ``results`` starts with those of the unshifted circuits.
        results: An array of shape ``(circuit's rows, *shape)`` for each circuit that was run.
        shape: Further axes of each result, such as those of lower derivatives.

    Returns:
        An array of shape ``(rows, *shape, 1 + num_columns)``, with the values first.
    """
    starts = list(accumulate(count_rows(circuits), initial=0))
    terms = [(number, 0, 1.0) for number in range(len(circuits) * with_values)]
    terms += [(shift.circuit, 1 + shift.column, shift.weight) for shift in shifts]
    found = np.zeros((starts[-1], *shape, 1 + num_columns))
    for (number, place, weight), result in zip(terms, results, strict=True):
        found[starts[number] : starts[number + 1], ..., place] += weight * result
    return found


def count_rows(circuits: Tapes) -> list[int]:
    """Return the length of each circuit's flattened result."""
    return [
        (items or 1) * sum(prod(m.shape()) for m in circuit.measurements)
        for circuit, items in zip(circuits, batch_sizes(circuits), strict=True)
    ]


def as_numbers(result: Any) -> np.ndarray:
    """Flatten a result, or nested tuples of results, into one NumPy vector."""
    if isinstance(result, tuple | list):
        return np.concatenate([as_numbers(part) for part in result])
    return np.ravel(result)
