"""Evaluate a batch of circuits and its derivatives at NumPy parameters, for any framework.

A *row* is one entry of the batch's flattened results.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pl_wirecut._compat.queuing import unrecorded
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.bridges.batch import (
    ParameterisedBatch,
    ParameterNumbers,
    Varied,
    columns_of,
)
from pl_wirecut._core.execution.executor import Executor, as_numbers, collect, count_rows
from pl_wirecut._core.execution.gradient_methods import GradientMethod
from pl_wirecut._core.execution.parameter_shift import list_shifts, shifted_circuits
from pl_wirecut._core.operators.tapes import Tapes

MOST_JACOBIAN_ENTRIES = 2**26


@dataclass(frozen=True)
class Evaluator:
    """Runs batches of circuits, and differentiates them to any order.

    Attributes:
        method: Finds first derivatives. Higher ones apply the shift rule to those.
        executor_for: Returns the executor, given the device's JAX key or ``None``.
        max_order: The highest derivative allowed: the QNode's ``max_diff``, or 0 with
            ``diff_method=None``.
        first_order_gate: The name of a gate that has only its first derivatives, if there is one.
    """

    method: GradientMethod
    executor_for: Callable[[Any], Executor]
    max_order: int
    first_order_gate: str = ""

    def check_order(self, order: int) -> None:
        """Raise a ``CutError`` if the QNode does not allow a derivative of this order."""
        if order and not self.max_order:
            raise CutError("This QNode has diff_method=None. Choose one to take its gradient.")
        if order > 1 and self.first_order_gate:
            raise CutError(
                f"{self.first_order_gate} has a second derivative only under backpropagation. "
                "Write it with rotations."
            )
        if order > self.max_order:
            name = "second derivative" if order == 2 else f"derivative of order {order}"
            raise CutError(f"A {name} without backpropagation needs max_diff={order} on the QNode.")

    def derivatives(
        self,
        batch: ParameterisedBatch,
        points: Sequence[Sequence[np.ndarray]],
        key: Any,
        orders: Sequence[Varied],
        with_values: bool = True,
    ) -> np.ndarray:
        """Compute the results and their derivatives at several points, in one batch of circuits.

        Args:
            batch: The circuits.
            points: Each has a value for every one of the batch's parameters.
            key: The device's JAX key, or ``None``.
            orders: For each order of derivative, the parameters that are differentiated.
            with_values: Whether the lower orders are needed too. If not, they are 0.

        Returns:
            An array of shape ``(points * rows, 1 + len(orders[0]), 1 + len(orders[1]), ...)``.
            Along an order's axis, entry 0 is not differentiated, and entry 1 + i is the derivative
            by that order's i-th parameter.
        """
        with unrecorded():
            circuits, numbers = batch.bind(points)
            return self._derivatives(self.executor_for(key), circuits, numbers, orders, with_values)

    def _derivatives(
        self,
        executor: Executor,
        circuits: Tapes,
        numbers: ParameterNumbers,
        orders: Sequence[Varied],
        with_values: bool,
    ) -> np.ndarray:
        if not orders:
            return as_numbers(self.method.run(executor, circuits))
        *lower, varied = orders
        columns = columns_of(numbers, varied)
        if not lower:
            return self.method.linearise(executor, circuits, columns, len(varied), with_values)
        # A derivative depends on an angle as the value does, so the same shift rule holds for it.
        shifts = list_shifts(circuits, columns)
        every = [*(circuits if with_values else ()), *shifted_circuits(circuits, shifts)]
        numbers = numbers | {
            id(s.gate): numbers[id(circuits[s.circuit].operations[s.position])] for s in shifts
        }
        blocks, shape = [], tuple(1 + len(each) for each in lower)
        if every:
            found = self._derivatives(executor, every, numbers, lower, with_values)
            blocks = np.split(found, np.cumsum(count_rows(every))[:-1])
        return collect(circuits, shifts, len(varied), with_values, blocks, shape)


class BatchAtPoint:
    """A batch at one value of its parameters, for a backward pass.

    As in PennyLane, a derivative is run only when it is asked for, and then only once.
    """

    def __init__(
        self,
        batch: ParameterisedBatch,
        evaluator: Evaluator,
        values: Sequence[np.ndarray],
        key: Any,
    ) -> None:
        self.batch, self.evaluator, self._values, self._key = batch, evaluator, values, key
        self._known: dict[tuple[Varied, ...], np.ndarray] = {}
        self._pulls = 0

    def derivatives(self, orders: tuple[Varied, ...]) -> np.ndarray:
        """Return the derivatives of order ``len(orders)``, or the results if that is 0. Cached.

        ``orders`` and the shape, ``(rows, 1 + len(orders[0]), ...)``, are as in
        ``Evaluator.derivatives``. Entries for lower orders are 0.
        """
        if orders not in self._known:
            self.evaluator.check_order(len(orders))
            self.batch.check(orders[-1] if orders else ())
            point = (self.batch, [self._values], self._key)
            self._known[orders] = self.evaluator.derivatives(*point, orders, with_values=False)
        return self._known[orders].copy()

    def pull_back(self, cotangent: np.ndarray, varied: Varied) -> list[np.ndarray]:
        """Return the gradient of ``cotangent @ results`` for each varied parameter.

        ``cotangent`` and the flattened results have shape ``(rows,)``.
        """
        return self.batch.gradients(self.pull_back_by_item(cotangent, varied), varied)

    def pull_back_by_item(self, cotangent: np.ndarray, varied: Varied) -> np.ndarray:
        """Return each item's contribution to ``pull_back``, shape ``(varied, items)``."""
        self.evaluator.check_order(1)
        # Further cotangents mean that a whole Jacobian is wanted, which is cheaper in one batch.
        most = 1.0
        if self.evaluator.method.always_pulls_back:  # until they have cost as much as its shifts
            fits = len(cotangent) * len(varied) <= MOST_JACOBIAN_ENTRIES
            most = max(most, len(varied) / 2) if fits else np.inf
        self._pulls += 1
        if self._pulls <= most and (by_item := self._directly(cotangent, varied)) is not None:
            return by_item
        if (varied,) not in self._known:
            self.derivatives((varied,))
        items, jacobian = self.batch.items(), self._known[varied,][:, 1:]
        return np.array([np.bincount(items, cotangent * column) for column in jacobian.T])

    def _directly(self, cotangent: np.ndarray, varied: Varied) -> np.ndarray | None:
        if not self.evaluator.method.pulls_back:
            return None
        self.batch.check(varied)
        with unrecorded():
            circuits, numbers = self.batch.bind([self._values])
            problem = (circuits, columns_of(numbers, varied), len(varied), cotangent)
            return self.evaluator.method.pull_back(self.evaluator.executor_for(self._key), *problem)
