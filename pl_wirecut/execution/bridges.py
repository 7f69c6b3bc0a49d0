"""A batch of circuits as one function for Autograd or for Torch.

PennyLane's own bridges convert every gate of every circuit, which undoes what the circuits share.
As in those, the derivatives are run only when a gradient is asked for, and then only once.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.devices import Device

from pl_wirecut.errors import CutError
from pl_wirecut.execution.batch import Batch, Tapes, as_numbers
from pl_wirecut.execution.derivatives import Method, refuse_second_derivative
from pl_wirecut.support.arrays import Array, is_constant


def run_eagerly(
    tapes: Tapes, method: Method, device: Device, has_gradient: bool = True
) -> Sequence[Any]:
    """The circuits' results, in the framework of their parameters."""
    tapes, restore = method.prepare(tapes)
    batch = Batch(tapes, lambda p: qml.math.get_interface(p) != "numpy")
    interface = qml.math.get_interface(0.0, *batch.parameters)
    if has_gradient and interface == "torch":
        batch = Batch(tapes, lambda p: qml.math.get_interface(p) == "torch")
        return restore(_run_in_torch(batch, method, device))
    if has_gradient and interface == "autograd":
        return restore(_run_in_autograd(batch, method, device))
    values = [np.asarray(p) for p in qml.math.unwrap(batch.parameters)]
    return restore(method.run(device, batch.bind([values])[0] if values else tapes))


class Point:
    """A batch at some values of its parameters."""

    def __init__(
        self, batch: Batch, method: Method, device: Device, values: Sequence[np.ndarray]
    ) -> None:
        self._batch, self._method, self._device, self._values = batch, method, device, values
        self._jacobians: dict[tuple[int, ...], np.ndarray] = {}
        self._was_pulled = False

    def results(self) -> np.ndarray:
        return as_numbers(self._method.run(self._device, self._batch.bind([self._values])[0]))

    def pull_back(self, cotangent: np.ndarray, moving: tuple[int, ...]) -> list[np.ndarray]:
        method, is_first, self._was_pulled = self._method, not self._was_pulled, True
        if moving not in self._jacobians:
            self._batch.check(moving)
            problem = (self._device, *self._batch.bind([self._values], moving), len(moving))
            # A second cotangent heralds a whole Jacobian, which is cheaper in one go.
            found = method.pull_back(*problem, cotangent) if method.pull_back and is_first else None
            if found is not None:
                return self._batch.gradients(found, moving)
            self._jacobians[moving] = method.linearise(*problem, False)[1]
        items = self._batch.items()
        rows = [np.bincount(items, cotangent * column) for column in self._jacobians[moving].T]
        return self._batch.gradients(rows, moving)


def _run_in_autograd(batch: Batch, method: Method, device: Device) -> tuple:
    """The circuits' results, which Autograd can differentiate once."""
    values = [np.array(autograd.tracer.getval(p)) for p in batch.parameters]
    vector = _results(Point(batch, method, device, values), *batch.parameters)
    return batch.shaped(batch.pieces(vector))


@autograd.extend.primitive
def _results(point: Point, *parameters: Array) -> np.ndarray:
    return point.results()


def _vjp(places: Sequence[int], _: Any, arguments: tuple, __: Any) -> Callable:
    def pull_back(cotangent: np.ndarray) -> list[np.ndarray]:
        if any(map(autograd.tracer.isbox, (cotangent, *arguments))):
            refuse_second_derivative()
        return arguments[0].pull_back(np.asarray(cotangent), tuple(i - 1 for i in places))

    return pull_back


autograd.extend.defvjp_argnums(_results, _vjp)


def check_torch(parameters: Iterable[Array]) -> None:
    """Refuse tensors that carry a tangent, a batch or a trace, which NumPy would lose."""
    if not all(is_constant(p) or p.requires_grad for p in parameters):
        raise CutError(
            "Torch's forward mode, vmap and tracing work only with backpropagation: on "
            "default.qubit or default.mixed, without shots, and without mid-circuit measurements "
            "unless diff_method='backprop'. Otherwise use .backward()."
        )


def _run_in_torch(batch: Batch, method: Method, device: Device) -> tuple:
    """The circuits' results, which Torch can differentiate once."""
    check_torch(batch.parameters)
    values = [np.array(p.numpy(force=True)) for p in batch.parameters]
    vector = _torch_function().apply(Point(batch, method, device, values), *batch.parameters)
    return batch.shaped(vector.split(batch.sizes))


@cache
def _torch_function() -> Any:
    import torch

    class Results(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, point: Point, *parameters: Array) -> Array:
            context.point, context.parameters = point, parameters
            return torch.as_tensor(point.results(), device=parameters[0].device)

        @staticmethod
        def backward(context: Any, cotangent: Array) -> tuple:
            moving = tuple(i for i, needs in enumerate(context.needs_input_grad[1:]) if needs)
            found = context.point.pull_back(cotangent.numpy(force=True), moving)
            gradients: list[Any] = [None] * len(context.parameters)
            for i, gradient in zip(moving, found, strict=True):
                parameter = context.parameters[i]
                gradients[i] = Final.apply(parameter.new_tensor(gradient), parameter, cotangent)
            return None, *gradients

    class Final(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, gradient: Array, *sources: Array) -> Array:
            return gradient

        @staticmethod
        def backward(context: Any, cotangent: Array) -> Any:
            refuse_second_derivative()

    return Results
