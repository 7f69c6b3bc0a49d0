"""Where the short cut changes nothing but the time. Everything else goes to the device."""

from collections.abc import Collection

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultQubit, Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut.execution.batch import Tapes, distinct_operations
from pl_wirecut.execution.derivatives import GRADIENT_TRANSFORMS
from pl_wirecut.execution.simulators.branches import BranchTally
from pl_wirecut.execution.simulators.diagonal import is_diagonal
from pl_wirecut.execution.simulators.states import can_apply
from pl_wirecut.execution.tally import RecordTally, WireTally
from pl_wirecut.support.arrays import is_constant, parameters_of

SHIFT_RULE = ("best", "parameter-shift")
TALLIES = (WireTally, RecordTally, BranchTally)
LIGHTNING = "pennylane_lightning.lightning_qubit.lightning_qubit"
MOST_EXACT_WIRES = 10
"""On wider circuits without shots, the device's own methods are the quicker."""


@qml.QueuingManager.stop_recording()
def applies(device: Device, tapes: Tapes, config: ExecutionConfig) -> bool:
    """Whether the device would only read or sample these circuits' exact distributions."""
    if not tapes or config.mcm_config.mcm_method is not None or config.derivative_order > 1:
        return False
    if config.gradient_method in SHIFT_RULE and config.gradient_keyword_arguments:
        return False
    if not _is_plain(device):
        return False
    operations = distinct_operations(tapes).values()
    measurements = {id(m): m for tape in tapes for m in tape.measurements}.values()
    wires = {wire for x in (*operations, *measurements) for wire in x.wires}
    if tapes[0].shots:
        suits = config.gradient_method in (None, *GRADIENT_TRANSFORMS) and all(
            tape.shots and not tape.shots.has_partitioned_shots and is_tallied(tape)
            for tape in tapes
        )
    else:
        suits = config.gradient_method in (None, "best") and _suits_exactly(
            device, tapes, operations, len(wires)
        )
    return suits and wires <= set(device.wires or wires) and all(map(_is_known, operations))


def is_tallied(tape: QuantumScript) -> bool:
    return len(tape.measurements) == 1 and type(tape.measurements[0]) in TALLIES


def _suits_exactly(
    device: Device, tapes: Tapes, operations: Collection[Operator], width: int
) -> bool:
    """Exact results are the same either way, so a tracker may as well watch the device."""
    if device.tracker.active or any(tape.shots for tape in tapes):
        return False
    others = {id(m): m for t in tapes if not is_tallied(t) for m in t.measurements}.values()
    if others:
        measures = any(isinstance(op, MidMeasure) for op in operations)
        backpropagates = isinstance(device, DefaultQubit) and not measures
        if backpropagates or width > MOST_EXACT_WIRES or not all(map(is_diagonal, others)):
            return False
    is_double = getattr(device, "c_dtype", np.complex128) == np.complex128
    return is_double and all(
        getattr(op, "grad_method", None) == "A" or all(map(is_constant, op.data))
        for op in operations
    )


def _is_plain(device: Device) -> bool:
    if type(device) is not DefaultQubit and type(device).__module__ != LIGHTNING:
        return False
    options = device.setup_execution_config().device_options
    return not ("execute" in vars(device) or options.get("max_workers") or options.get("mcmc"))


def _is_known(op: Operator) -> bool:
    if isinstance(op, MidMeasure):
        return type(op) is MidMeasure and op.postselect is None
    hidden = (p for p in parameters_of(op) if not any(p is shown for shown in op.data))
    gate = op.base if isinstance(op, Conditional) else op
    return all(map(is_constant, hidden)) and can_apply(gate)
