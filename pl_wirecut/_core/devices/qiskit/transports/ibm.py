"""The transport for IBM's service: its ``SamplerV2``."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult, PubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut._core.devices.qiskit import versions
from pl_wirecut._core.devices.qiskit.batching import JobLimits
from pl_wirecut._core.devices.qiskit.structure import REGISTER
from pl_wirecut._core.devices.qiskit.transports import posting
from pl_wirecut._core.devices.qiskit.transports.base import (
    Order,
    PartialReply,
    ProviderJob,
    Transport,
)
from pl_wirecut._core.devices.qiskit.transports.measurement_twirling import (
    needs_own_twirl,
    twirled,
    untwirled,
)
from pl_wirecut._core.devices.qiskit.twirling import twirling_of
from pl_wirecut._core.devices.qiskit.versions import SamplerV2, with_every_binding

# Control instructions, at the most: a twirl is two rz and four sx around a measurement, and the
# longest decoupling sequence is four x, four rz and five delays.
TWIRL_INSTRUCTIONS, DECOUPLING_INSTRUCTIONS = 10, 17


class IBMTransport(Transport):
    """Submits jobs with IBM's Sampler, which takes each circuit once, with an array of angles."""

    has_tags = True

    @property
    def limits(self) -> JobLimits:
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
    def finder(self) -> Callable[[str], ProviderJob]:
        return self.backend.service.job

    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> ProviderJob:
        options = deepcopy(self.options.sampler)
        if twirling := twirling_of(options.twirling):
            variants, _ = twirling.split(order.shots)
            options.twirling.num_randomizations = variants
            options.twirling.shots_per_randomization = order.shots // variants
            is_left_to_us = versions.TWIRLS_ON_THE_CLIENT and not options.twirling.enable_gates
            if is_left_to_us and needs_own_twirl(pubs):
                rng = np.random.default_rng(order.seed)
                pubs = [twirled(pub, variants, rng) for pub in pubs]
                options.twirling.enable_measure = False
        options.environment.job_tags = [*(options.environment.job_tags or ()), order.tag]
        sampler = SamplerV2(mode=self.session or self.backend, options=options)
        with posting.posting_once(self.backend):
            return sampler.run(list(with_every_binding(pubs)))

    def jobs_with_tag(self, tag: str) -> list[ProviderJob]:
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
        found = [bits for result in reply for bits in _by_binding(result, order.shots)]
        shapes = [(bits.num_shots, bits.num_bits) for bits in found]
        if shapes != [(order.shots, width) for width in order.widths]:
            raise PartialReply("circuits or shots are missing")
        for bits in found:
            yield bits.to_bool_array(order="little")


def _by_binding(result: PubResult, shots: int) -> list[BitArray]:
    register = result.data[REGISTER]
    packed = register.array.reshape(-1, *register.array.shape[-2:])
    packed = untwirled(packed, register.num_bits, result.metadata)
    return [BitArray(own[:shots], register.num_bits) for own in packed]
