"""The interface of whatever runs subexperiments."""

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
    """Runs subexperiments whose parameters are NumPy's. They may be broadcast.

    A *row* is one number of their results, in the order [circuit, measurement, item, number].
    """

    @abstractmethod
    def run(self, circuits: Tapes) -> Sequence[Any]:
        """Each circuit's result, shaped as a PennyLane device would return it."""

    @abstractmethod
    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        """Results and their derivatives, from one batch.

        Returns:
            An array [row, 1 + column]: each row's value, and then its Jacobian. Unless
            ``with_values``, the circuits themselves are not run, and their values are 0.
        """

    def pull_back(
        self, circuits: Tapes, columns: Columns, num_columns: int, cotangent: np.ndarray
    ) -> np.ndarray | None:
        """``cotangent[row] @ jacobian`` as [column, item], if it has a way that needs no shifts."""
        return None


def collect(
    circuits: Tapes,
    shifts: Sequence[Shift],
    num_columns: int,
    with_values: bool,
    results: Iterable[np.ndarray],
    shape: tuple[int, ...] = (),
) -> np.ndarray:
    """Apply the shift rule, for an array [row, *shape, 1 + column].

    ``results`` has an array [row, *shape] for each circuit if ``with_values``, and then one for
    each shift.
    """
    starts = list(accumulate(count_rows(circuits), initial=0))
    terms = [(number, 0, 1.0) for number in range(len(circuits) * with_values)]
    terms += [(shift.circuit, 1 + shift.column, shift.weight) for shift in shifts]
    found = np.zeros((starts[-1], *shape, 1 + num_columns))
    for (number, place, weight), result in zip(terms, results, strict=True):
        found[starts[number] : starts[number + 1], ..., place] += weight * result
    return found


def count_rows(circuits: Tapes) -> list[int]:
    """How many numbers each circuit's result has."""
    return [
        (items or 1) * sum(prod(m.shape()) for m in circuit.measurements)
        for circuit, items in zip(circuits, batch_sizes(circuits), strict=True)
    ]


def as_numbers(result: Any) -> np.ndarray:
    """The numbers of a result, or of several, in a row."""
    if isinstance(result, tuple | list):
        return np.concatenate([as_numbers(part) for part in result])
    return np.ravel(result)
