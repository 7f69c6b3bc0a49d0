"""The ``Transport`` interface to a provider, and the errors of a bad reply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import Session

from pl_wirecut._core.devices.qiskit import backends
from pl_wirecut._core.devices.qiskit.batching import JobLimits
from pl_wirecut._core.devices.qiskit.options import DeviceOptions
from pl_wirecut._core.devices.qiskit.samples import pack_bits

# Providers' jobs share no class, only job_id(), status() and result().
ProviderJob = Any


class Order(NamedTuple):
    """What must be known of one job to submit it and to read its reply.

    Attributes:
        shots: The shots of each circuit that is sent, at one set of angles.
        binding_widths: For each of those in order, the classical bits of each binding in it.
            There is one, unless several run side by side.
        seed: Seeds a simulator's samples, and the shuffling of counts into shots.
        tag: The name by which the job can be found if its id is lost, where a provider has tags.
    """

    shots: int
    binding_widths: Sequence[Sequence[int]]
    seed: int
    tag: str

    @property
    def widths(self) -> list[int]:
        """The number of classical bits of each circuit that is sent."""
        return list(map(sum, self.binding_widths))

    @property
    def num_bytes(self) -> int:
        """The size of the job's measured bits, packed eight to a byte."""
        return -(-self.shots * sum(self.widths) // 8)


class FailedJob(Exception):
    """The job will never have a result."""


class PartialReply(Exception):
    """A job's reply lacks samples. It may have been cut off, so it should be fetched again."""


class UnreadableReply(Exception):
    """A job's reply is complete, but cannot be decoded into bits with certainty."""


@dataclass(frozen=True)
class Transport(ABC):
    """Submits jobs to one backend, and decodes its replies into bits."""

    backend: BackendV2
    session: Session | None
    options: DeviceOptions
    has_tags: ClassVar[bool] = False

    @property
    def limits(self) -> JobLimits:
        """The backend's limits on one job."""
        return backends.limits_of(self.backend)

    @property
    def rep_delay(self) -> float:
        """The seconds between two shots."""
        return backends.rep_delay_of(self.backend)

    @property
    def added_instructions(self) -> int:
        """The control instructions that twirling and decoupling add to a qubit in each layer."""
        return 0

    @property
    def max_execution_time(self) -> int | None:
        """The user's cap on a job's seconds, if the provider enforces one."""
        return None

    @property
    @abstractmethod
    def finder(self) -> Callable[[str], ProviderJob] | None:
        """The provider's function that finds a job by its id, or ``None`` if it has none."""

    @abstractmethod
    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> ProviderJob:
        """Start one job. Most backends return before it has finished."""

    def jobs_with_tag(self, tag: str) -> list[ProviderJob]:
        """Return the provider's jobs that were submitted with this tag."""
        return []

    def may_have_arrived(self, error: Exception) -> bool:
        """Return whether ``submit`` may have created a tagged job, though it raised this error."""
        return False

    def is_rate_limit(self, error: Exception) -> bool:
        """Return whether ``submit`` raised this error because jobs were sent too fast."""
        return False

    def read(self, reply: Any, order: Order) -> bytes:
        """Decode what ``job.result()`` returned into measured bits, packed eight to a byte."""
        found = zip(self.bindings(reply, order), order.binding_widths, strict=True)
        return pack_bits(
            own for bits, widths in found for own in np.hsplit(bits, list(accumulate(widths[:-1])))
        )

    @abstractmethod
    def bindings(self, reply: Any, order: Order) -> Iterator[np.ndarray]:
        """Yield booleans of shape ``(shots, bits)`` for each circuit that a job's reply holds."""
