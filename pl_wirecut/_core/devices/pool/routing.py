"""Assign each circuit to a member of a pool.

The choice depends on the circuits alone, never on timing, so that a seed fixes the results.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, MCMConfig
from pennylane.devices.preprocess import validate_device_wires
from pennylane.exceptions import DeviceError, WireError
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn

from pl_wirecut._compat.braket_probabilities import with_sorted_probabilities
from pl_wirecut._core.devices.preparation import for_device
from pl_wirecut._core.devices.traits import Traits
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.subexperiments.reduction import reduction_of

# Calling a simulator for one gate takes about as long as updating this many amplitudes.
GATE_OVERHEAD = 2**13


@dataclass(frozen=True)
class NumberedCircuit:
    """A tape and its index in the batch. It prints as a description for error messages."""

    index: int
    tape: QuantumScript

    @cached_property
    def is_dynamic(self) -> bool:
        return any(isinstance(op, qml.ops.MidMeasure) for op in self.tape.operations)

    @property
    def work(self) -> int:
        """A rough measure of the time that a simulator takes for the circuit."""
        return (1 + len(self.tape.operations)) * (GATE_OVERHEAD + 2 ** len(self.tape.wires))

    @property
    def fragment(self) -> int | None:
        named = (getattr(m, "fragment", None) for m in self.tape.measurements)
        return next((fragment for fragment in named if fragment is not None), None)

    def __str__(self) -> str:
        counts = Counter(op.name for op in self.tape.operations)
        gates = ", ".join(f"{n} {name}" for name, n in counts.most_common()) or "no gates"
        origin = "" if self.fragment is None else f" of fragment {self.fragment}"
        return f"circuit {self.index}{origin} ({len(self.tape.wires)} wires; {gates})"


@dataclass(frozen=True, eq=False)
class Member:
    """One device of a pool, with its index and its capabilities."""

    index: int
    device: Device
    traits: Traits

    def __str__(self) -> str:
        return f"member {self.index} ({self.traits.name})"

    def objection(self, circuit: NumberedCircuit, mcm_config: MCMConfig) -> str | None:
        """Return why this member cannot run a circuit, going by its capabilities, or ``None``."""
        wires = self.traits.wires
        if wires is not None and len(wires) < len(circuit.tape.wires):
            return f"it has only {len(wires)} wires"
        if self.traits.needs_shots and not circuit.tape.shots:
            return "it needs shots"
        if circuit.is_dynamic and _is_native(mcm_config) and not self.traits.mcm_method:
            return "it cannot measure mid-circuit"
        return None

    def prepare(self, circuit: NumberedCircuit, mcm_config: MCMConfig) -> "Assignment":
        """Move a circuit onto this member's wires, and apply the member's own preprocessing."""
        tape = _relabel(circuit.tape, self.device.wires)
        if _is_native(mcm_config):
            method = self.traits.mcm_method if circuit.is_dynamic else None
            mcm_config = replace(mcm_config, mcm_method=method)
        config = self.device.setup_execution_config(ExecutionConfig(mcm_config=mcm_config), tape)
        if reduction_of(tape) is None:
            plain, finish = with_sorted_probabilities(tape, self.traits.wires)
        else:
            plain, finish = for_device(self.device, self.traits, mcm_config.mcm_method, tape)
        tapes, restore = self.device.preprocess_transforms(config)(plain)
        return Assignment(
            circuit, self, tapes, config.mcm_config, lambda found: finish(restore(found))
        )


class Assignment(NamedTuple):
    """A circuit that has been preprocessed for one member of a pool.

    ``finish`` turns the results of ``tapes`` into the circuit's own.
    """

    circuit: NumberedCircuit
    member: Member
    tapes: QuantumScriptBatch
    mcm_config: MCMConfig
    finish: PostprocessingFn


def route(
    tapes: QuantumScriptBatch, members: Sequence[Member], mcm_config: MCMConfig
) -> list[Assignment]:
    """Assign each tape to a member that can run it, with the work shared evenly.

    Returns:
        An assignment for each tape, in order.

    Raises:
        CutError: If no member can run one of them.
    """

    def pickiness(circuit: NumberedCircuit) -> tuple[int, int]:
        return sum(bool(m.objection(circuit, mcm_config)) for m in members), circuit.work

    load = dict.fromkeys(members, 0)
    jobs = []
    # Circuits with few places to go choose first; the others then even out the load.
    for circuit in sorted(
        map(NumberedCircuit, range(len(tapes)), tapes), key=pickiness, reverse=True
    ):
        job = _first_taker(circuit, sorted(members, key=load.__getitem__), mcm_config)
        load[job.member] += circuit.work
        jobs.append(job)
    return sorted(jobs, key=lambda job: job.circuit.index)


def _first_taker(
    circuit: NumberedCircuit, members: Sequence[Member], mcm_config: MCMConfig
) -> Assignment:
    objections = []
    for member in members:
        objection = member.objection(circuit, mcm_config)
        if objection is None:
            try:
                return member.prepare(circuit, mcm_config)
            except (CutError, DeviceError, WireError) as refusal:
                objection = str(refusal)
        objections.append(f"\n  {member}: {objection}")
    raise CutError(
        f"No member of the pool can run {circuit}. Add a device that can, or cut the circuit "
        f"into fragments that these can run.{''.join(sorted(objections))}"
    )


def _is_native(mcm_config: MCMConfig) -> bool:
    """Return whether mid-circuit measurements must be run as such, and not deferred."""
    return mcm_config.mcm_method not in (None, "deferred")


def _relabel(tape: QuantumScript, wires: qml.wires.Wires | None) -> QuantumScript:
    # A measurement of all wires means the circuit's, not those of whichever member runs it.
    if reduction_of(tape) is None and not all(
        measurement.wires for measurement in tape.measurements
    ):
        standard = qml.wires.Wires(range(len(tape.wires)))
        order = standard if set(standard) == set(tape.wires) else tape.wires
        [tape], _ = validate_device_wires(tape, order)
    if wires is not None and not wires.contains_wires(tape.wires):
        [tape], _ = qml.map_wires(tape, dict(zip(tape.wires, wires, strict=False)))
    return tape
