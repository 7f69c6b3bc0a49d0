"""Results and Jacobians of a batch of NumPy circuits, by the QNode's ``diff_method``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import prod
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pl_wirecut.errors import CutError
from pl_wirecut.execution.batch import Columns, Tapes, as_numbers

GRADIENT_TRANSFORMS = {
    "best": qml.gradients.param_shift,
    "parameter-shift": qml.gradients.param_shift,
    "finite-diff": qml.gradients.finite_diff,
    "spsa": qml.gradients.spsa_grad,
}


Run = Callable[[Device, Tapes], Sequence[Any]]
Differentiate = Callable[[Device, Tapes, Tapes], tuple[Sequence[Any], Sequence[Any]]]
"""From circuits to differentiate and others to run, the former's Jacobians and the results."""


@dataclass(frozen=True)
class Method:
    """How to run and differentiate circuits.

    Attributes:
        prepare: Expands gates until they can be differentiated. It runs on traced circuits.
        run: Gives the results on a device.
        linearise: Gives the results, if its last argument is true, and the Jacobian of a
            ``Batch`` with so many columns.
        pull_back: If there is one, gives ``cotangent @ jacobian`` as [column, item of a batch]
            without the Jacobian; or ``None`` where it cannot.
    """

    prepare: Callable[[Tapes], tuple[Tapes, Callable]]
    run: Run
    linearise: Callable[[Device, Tapes, Columns, int, bool], tuple[Sequence[Any], np.ndarray]]
    pull_back: Callable[[Device, Tapes, Columns, int, np.ndarray], np.ndarray | None] | None = None


def method_for(device: Device, config: ExecutionConfig, tape: QuantumScript) -> Method | None:
    """The method that a configuration asks for, unless it is one to leave to PennyLane."""
    name = config.gradient_method
    if config.derivative_order > 1:
        return None
    config = replace(config, use_device_jacobian_product=False)
    if name is not None and device.supports_derivatives(config, tape):
        config = device.setup_execution_config(config, tape)
        return None if config.gradient_method == "backprop" else _by_device(device, config)
    run = partial(run_plainly, mcm_method=config.mcm_config.mcm_method)
    if name is None or isinstance(name, Transform) or name in GRADIENT_TRANSFORMS:
        return by_transform(GRADIENT_TRANSFORMS.get(name, name), config, run)
    return None


def refuse_finite_differences(tape: QuantumScript, **_: Any) -> NoReturn:
    """In place of the shift rule's fallback, which would magnify shot noise ten million times."""
    raise CutError(
        "A trainable gate or channel has no parameter-shift rule, and finite differences of shots "
        'are only noise. Write it with rotations, drop the shots, or use diff_method="spsa".'
    )


def refuse_second_derivative(*_: Any) -> NoReturn:
    """In place of the derivative of a Jacobian that circuits gave."""
    raise CutError("A second derivative without backpropagation needs max_diff=2 on the QNode.")


def run_plainly(device: Device, tapes: Tapes, mcm_method: str | None) -> Sequence[Any]:
    """The results of NumPy circuits."""
    return qml.execute(tapes, device, interface=None, cache=False, mcm_method=mcm_method)


def by_transform(gradient: Transform | None, config: ExecutionConfig, run: Run) -> Method:
    """The method that runs the circuits of a gradient transform."""
    options = config.gradient_keyword_arguments

    def differentiate(device: Device, varied: Tapes, wanted: Tapes) -> tuple[Any, Any]:
        if gradient is None:
            raise CutError("This QNode has diff_method=None. Choose one to take its gradient.")
        shifted, combine = gradient(varied, **options)
        results = run(device, [*wanted, *shifted])  # one batch is one job on hardware
        return combine(results[len(wanted) :]), results[: len(wanted)]

    prepare = qml.CompilePipeline()
    if gradient is not None and gradient.expand_transform:
        prepare.add_transform(qml.transform(gradient.expand_transform), **options)
    return Method(prepare, run, partial(_linearise, differentiate))


def _by_device(device: Device, config: ExecutionConfig) -> Method:
    def run(device: Device, tapes: Tapes) -> Sequence[Any]:
        return device.execute(tapes, config) if tapes else ()

    def differentiate(device: Device, varied: Tapes, wanted: Tapes) -> tuple[Any, Any]:
        if not wanted:
            return device.compute_derivatives(varied, config), ()
        results, jacobians = device.execute_and_compute_derivatives(varied, config)
        known = dict(zip(map(id, varied), results, strict=True))
        others = iter(run(device, [tape for tape in wanted if id(tape) not in known]))
        return jacobians, [known[id(t)] if id(t) in known else next(others) for t in wanted]

    # A batch is split on the host. Split while tracing, its compile time would grow with it.
    split = qml.transforms.broadcast_expand.tape_transform
    steps = [t for t in device.preprocess_transforms(config) if t.tape_transform is not split]
    return Method(qml.CompilePipeline(steps), run, partial(_linearise, differentiate))


def _linearise(
    differentiate: Differentiate,
    device: Device,
    tapes: Tapes,
    moving: Columns,
    width: int,
    with_results: bool,
) -> tuple[Sequence[Any], np.ndarray]:
    """Gradient transforms and tallies refuse a batch, so such a tape goes item by item."""
    columns, items = [], []
    for tape in tapes:
        found = [
            moving.get(id(op), {}).get(i) for op in tape.operations for i in range(len(op.data))
        ]
        columns.append([column for column in found if column is not None])
        items.append(qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape])
        for item in items[-1]:
            item.trainable_params = [i for i, column in enumerate(found) if column is not None]
    every_item = [item for group in items for item in group]
    varied = [item for item in every_item if item.trainable_params]
    jacobians, results = map(iter, differentiate(device, varied, every_item * with_results))
    blocks, vectors = [], []
    for tape, group, own in zip(tapes, items, columns, strict=True):
        rows = (tape.batch_size or 1) * sum(prod(m.shape()) for m in tape.measurements)
        blocks.append(np.zeros((rows, width)))
        if own:
            parts = _by_measurement(list(islice(jacobians, len(group))), tape)
            matrix = np.concatenate([np.reshape(part, (len(own), -1)) for part in parts], axis=1)
            np.add.at(blocks[-1].T, own, matrix)
        if with_results:
            vectors.append(as_numbers(_by_measurement(list(islice(results, len(group))), tape)))
    return vectors, np.concatenate(blocks)


def _by_measurement(items: Sequence[Any], tape: QuantumScript) -> Sequence[Any]:
    """The parts of the items' results or Jacobians, in the order [measurement, item]."""
    if len(tape.measurements) == 1:
        return items
    return [part for parts in zip(*items, strict=True) for part in parts]
