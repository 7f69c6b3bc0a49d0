"""Validate the options of ``cut_circuit``, and combine them with the device's capabilities."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np
import pennylane as qml

from pl_wirecut._core.cut_finding import ErrorMinimiser
from pl_wirecut._core.cutter import Cutter
from pl_wirecut._core.designs import Design
from pl_wirecut._core.devices.error_model import error_model_of
from pl_wirecut._core.devices.traits import Traits, traits_of
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.measurements.quantities import BitstringFunction
from pl_wirecut._core.planning.gate_cuts import groups_from
from pl_wirecut._core.protocols import Protocol, protocol_from
from pl_wirecut._core.protocols.task import CutOptions
from pl_wirecut._core.qpd.base import DesignChoice


@dataclass(frozen=True, eq=False)
class CachedDesigns:
    """A picklable cache around the user's function from a number of cut wires to a design.

    The function may run a slow search, and its result is needed at every training step.
    """

    function: Callable[[int], Design]
    found: dict[int, Design] = field(default_factory=dict)

    def __call__(self, k: int) -> Design:
        if k not in self.found:
            self.found[k] = self.function(k)
        return self.found[k]


def cutter_for(
    qnode: qml.QNode | None,
    protocol: str | Protocol,
    design: DesignChoice,
    auto_cutter: bool,
    classical_processing_fn: BitstringFunction | None,
    device_wires: Iterable[Hashable] | int | None,
    max_circuits: int,
    seed: int | None,
    partition: Iterable[Iterable[Hashable]] | None,
    minimize: str = "shots",
    reuse_qubits: bool = False,
) -> Cutter:
    """Validate the options of ``cut_circuit``, and make the ``Cutter`` that applies them.

    Args:
        qnode: The QNode, with its device already wrapped in a ``Runner``, or ``None`` when a bare
            tape is cut. The other arguments are those of ``cut_circuit``.

    Raises:
        CutError: If an option is not valid.
    """
    chosen = protocol_from(protocol)
    if not (isinstance(design, Design) or callable(design) or design == "auto"):
        raise CutError(f"design={design!r} is not 'auto', a Design, or a function from k to one.")
    if not isinstance(auto_cutter, bool):
        raise CutError("auto_cutter is True or False. To place cuts your own way, add qml.WireCut.")
    if not (isinstance(minimize, str) and minimize in ("shots", "error")):
        raise CutError(f'minimize={minimize!r} must be "shots" or "error".')
    if minimize == "error" and not auto_cutter:
        raise CutError(
            'minimize="error" is what the search for cuts aims at. Add auto_cutter=True.'
        )
    if not isinstance(reuse_qubits, bool | np.bool_):
        raise CutError(f"reuse_qubits={reuse_qubits!r} must be True or False.")
    if not (classical_processing_fn is None or callable(classical_processing_fn)):
        raise CutError("classical_processing_fn must be a function from a bitstring to a number.")
    if not (isinstance(max_circuits, Real) and max_circuits >= 1):
        raise CutError(f"max_circuits={max_circuits!r} must be a positive number.")
    if not (seed is None or (isinstance(seed, Integral) and seed >= 0)):
        raise CutError(f"seed={seed!r} must be a non-negative integer, or None.")
    if qnode is None:
        # A tape's device is unknown, so the protocol that is asked for is taken on trust.
        traits = Traits(state_vector=chosen == "exact", mcm_method="tree-traversal")
    else:
        traits = traits_of(qnode.device.device)
        traits = traits if qnode.device.fast_simulation else traits.without_stand_ins()
    traits = _on_wires(traits, device_wires)
    minimiser = None
    if minimize == "error":
        device, name = (qnode.device.device, traits.name) if qnode else (None, "a bare tape")
        minimiser = ErrorMinimiser(error_model_of(device, name), f"{chosen} {max_circuits} {seed}")
    if auto_cutter and traits.wires is None:
        raise CutError(
            "auto_cutter needs a width to aim for. Pass device_wires, or size the device."
        )
    if callable(design):
        design = CachedDesigns(design)
    diff_method = qnode.diff_method if qnode else "best"
    if seed is None and traits.host_seed is not None:
        seed = traits.host_seed()
    options = CutOptions(
        traits,
        design,
        max_circuits,
        np.random.default_rng(seed),
        diff_method,
        bool(qnode),
        groups_from(partition),
        minimizes_error=minimiser is not None,
        reuse_qubits=bool(reuse_qubits),
    )
    mcm_method = qnode.execute_kwargs["mcm_method"] if qnode else None
    function = classical_processing_fn
    return Cutter(chosen, auto_cutter, function, seed, options, mcm_method, minimiser=minimiser)


def _on_wires(traits: Traits, device_wires: Iterable[Hashable] | int | None) -> Traits:
    if device_wires is None:
        return traits
    is_count = isinstance(device_wires, int | np.integer)
    wires = tuple(range(device_wires) if is_count else device_wires)  # type: ignore[arg-type]
    if len(set(wires)) < max(len(wires), 1) or not set(wires) <= set(traits.wires or wires):
        raise CutError(f"device_wires={list(wires)} must be distinct wires of {traits.name}.")
    return replace(traits, wires=wires)
