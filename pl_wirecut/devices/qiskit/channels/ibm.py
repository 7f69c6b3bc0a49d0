"""IBM's service, through its Sampler."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from math import gcd
from typing import Any

from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut.devices.qiskit.batching import Limits
from pl_wirecut.devices.qiskit.channels.base import Bits, Channel, Job, Order, PartialReply
from pl_wirecut.devices.qiskit.structure import REGISTER
from pl_wirecut.devices.qiskit.twirling import twirling_of
from pl_wirecut.devices.qiskit.versions import SamplerV2, with_every_binding


class IBMChannel(Channel):
    """Sends each circuit once, with an array of angles."""

    @property
    def limits(self) -> Limits:
        if twirling := twirling_of(self.options.sampler.twirling):
            return replace(super().limits, twirling=twirling).with_shots(twirling.most_shots)
        return super().limits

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
        sampler = SamplerV2(mode=self.session or self.backend, options=options)
        return sampler.run(list(with_every_binding(pubs)))

    def read(self, reply: Any, order: Order) -> Bits:
        if not isinstance(reply, PrimitiveResult):  # The client passes on text that is not JSON.
            raise PartialReply("the reply is empty or cut off")
        registers = [result.data[REGISTER].to_bool_array(order="little") for result in reply]
        found = [
            bits[: order.shots]
            for register in registers
            for bits in register.reshape(-1, *register.shape[-2:])
        ]
        if [bits.shape for bits in found] != [(order.shots, width) for width in order.widths]:
            raise PartialReply("circuits or shots are missing")
        return found
