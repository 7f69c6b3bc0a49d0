"""What a backend would be asked to run, for the plan to show before anything is paid for."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from pennylane.tape import QuantumScript


class Usage(NamedTuple):
    """The cost of some batches of circuits. ``None`` stands for a figure that does not apply.

    Attributes:
        executions: The shots that the backend runs. One of several circuits side by side counts
            once.
        jobs: The jobs that are submitted.
        seconds: An estimate of the time that is billed.
    """

    executions: int | None = None
    jobs: int | None = None
    seconds: float | None = None

    @classmethod
    def total(cls, parts: Sequence["Usage"]) -> "Usage":
        """Add up the usage of one or more batches."""
        return cls(*(None if None in own else sum(own) for own in zip(*parts, strict=True)))


class Meter(Protocol):
    """Prices the batches of one call, in order. A device offers one with ``usage_meter()``."""

    def __call__(self, tapes: Sequence[QuantumScript], as_bound: bool) -> Usage:
        """Return the usage of a batch of preprocessed tapes, without running them.

        With ``as_bound``, it holds however their shots are divided among them.
        """


def has_meter(device: object) -> bool:
    """Return whether a device can price its own batches."""
    return hasattr(device, "usage_meter")


def count_shots(tapes: Sequence[QuantumScript], as_bound: bool) -> Usage:
    """The ``Meter`` of a device that runs each circuit's shots as they are, with no jobs."""
    return Usage(sum(tape.shots.total_shots for tape in tapes))
