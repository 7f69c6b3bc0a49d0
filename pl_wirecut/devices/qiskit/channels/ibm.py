"""IBM's service, through its Sampler."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from math import gcd
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.primitives import BitArray, PrimitiveResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut.devices.qiskit import versions
from pl_wirecut.devices.qiskit.batching import Limits
from pl_wirecut.devices.qiskit.channels import posting
from pl_wirecut.devices.qiskit.channels.base import Channel, Job, Order, PartialReply
from pl_wirecut.devices.qiskit.structure import REGISTER
from pl_wirecut.devices.qiskit.twirling import twirling_of
from pl_wirecut.devices.qiskit.versions import SamplerOptions, SamplerV2, with_every_binding

# Control instructions, at the most: a twirl is three rz and two sx, and the longest decoupling
# sequence is four x, four rz and five delays.
TWIRL_INSTRUCTIONS, DECOUPLING_INSTRUCTIONS = 7, 17


class IBMChannel(Channel):
    """Sends each circuit once, with an array of angles."""

    has_tags = True

    @property
    def limits(self) -> Limits:
        if twirling := twirling_of(self.options.sampler.twirling):
            return replace(super().limits, twirling=twirling).with_shots(twirling.most_shots)
        return super().limits

    @property
    def rep_delay(self) -> float:
        chosen = self.options.sampler.execution.rep_delay
        return float(chosen) if isinstance(chosen, Real) else super().rep_delay

    @property
    def added_instructions(self) -> int:
        options = self.options.sampler
        twirl = TWIRL_INSTRUCTIONS if twirling_of(options.twirling) else 0
        return twirl + (DECOUPLING_INSTRUCTIONS if options.dynamical_decoupling.enable else 0)

    @property
    def max_execution_time(self) -> int | None:
        return self.options.sampler.max_execution_time or None

    @property
    def finder(self) -> Callable[[str], Job]:
        return self.backend.service.job

    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> Job:
        options = deepcopy(self.options.sampler)
        if twirling := twirling_of(options.twirling):
            # The gcd matters only if a journal planned this job before twirling was turned on.
            variants = gcd(twirling.split(order.shots)[0], order.shots)
            options.twirling.num_randomizations = variants
            options.twirling.shots_per_randomization = order.shots // variants
            _twirl_gates_if_needed(options, pubs)
        options.environment.job_tags = [*(options.environment.job_tags or ()), order.tag]
        sampler = SamplerV2(mode=self.session or self.backend, options=options)
        with posting.posting_once(self.backend):
            return sampler.run(list(with_every_binding(pubs)))

    def jobs_with_tag(self, tag: str) -> list[Job]:
        instance = versions.instance_of(self.backend)
        found = self.backend.service.jobs(job_tags=[tag], instance=instance)
        # Checked again, because some of these may be cancelled as repeats.
        return [job for job in found if tag in (job.tags or ())]

    def may_have_arrived(self, error: Exception) -> bool:
        return posting.may_have_arrived(error)

    def is_rate_limit(self, error: Exception) -> bool:
        return posting.http_status(error) == posting.TOO_MANY_REQUESTS

    def bindings(self, reply: Any, order: Order) -> Iterator[np.ndarray]:
        if not isinstance(reply, PrimitiveResult):  # The client passes on text that is not JSON.
            raise PartialReply("the reply is empty or cut off")
        found = [
            BitArray(packed[: order.shots], register.num_bits)
            for register in (result.data[REGISTER] for result in reply)
            for packed in register.array.reshape(-1, *register.array.shape[-2:])
        ]
        shapes = [(bits.num_shots, bits.num_bits) for bits in found]
        if shapes != [(order.shots, width) for width in order.widths]:
            raise PartialReply("circuits or shots are missing")
        for bits in found:
            yield bits.to_bool_array(order="little")


def _twirl_gates_if_needed(options: SamplerOptions, pubs: Sequence[SamplerPub]) -> None:
    """A twirled measurement leaves a random Pauli behind, which only a twirled gate takes up."""
    if options.twirling.enable_gates or not versions.TWIRLS_ON_THE_CLIENT:
        return
    if any(_entangles_a_measured_qubit(pub.circuit) for pub in pubs):
        warnings.warn(
            "IBM's client can twirl a mid-circuit measurement, such as a cut gate's, only together "
            "with the gates after it, so this job's gates are twirled too. To say that you agree, "
            'add "enable_gates": True to the twirling options.',
            stacklevel=2,
        )
        options.twirling.enable_gates = True


def _entangles_a_measured_qubit(circuit: QuantumCircuit) -> bool:
    measured: set[Qubit] = set()
    for step in circuit.data:
        if step.name.startswith("measure"):
            measured.update(step.qubits)
        elif len(step.qubits) > 1 and step.name != "barrier" and measured & set(step.qubits):
            return True
    return False
