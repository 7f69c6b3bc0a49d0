"""A batch on ``default.qubit`` or ``lightning.qubit``, without running each circuit alone.

What the circuits share is simulated once, and each one's counts are drawn from its exact
distribution with the device's own generator. Only the time differs from the device's execution.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.operation import Operator

from pl_wirecut.execution.batch import Columns, Tapes, batch_sizes, distinct_operations
from pl_wirecut.execution.bridges import run_eagerly
from pl_wirecut.execution.derivatives import GRADIENT_TRANSFORMS, by_transform
from pl_wirecut.execution.jax_bridge import run_in_jax
from pl_wirecut.execution.simulators.counting import Family
from pl_wirecut.execution.simulators.diagonal import as_tallies
from pl_wirecut.execution.simulators.keys import key_of, seeded_from
from pl_wirecut.execution.simulators.reverse import can_reverse, pull_back
from pl_wirecut.execution.simulators.scope import SHIFT_RULE, applies
from pl_wirecut.execution.simulators.states import Simulator
from pl_wirecut.execution.simulators.tracking import track
from pl_wirecut.support.arrays import is_constant, is_jitting

__all__ = ["applies", "run", "sample"]


@qml.QueuingManager.stop_recording()
def run(device: Device, tapes: Tapes, config: ExecutionConfig) -> Sequence[Any]:
    """The circuits' results, which the caller's framework can differentiate."""
    name, has_shots = config.gradient_method, bool(tapes[0].shots)
    tapes, restore = (tapes, tuple) if has_shots else as_tallies(tapes)
    method = by_transform(GRADIENT_TRANSFORMS.get(name), config, sample)
    if name in SHIFT_RULE:
        method = replace(method, linearise=_linearise, pull_back=None if has_shots else _pull_back)
    if not any(map(_needs_expanding, distinct_operations(tapes).values())):
        method = replace(method, prepare=lambda tapes: (tapes, tuple))
    key = key_of(device) if has_shots else None
    if config.interface in (Interface.JAX, Interface.JAX_JIT) or (has_shots and is_jitting()):
        return restore(run_in_jax(tapes, method, partial(seeded_from, device), key))
    return restore(run_eagerly(tapes, method, seeded_from(device, key), name is not None))


def _needs_expanding(op: Operator) -> bool:
    return getattr(op, "grad_method", None) is None and not all(map(is_constant, op.data))


def sample(device: Device, tapes: Tapes) -> Sequence[np.ndarray]:
    """The results of NumPy circuits that end in a tally."""
    return _linearise(device, tapes, {}, 0, True)[0]


class _Layout:
    """Where each tape's result stands in the vector of them all."""

    def __init__(self, tapes: Tapes) -> None:
        self.tapes = tapes
        self.shapes = [
            (count,) * (count is not None) + tape.measurements[0].shape()
            for tape, count in zip(tapes, batch_sizes(tapes), strict=True)
        ]
        self.starts = np.cumsum([0, *map(prod, self.shapes)])

    def families(
        self, moving: Columns, with_values: bool
    ) -> Iterator[tuple[Family, list[int], np.ndarray]]:
        """Each fragment's family, the numbers of its tapes, and where its circuits' rows start."""
        by_fragment = defaultdict(list)
        for number, tape in enumerate(self.tapes):
            by_fragment[tape.measurements[0].fragment].append(number)
        for numbers in by_fragment.values():
            family = Family([self.tapes[i] for i in numbers], moving, with_values)
            owners, items = family.circuits.tapes, family.circuits.items
            yield family, numbers, self.starts[numbers][owners] + items * family.sizes[owners]


@qml.QueuingManager.stop_recording()
def _linearise(
    device: Device, tapes: Tapes, moving: Columns, width: int, with_values: bool
) -> tuple[Sequence[np.ndarray], np.ndarray]:
    simulator, layout, runs = Simulator(device), _Layout(tapes), list[tuple[int, np.ndarray]]()
    found = np.zeros((width + 1, layout.starts[-1]))  # the Jacobian's columns, then the values
    for family, numbers, firsts in layout.families(moving, with_values):
        sizes = family.sizes[family.circuits.tapes]
        each = list(map(np.zeros, sizes)) if device.tracker.active else []
        for circuits, start, values in family.results(simulator):
            span = start + np.arange(values.shape[1])
            places = family.columns[circuits, None], firsts[circuits, None] + span
            np.add.at(found, places, family.weights[circuits, None] * values)
            for circuit, value in zip(circuits, values, strict=True) if each else ():
                each[circuit][span] = value
        runs += zip(np.take(numbers, family.circuits.tapes), each, strict=False)
    if runs:
        track(device, tapes, runs)
    vectors = np.split(found[-1].copy(), layout.starts[1:-1])
    return list(map(np.reshape, vectors, layout.shapes)), found[:-1].T


@qml.QueuingManager.stop_recording()
def _pull_back(
    device: Device, tapes: Tapes, moving: Columns, width: int, cotangent: np.ndarray
) -> np.ndarray | None:
    families = list(_Layout(tapes).families({}, True))
    if not all(can_reverse(family.programs, moving) for family, _, _ in families):
        return None
    gradient = np.zeros((width, 1 + max(family.circuits.items.max() for family, _, _ in families)))
    for family, _, firsts in families:
        rows = cotangent.take(firsts[:, None] + np.arange(family.sizes.max()), mode="clip")
        pull_back(family.programs, family.circuits, Simulator(device), moving, rows, gradient)
    return gradient
