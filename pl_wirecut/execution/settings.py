"""The methods of differentiation and of mid-circuit measurement that suit a batch."""

from dataclasses import replace
from enum import Enum, auto

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device, ExecutionConfig, MCMConfig
from pennylane.math import Interface
from pennylane.measurements import ExpectationMP, StateMP
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut.devices.traits import traits_of, traverses_trees
from pl_wirecut.errors import CutError
from pl_wirecut.execution.derivatives import Tapes, refuse_finite_differences
from pl_wirecut.execution.rounds import Hosted
from pl_wirecut.execution.simulators.adjoint import counts_rightly
from pl_wirecut.execution.simulators.branches import (
    with_final_measurement,
    with_whole_record,
    without_leading_state,
    without_vanishing_branches,
)
from pl_wirecut.execution.simulators.clifford import is_clifford, with_named_gates
from pl_wirecut.execution.simulators.mixed import (
    with_density_matrices_in_order,
    with_later_states_as_gates,
)
from pl_wirecut.execution.tally import Tally

NEEDS_PLAIN_CIRCUITS = ("backprop", "adjoint")


class Kind(Enum):
    """Circuits of one kind share their settings, and run as one batch."""

    HOSTED = auto()
    SAMPLED = auto()
    STATES = auto()
    BRANCHING = auto()
    """Without shots, but with mid-circuit measurements or a tally, which only NumPy can read."""
    EXPECTATIONS = auto()
    """Without shots, and fit for the adjoint method."""
    PROBABILITIES = auto()


def kind_of(tape: QuantumScript) -> Kind:
    measurement = tape.measurements[0]
    if isinstance(measurement, Hosted):
        return Kind.HOSTED
    if tape.shots:
        return Kind.SAMPLED
    if isinstance(measurement, StateMP):
        return Kind.STATES
    if isinstance(measurement, Tally) or _measures(tape):
        return Kind.BRANCHING
    return Kind.EXPECTATIONS if _has_expectations([tape]) else Kind.PROBABILITIES


def _measures(tape: QuantumScript) -> bool:
    return any(isinstance(op, MidMeasure) for op in tape.operations)


def backpropagates(device: Device, tapes: Tapes, config: ExecutionConfig) -> bool:
    """Whether circuits of one kind will be simulated in the caller's framework."""
    kind, method, traits = kind_of(tapes[0]), config.gradient_method, traits_of(device)
    if kind is Kind.BRANCHING:
        is_deferred = method == "backprop" or (method == "best" and not traits.mcm_method)
        return traits.backpropagates and is_deferred and not _has_tally(tapes)
    is_plain = kind in (Kind.EXPECTATIONS, Kind.PROBABILITIES) and method in ("best", "backprop")
    return kind is Kind.STATES or (is_plain and traits.backpropagates)


def _has_tally(tapes: Tapes) -> bool:
    return any(isinstance(tape.measurements[0], Tally) for tape in tapes)


@qml.QueuingManager.stop_recording()
def suited(device: Device, tapes: Tapes, config: ExecutionConfig) -> tuple[Tapes, ExecutionConfig]:
    """The circuits and settings that do what was asked, with no added wire and the least work."""
    diff_method, mcm_method = config.gradient_method, config.mcm_config.mcm_method
    options, kind = dict(config.gradient_keyword_arguments), kind_of(tapes[0])
    if kind is Kind.STATES:
        diff_method, mcm_method = diff_method or "backprop", None
    elif kind is Kind.HOSTED:
        mcm_method = None
    elif any(map(_measures, tapes)):
        native = traits_of(device).mcm_method
        if native and (diff_method not in NEEDS_PLAIN_CIRCUITS or _has_tally(tapes)):
            mcm_method = native if mcm_method in (None, "deferred") else mcm_method
            diff_method = "parameter-shift" if diff_method == "best" else diff_method
        elif not native or diff_method in NEEDS_PLAIN_CIRCUITS:
            tapes, mcm_method = [_deferred(device, tape) for tape in tapes], None
        tapes = _for_mcm_method(device, tapes, mcm_method)
    if kind is not Kind.HOSTED:
        tapes = _for_simulator(device, tapes)
    if kind is not Kind.STATES and not _can_use(diff_method, device, tapes, config):
        diff_method, options = "parameter-shift", {}
        config = replace(config, grad_on_execution=None, use_device_jacobian_product=False)
    if tapes[0].shots and diff_method in ("best", "parameter-shift"):
        # A tally reads one circuit's shots, so shifts are not broadcast.
        options = {"fallback_fn": refuse_finite_differences} | options | {"broadcast": False}
    return tapes, replace(
        config,
        gradient_method=diff_method,
        gradient_keyword_arguments=options,
        mcm_config=MCMConfig(mcm_method=mcm_method),
    )


