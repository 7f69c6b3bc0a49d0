"""The ways to differentiate subexperiments: the shift rule, a transform, or the device's own.

Backpropagation is not among them, because the device then runs in the caller's framework. A *row*
is one entry of all the circuits' flattened results, and an *item* is one member of a broadcast
batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pl_wirecut._compat.queuing import device_running
from pl_wirecut._core.devices.preparation import for_device
from pl_wirecut._core.devices.traits import traits_of
from pl_wirecut._core.execution.device_executor import execute
from pl_wirecut._core.execution.executor import Executor, as_numbers, count_rows
from pl_wirecut._core.execution.parameter_shift import Columns, list_shifts
from pl_wirecut._core.operators.tapes import Tapes, Transformed, concatenated
from pl_wirecut._core.subexperiments.broadcasting import split_items


class GradientMethod(ABC):
    """A way to run subexperiments on an executor and to find their derivatives."""

    pulls_back = False
    """Whether ``pull_back`` may return a result."""
    always_pulls_back = False
    """Whether ``pull_back`` takes far less than a Jacobian, so that it is worth repeating."""

    def prepare(self, tapes: Tapes) -> Transformed:
        """Rewrite circuits in gates that this method can differentiate. Angles may be traced."""
        return tapes, tuple

    def run(self, executor: Executor, circuits: Tapes) -> Sequence[Any]:
        """Run circuits that ``prepare`` returned, and return their results."""
        return executor.run(circuits)

    @abstractmethod
    def linearise(
        self, executor: Executor, circuits: Tapes, columns: Columns, width: int, with_values: bool
    ) -> np.ndarray:
        """Compute the values and the Jacobian of the circuits' flattened results.

        Args:
            executor: Runs the circuits.
            circuits: Prepared circuits with NumPy parameters.
            columns: The Jacobian's column for each gate parameter that is differentiated.
            width: The number of those columns.
            with_values: Whether the values are needed. If not, they are 0.

        Returns:
            An array of shape ``(rows, 1 + width)``: each result's value, then its derivatives.
        """

    def pull_back(
        self,
        executor: Executor,
        circuits: Tapes,
        columns: Columns,
        width: int,
        cotangent: np.ndarray,
    ) -> np.ndarray | None:
        """Compute a vector-Jacobian product, if that is cheaper than the whole Jacobian.

        ``cotangent`` has shape ``(rows,)``, and the other arguments are those of ``linearise``.

        Returns:
            The product for each item of a broadcast batch, of shape ``(width, items)``, or
            ``None`` if the caller must use ``linearise``.
        """
        return None


@dataclass(frozen=True)
class ParameterShift(GradientMethod):
    """The parameter-shift rule. With ``pulls_back``, an executor may use its adjoint method."""

    pulls_back: bool = False

    def linearise(
        self, executor: Executor, circuits: Tapes, columns: Columns, width: int, with_values: bool
    ) -> np.ndarray:
        shifts = list_shifts(circuits, columns)
        return executor.run_with_shifts(circuits, shifts, width, with_values)

    def pull_back(
        self,
        executor: Executor,
        circuits: Tapes,
        columns: Columns,
        width: int,
        cotangent: np.ndarray,
    ) -> np.ndarray | None:
        return executor.pull_back(circuits, columns, width, cotangent)


class _ByTrainableParameters(GradientMethod):
    """The base of methods that PennyLane implements.

    They take one item of a broadcast batch at a time, and differentiate the parameters that a tape
    marks as trainable.
    """

    @abstractmethod
    def _differentiate(
        self, executor: Executor, varied: Tapes, wanted: Tapes
    ) -> tuple[Sequence[Any], Sequence[Any]]:
        """Return the Jacobian of each ``varied`` tape, and the result of each ``wanted`` one."""

    def linearise(
        self, executor: Executor, circuits: Tapes, columns: Columns, width: int, with_values: bool
    ) -> np.ndarray:
        items, stack = split_items(circuits)
        counts, rest = [circuit.batch_size or 1 for circuit in circuits], iter(items)
        own_columns = [
            _mark_trainable(circuit, list(islice(rest, count)), columns)
            for circuit, count in zip(circuits, counts, strict=True)
        ]
        varied = [item for item in items if item.trainable_params]
        jacobians, results = self._differentiate(executor, varied, items if with_values else ())
        found, rest = np.zeros((sum(count_rows(circuits)), 1 + width)), iter(jacobians)
        blocks = np.split(found, np.cumsum(count_rows(circuits))[:-1])
        for circuit, count, own, block in zip(circuits, counts, own_columns, blocks, strict=True):
            if own:
                parts = _by_measurement(circuit, list(islice(rest, count)), len(own))
                np.add.at(block[:, 1:].T, own, np.hstack(list(parts)))
        if with_values:
            found[:, 0] = as_numbers(stack(results))
        return found


@dataclass(frozen=True)
class GradientTransform(_ByTrainableParameters):
    """A gradient transform, such as ``finite_diff`` or ``spsa_grad``, with the user's options."""

    transform: Transform
    options: Mapping[str, Any]

    def prepare(self, tapes: Tapes) -> Transformed:
        expand = self.transform.expand_transform
        return qml.transform(expand)(tapes, **self.options) if expand else (tapes, tuple)

    def _differentiate(
        self, executor: Executor, varied: Tapes, wanted: Tapes
    ) -> tuple[Sequence[Any], Sequence[Any]]:
        tapes, combine = self.transform(varied, **self.options)
        results = executor.run([*wanted, *tapes])  # one batch is one job on hardware
        return combine(results[len(wanted) :]), results[: len(wanted)]


