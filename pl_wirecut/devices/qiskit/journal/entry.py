"""The jobs of one batch: which were submitted, and what came back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pl_wirecut.devices.qiskit.batching import JobPlan
from pl_wirecut.devices.qiskit.structure import Sensor

# Stores a job's id and its packed bits at its position; or, with no id, removes it.
Save = Callable[[int, str | None, bytes | None], None]


@dataclass
class Entry:
    """A batch's progress, with each job known by its position in ``plans``.

    Without a journal, there is nothing to ``save`` it. ``sensors`` are those of the request with
    which its jobs were submitted.
    """

    plans: list[JobPlan]
    sensors: list[tuple[Sensor, ...]]
    save: Save | None = None
    job_ids: dict[int, str] = field(default_factory=dict)
    results: dict[int, bytes] = field(default_factory=dict)

    @property
    def is_kept(self) -> bool:
        """Whether it is written to a file."""
        return self.save is not None

    @property
    def is_complete(self) -> bool:
        """Whether every job has its result."""
        return len(self.results) == len(self.plans)

    def has_result(self, position: int) -> bool:
        """Whether this job's bits have arrived."""
        return position in self.results

    def bits(self, position: int, shots: int, widths: Sequence[int]) -> list[np.ndarray]:
        """The arrays that ``finished`` was given."""
        ends = shots * np.cumsum(widths)
        flat = np.unpackbits(np.frombuffer(self.results[position], np.uint8), count=ends[-1])
        return [part.reshape(shots, -1) for part in np.split(flat.view(bool), ends[:-1])]

    def submitted(self, position: int, job_id: str) -> None:
        """The provider has accepted the job."""
        self.job_ids[position] = job_id
        self._save(position)

    def finished(self, position: int, bits: Sequence[np.ndarray]) -> None:
        """The job has given an array (shots, width) for each binding."""
        self.results[position] = np.packbits(np.concatenate(bits, axis=None)).tobytes()
        self._save(position)

    def failed(self, position: int) -> None:
        """The job will give nothing, so the next run is to submit it again."""
        del self.job_ids[position]
        self._save(position)

    def _save(self, position: int) -> None:
        if self.save is not None:
            self.save(position, self.job_ids.get(position), self.results.get(position))