def _can_use(method: object, device: Device, tapes: Tapes, config: ExecutionConfig) -> bool:
    """Whether an exact method is right for these circuits. If not, the shift rule stands in."""
    if isinstance(method, str) and "hadamard" in method:
        return not _has_tally(tapes) and _can_test(method, device, tapes, config)
    if method not in ("best", *NEEDS_PLAIN_CIRCUITS) or tapes[0].shots:
        return True
    if _has_tally(tapes):
        return False
    is_adjoint = method == "adjoint" or (method == "best" and not traits_of(device).backpropagates)
    if not (is_adjoint and traverses_trees(device)) or config.interface == Interface.NUMPY:
        return True
    return _has_expectations(tapes) and counts_rightly(device, tapes, config)


def _can_test(method: str, device: Device, tapes: Tapes, config: ExecutionConfig) -> bool:
    options = config.gradient_keyword_arguments
    mode = options.get("mode", method.removesuffix("hadamard").rstrip("-") or "standard")
    if mode.startswith("reversed") and any(len(tape.measurements) > 1 for tape in tapes):
        return False
    if mode != "standard" and not _has_expectations(tapes):
        return False
    used = {wire for tape in tapes for wire in tape.wires}
    if (asked := options.get("aux_wire")) is not None:
        spare = Wires(asked)[0]
        return spare not in used and (device.wires is None or spare in device.wires)
    return "direct" in mode or device.wires is None or len(device.wires) > len(used)


def _has_expectations(tapes: Tapes) -> bool:
    return all(isinstance(m, ExpectationMP) for tape in tapes for m in tape.measurements)


def _for_simulator(device: Device, tapes: Tapes) -> Tapes:
    if isinstance(device, DefaultMixed):
        return [with_later_states_as_gates(with_density_matrices_in_order(t)) for t in tapes]
    return list(map(with_named_gates, tapes)) if is_clifford(device) else tapes


def _deferred(device: Device, tape: QuantumScript) -> QuantumScript:
    """The circuit with its measurements moved to the end, on the device's spare wires."""
    if not _measures(tape):
        return tape
    used = tape.wires
    numbered = qml.map_wires(with_whole_record(tape), {w: i for i, w in enumerate(used)})[0][0]
    deferred = qml.defer_measurements(numbered)[0][0]
    added = sorted(deferred.wires.toset() - set(range(len(used))))
    free = [w for w in device.wires or range(len(used) + len(added)) if w not in used]
    if len(added) > len(free):
        raise CutError(
            f"Here {device.name} can only defer mid-circuit measurements, so a fragment of "
            f"{len(used)} wires needs {len(added)} spare, but it has {len(free)}. "
            "Give it more wires, or use default.qubit or lightning.qubit with diff_method='best'."
        )
    labels = dict(enumerate(used)) | dict(zip(added, free, strict=False))
    return qml.map_wires(deferred, labels)[0][0]


def _for_mcm_method(device: Device, tapes: Tapes, mcm_method: str | None) -> Tapes:
    walks_tree = mcm_method == "tree-traversal" and traverses_trees(device)
    tapes = list(map(with_final_measurement if walks_tree else with_whole_record, tapes))
    if mcm_method in (None, "deferred"):
        return tapes
    # These two also go to a pool, whose members may be any simulators.
    tapes = list(map(without_leading_state, tapes))
    if not tapes[0].shots and not isinstance(device, DefaultQubit):
        return list(map(without_vanishing_branches, tapes))
    return tapes
