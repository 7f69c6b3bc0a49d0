"""What every channel does, and the ways in which a reply can be bad."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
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
Job = Any


class Order(NamedTuple):
    """One job, as far as it must be known to read its reply.

    Attributes:
        shots: Those of each binding.
        widths: The number of classical bits of each binding, in the order in which they are sent.
        seed: For a simulator's samples, and to put counts in a random order.
        tag: The name by which the job can be found if its id is lost, where a provider has tags.
    """

    shots: int
    widths: Sequence[int]
    seed: int
    tag: str

    @property
    def num_bytes(self) -> int:
        """The size of its bits, once they are packed."""
        return -(-self.shots * sum(self.widths) // 8)


class FailedJob(Exception):
    """The job will never have a result."""


class PartialReply(Exception):
    """The reply lacks samples. It may have been cut off, so it is worth fetching again."""


class UnreadableReply(Exception):
    """The reply is whole, but which bits it means is not certain."""


@dataclass(frozen=True)
class Transport(ABC):
    """How jobs reach one backend, and how its replies become bits."""

    backend: BackendV2
    session: Session | None
    options: DeviceOptions
    has_tags: ClassVar[bool] = False

    @property
    def limits(self) -> JobLimits:
        """The most that one job may hold."""
        return backends.limits_of(self.backend)

    @property
    def rep_delay(self) -> float:
        """The seconds between two shots, where the backend limits a job's time."""
        return backends.rep_delay_of(self.backend) if self.limits.seconds else 0.0

    @property
    def added_instructions(self) -> int:
        """The control instructions that the options add to a qubit in each of its layers."""
        return 0

    @property
    def max_execution_time(self) -> int | None:
        """The user's cap on a job's seconds, if the provider enforces one."""
        return None

    @property
    @abstractmethod
    def finder(self) -> Callable[[str], Job] | None:
        """The provider's way to find a job by its id, if it has one."""

    @abstractmethod
    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> Job:
        """Start one job, without waiting for it."""

    def jobs_with_tag(self, tag: str) -> list[Job]:
        """The provider's jobs that were submitted with this tag."""
        return []

    def may_have_arrived(self, error: Exception) -> bool:
        """Whether ``submit`` may have made a job that has its tag, though it raised this."""
        return False

    def is_rate_limit(self, error: Exception) -> bool:
        """Whether ``submit`` raised this because jobs came too fast."""
        return False

    def read(self, reply: Any, order: Order) -> bytes:
        """The bits in what ``job.result()`` returned, packed."""
        return pack_bits(self.bindings(reply, order))

    @abstractmethod
    def bindings(self, reply: Any, order: Order) -> Iterator[np.ndarray]:
        """A boolean array (shots, classical bits) for each binding of a reply, in turn."""