@dataclass(frozen=True)
class DeviceDerivatives(_ByTrainableParameters):
    """The device's own gradient method, such as the adjoint one, with the device's settings."""

    device: Device
    config: ExecutionConfig
    pulls_back: bool = False

    def prepare(self, tapes: Tapes) -> Transformed:
        # A broadcast batch is split at run time: split while tracing, it would be slow to compile.
        split = qml.transforms.broadcast_expand.tape_transform
        steps = self.device.preprocess_transforms(self.config)
        pipeline = qml.CompilePipeline([t for t in steps if t.tape_transform is not split])
        fit = partial(for_device, self.device, traits_of(self.device), None)
        plain, finish = concatenated(map(fit, tapes))
        made, restore = pipeline(plain)
        return made, lambda results: finish(restore(results))

    def run(self, executor: Executor, circuits: Tapes) -> Sequence[Any]:
        return execute(self.device, split_items(circuits), self.config) if circuits else ()

    def pull_back(
        self,
        executor: Executor,
        circuits: Tapes,
        columns: Columns,
        width: int,
        cotangent: np.ndarray,
    ) -> np.ndarray | None:
        if any(circuit.batch_size for circuit in circuits):
            return None
        gradient = np.zeros((width, 1))
        weights = np.split(cotangent, np.cumsum(count_rows(circuits)))
        for circuit, own_weights in zip(circuits, weights, strict=False):
            if own := _mark_trainable(circuit, [circuit], columns):
                with device_running(self.device):
                    product = self.device.compute_vjp(circuit, tuple(own_weights), self.config)
                np.add.at(gradient[:, 0], own, as_numbers(product))
        return gradient

    def _differentiate(
        self, executor: Executor, varied: Tapes, wanted: Tapes
    ) -> tuple[Sequence[Any], Sequence[Any]]:
        if not varied:
            return (), self.run(executor, wanted)
        with device_running(self.device):
            if not wanted:
                return self.device.compute_derivatives(tuple(varied), self.config), ()
            found, jacobians = self.device.execute_and_compute_derivatives(
                tuple(varied), self.config
            )
        known = dict(zip(map(id, varied), found, strict=True))
        others = iter(self.run(executor, [tape for tape in wanted if id(tape) not in known]))
        return jacobians, [known[id(t)] if id(t) in known else next(others) for t in wanted]


def _mark_trainable(circuit: QuantumScript, items: Tapes, columns: Columns) -> list[int]:
    """Set ``trainable_params`` on each item of a circuit, and return their Jacobian columns."""
    found = [
        columns.get(id(op), {}).get(i) for op in circuit.operations for i in range(len(op.data))
    ]
    for item in items:
        item.trainable_params = [i for i, column in enumerate(found) if column is not None]
    return [column for column in found if column is not None]


def _by_measurement(
    circuit: QuantumScript, jacobians: Sequence[Any], num_parameters: int
) -> Iterator[np.ndarray]:
    """Yield a block of shape ``(parameters, entries)`` for each measurement, then each item."""
    is_single = len(circuit.measurements) == 1
    for i, measurement in enumerate(circuit.measurements):
        for jacobian in jacobians:
            part = np.reshape(jacobian if is_single else jacobian[i], (num_parameters, -1))
            # Where no gate reaches a sample reduction, PennyLane gives one zero for the vector.
            yield np.broadcast_to(part, (num_parameters, prod(measurement.shape())))
