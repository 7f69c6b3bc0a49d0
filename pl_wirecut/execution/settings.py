"""The methods of differentiation and of mid-circuit measurement that suit a batch."""

from dataclasses import replace
from enum import Enum, auto

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device, ExecutionConfig, MCMConfig
from pennylane.measurements import StateMP
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut.devices.traits import traits_of, traverses_trees
from pl_wirecut.execution.derivatives import Tapes, refuse_finite_differences
from pl_wirecut.execution.rounds import Hosted
from pl_wirecut.execution.simulators.branches import (
    with_final_measurement,
    with_whole_record,
    without_leading_state,
    without_vanishing_branches,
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
    ANALYTIC = auto()


def kind_of(tape: QuantumScript) -> Kind:
    measurement = tape.measurements[0]
    if isinstance(measurement, Hosted):
        return Kind.HOSTED
    if tape.shots:
        return Kind.SAMPLED
    if isinstance(measurement, StateMP):
        return Kind.STATES
    return Kind.BRANCHING if isinstance(measurement, Tally) or _measures(tape) else Kind.ANALYTIC


def _measures(tape: QuantumScript) -> bool:
    return any(isinstance(op, MidMeasure) for op in tape.operations)


@qml.QueuingManager.stop_recording()
def suited(device: Device, tapes: Tapes, config: ExecutionConfig) -> tuple[Tapes, ExecutionConfig]:
    """The circuits and settings that do what was asked, with no added wire and the least work."""
    diff_method, mcm_method = config.gradient_method, config.mcm_config.mcm_method
    options = dict(config.gradient_keyword_arguments)
    kind = kind_of(tapes[0])
    if kind is Kind.STATES:
        diff_method, mcm_method = diff_method or "backprop", None
    elif kind is Kind.HOSTED:
        mcm_method = None
    elif any(map(_measures, tapes)):
        native = traits_of(device).mcm_method
        if native and diff_method not in NEEDS_PLAIN_CIRCUITS:
            mcm_method = native if mcm_method in (None, "deferred") else mcm_method
            diff_method = "parameter-shift" if diff_method == "best" else diff_method
        tapes = _for_mcm_method(device, tapes, mcm_method)
    has_tally = any(isinstance(tape.measurements[0], Tally) for tape in tapes)
    if kind is Kind.BRANCHING and has_tally and diff_method in ("best", *NEEDS_PLAIN_CIRCUITS):
        diff_method = "parameter-shift"
    if isinstance(device, DefaultMixed):
        tapes = list(map(_with_later_states_as_gates, tapes))
    if tapes[0].shots and diff_method in ("best", "parameter-shift"):
        # A tally reads one circuit's shots, so shifts are not broadcast.
        options = {"fallback_fn": refuse_finite_differences} | options | {"broadcast": False}
    return tapes, replace(
        config,
        gradient_method=diff_method,
        gradient_keyword_arguments=options,
        mcm_config=MCMConfig(mcm_method=mcm_method),
    )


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


def _with_later_states_as_gates(tape: QuantumScript) -> QuantumScript:
    """``default.mixed`` accepts a ``StatePrep`` anywhere, but can apply it only at the start."""
    first, rest = tape.operations[:1], tape.operations[1:]
    if not any(isinstance(op, qml.StatePrep) for op in rest):
        return tape
    parts = (op.decomposition() if isinstance(op, qml.StatePrep) else [op] for op in rest)
    return tape.copy(operations=[*first, *(op for part in parts for op in part)])
