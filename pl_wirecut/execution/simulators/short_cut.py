"""Sampling on ``default.qubit`` and ``lightning.qubit``, without running each circuit alone.

What the circuits share is simulated once, and each one's counts are drawn from its exact
distribution with the device's own generator. Only the time differs from the device's execution.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultQubit, Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut.execution.batch import Columns, Tapes, batch_sizes, distinct_operations
from pl_wirecut.execution.bridges import run_eagerly
from pl_wirecut.execution.derivatives import GRADIENT_TRANSFORMS, by_transform
from pl_wirecut.execution.jax_bridge import run_in_jax
from pl_wirecut.execution.simulators.branches import BranchTally
from pl_wirecut.execution.simulators.counting import Family
from pl_wirecut.execution.simulators.keys import key_of, seeded_from
from pl_wirecut.execution.simulators.states import Simulator, can_apply
from pl_wirecut.execution.simulators.tracking import runs_of, track
from pl_wirecut.execution.tally import RecordTally, WireTally
from pl_wirecut.support.arrays import is_constant, is_jitting, parameters_of

SHIFT_RULE = ("best", "parameter-shift")
TALLIES = (WireTally, RecordTally, BranchTally)
LIGHTNING = "pennylane_lightning.lightning_qubit.lightning_qubit"


def applies(device: Device, tapes: Tapes, config: ExecutionConfig) -> bool:
    """Whether the device would do nothing but sample these circuits' exact distributions."""
    method = config.gradient_method
    if not tapes or config.mcm_config.mcm_method is not None or config.derivative_order > 1:
        return False
    if method not in (None, *GRADIENT_TRANSFORMS):
        return False
    if method in SHIFT_RULE and config.gradient_keyword_arguments:
        return False
    if not all(map(_is_tallied, tapes)) or not _is_plain(device):
        return False
    operations = distinct_operations(tapes).values()
    tallies = {id(tape.measurements[0]): tape.measurements[0] for tape in tapes}.values()
    wires = {wire for x in (*operations, *tallies) for wire in x.wires}
    with qml.QueuingManager.stop_recording():
        return wires <= set(device.wires or wires) and all(map(_is_known, operations))


def _is_tallied(tape: qml.tape.QuantumScript) -> bool:
    has_shots = tape.shots and not tape.shots.has_partitioned_shots
    return has_shots and len(tape.measurements) == 1 and type(tape.measurements[0]) in TALLIES


def _is_plain(device: Device) -> bool:
    if type(device) is not DefaultQubit and type(device).__module__ != LIGHTNING:
        return False
    options = device.setup_execution_config().device_options
    return not ("execute" in vars(device) or options.get("max_workers") or options.get("mcmc"))


def _is_known(op: Operator) -> bool:
    if isinstance(op, MidMeasure):
        return type(op) is MidMeasure and op.postselect is None
    hidden = (p for p in parameters_of(op) if not any(p is shown for shown in op.data))
    return all(map(is_constant, hidden)) and can_apply(
        op.base if isinstance(op, Conditional) else op
    )


@qml.QueuingManager.stop_recording()
def run(device: Device, tapes: Tapes, config: ExecutionConfig) -> Sequence[Any]:
    """The circuits' results, which the caller's framework can differentiate."""
    name = config.gradient_method
    method = by_transform(GRADIENT_TRANSFORMS.get(name), config, sample)
    if name in SHIFT_RULE:
        method = replace(method, linearise=_linearise)
    if not any(map(_needs_expanding, distinct_operations(tapes).values())):
        method = replace(method, prepare=lambda tapes: (tapes, tuple))
    key = key_of(device)
    if config.interface in (Interface.JAX, Interface.JAX_JIT) or is_jitting():
        return run_in_jax(tapes, method, partial(seeded_from, device), key)
    return run_eagerly(tapes, method, seeded_from(device, key), name is not None)


def _needs_expanding(op: Operator) -> bool:
    return getattr(op, "grad_method", None) is None and not all(map(is_constant, op.data))


def sample(device: Device, tapes: Tapes) -> Sequence[np.ndarray]:
    """The results of NumPy circuits."""
    return _linearise(device, tapes, {}, 0, True)[0]


@qml.QueuingManager.stop_recording()
def _linearise(
    device: Device, tapes: Tapes, moving: Columns, width: int, with_values: bool
) -> tuple[Sequence[np.ndarray], np.ndarray]:
    simulator = Simulator(device)
    by_fragment, runs = defaultdict(list), list[tuple[int, np.ndarray]]()
    shapes = [
        (count,) * (count is not None) + tape.measurements[0].shape()
        for tape, count in zip(tapes, batch_sizes(tapes), strict=True)
    ]
    starts = np.cumsum([0, *(shape[0] * shape[-1] ** (len(shape) - 1) for shape in shapes)])
    found = np.zeros((width + 1, starts[-1]))  # the Jacobian's columns, and then the values
    for number, tape in enumerate(tapes):
        by_fragment[tape.measurements[0].fragment].append(number)
    for numbers in by_fragment.values():
        family = Family([tapes[i] for i in numbers], moving, with_values)
        owners = family.circuits.tapes
        firsts = starts[numbers][owners] + family.circuits.items * family.sizes[owners]
        each = [np.zeros(size) for size in family.sizes[owners]] if device.tracker.active else []
        for circuits, start, values in family.results(simulator):
            span = start + np.arange(values.shape[1])
            places = family.columns[circuits, None], firsts[circuits, None] + span
            np.add.at(found, places, family.weights[circuits, None] * values)
            for circuit, value in zip(circuits, values, strict=True) if each else ():
                each[circuit][span] = value
        runs += [(numbers[i], result) for i, result in runs_of(family, each)] if each else []
    if runs:
        track(device, tapes, runs)
    values = np.split(found[-1].copy(), starts[1:-1])
    return [v.reshape(shape) for v, shape in zip(values, shapes, strict=True)], found[:-1].T
