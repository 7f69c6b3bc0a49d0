"""Decide when the built-in simulator may run circuits in place of the user's device."""

import numpy as np
from pennylane.devices import DefaultMixed, Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut._core.arrays import is_constant, parameters_of
from pl_wirecut._core.devices.traits import is_unaltered
from pl_wirecut._core.execution.simulator.diagonal import is_diagonal
from pl_wirecut._core.execution.simulator.states import can_apply
from pl_wirecut._core.execution.simulator.steps import KNOWN_BY_ANGLES
from pl_wirecut._core.operators.tapes import Tapes, distinct_operations
from pl_wirecut._core.subexperiments.reduction import reduction_of

MOST_EXACT_WIRES = 10
"""On wider circuits with no shots and no branches, Lightning's own methods are faster."""


def stands_in_for(device: Device) -> bool:
    """Return whether a device is a plain ``default.qubit`` or ``lightning.qubit``."""
    return not isinstance(device, DefaultMixed) and is_unaltered(device)


def can_simulate(device: Device, tapes: Tapes, asked: ExecutionConfig) -> bool:
    """Return whether the built-in simulator should run these circuits.

    Its results must have the device's distribution. Circuits without a ``SampleReduction`` are
    taken only without shots, and where it is also faster than the device.

    Args:
        device: One for which ``stands_in_for`` holds.
        tapes: Circuits that all have shots, or all have none.
        asked: The QNode's settings.
    """
    if asked.mcm_config.mcm_method is not None:
        return False
    operations = distinct_operations(tapes).values()
    measurements = {id(m): m for tape in tapes for m in tape.measurements}.values()
    wires = {wire for x in (*operations, *measurements) for wire in x.wires}
    if not all(map(reduction_of, tapes)):
        others = {id(m): m for t in tapes if not reduction_of(t) for m in t.measurements}.values()
        branches = any(isinstance(op, MidMeasure) for op in operations)
        is_quicker = branches or (device.name != "default.qubit" and len(wires) <= MOST_EXACT_WIRES)
        if tapes[0].shots or asked.gradient_method not in (None, "best") or not is_quicker:
            return False
        if not all(map(is_diagonal, others)):
            return False
    if not tapes[0].shots and getattr(device, "c_dtype", np.complex128) != np.complex128:
        return False
    return wires <= set(device.wires or wires) and all(map(_is_known, operations))


def _is_known(op: Operator) -> bool:
    if type(op) in KNOWN_BY_ANGLES:
        return True
    if isinstance(op, MidMeasure):
        return type(op) is MidMeasure and op.postselect is None
    hidden = (p for p in parameters_of(op) if not any(p is shown for shown in op.data))
    gate = op.base if isinstance(op, Conditional) else op
    return all(map(is_constant, hidden)) and can_apply(gate)
