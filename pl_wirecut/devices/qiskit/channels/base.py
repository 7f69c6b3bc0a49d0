"""What every channel does, and the ways in which a reply can be bad."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import Session

from pl_wirecut.devices.qiskit import backends
from pl_wirecut.devices.qiskit.batching import Limits
from pl_wirecut.devices.qiskit.options import Options

# Providers' jobs share no class, only job_id(), status() and result().
Job = Any
# For each binding of a job, a boolean array (shots, classical bits).
Bits = list[np.ndarray]


class Order(NamedTuple):
    """One job, as far as it must be known to read its reply.

    Attributes:
        shots: Those of each binding.
        widths: The number of classical bits of each binding, in the order in which they are sent.
        seed: For a simulator's samples, and to put counts in a random order.
    """

    shots: int
    widths: Sequence[int]
    seed: int


class FailedJob(Exception):
    """The job will never have a result."""


class PartialReply(Exception):
    """The reply lacks samples. It may have been cut off, so it is worth fetching again."""


class UnreadableReply(Exception):
    """The reply is whole, but which bits it means is not certain."""


@dataclass(frozen=True)
class Channel(ABC):
    """How jobs reach one backend, and how its replies become bits."""

    backend: BackendV2
    session: Session | None
    options: Options

    @property
    def limits(self) -> Limits:
        """The most that one job may hold."""
        return backends.limits_of(self.backend)

    @property
    @abstractmethod
    def finder(self) -> Callable[[str], Job] | None:
        """The provider's way to find a job by its id, if it has one."""

    @abstractmethod
    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> Job:
        """Start one job, without waiting for it."""

    @abstractmethod
    def read(self, reply: Any, order: Order) -> Bits:
        """The bits in what ``job.result()`` returned."""
