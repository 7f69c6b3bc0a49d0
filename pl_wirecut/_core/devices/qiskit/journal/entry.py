"""Track the jobs of one batch: which were submitted, and what came back.

A *journal* is the file in which a device records its jobs, so that a script that is run again can
reuse their results. A job's *tag* is a label that identifies it until the provider returns an id.
"""

import sqlite3
from dataclasses import dataclass, field
from typing import NamedTuple

from pl_wirecut._core.devices.qiskit.batching import JobPlan
from pl_wirecut._core.devices.qiskit.journal.requests import Request, pack, unpack
from pl_wirecut._core.devices.qiskit.journal.storage import Storage, write


class Notes(NamedTuple):
    """What a journal knows of a batch besides its circuits. Format version 1 has none of it.

    Attributes:
        is_for_gradient: Whether it belongs to a training step of Autograd or Torch.
        is_unusable: Whether a bad readout calibration keeps it from giving results.
        follows: The number of the batch that the same device had run just before it, or 0.
        signature: A checksum of the uncut circuit's parameters, if the batch is one of several
            rounds that evaluate that circuit.
    """

    is_for_gradient: bool | None = None
    is_unusable: bool = False
    follows: int | None = None
    signature: float | None = None

    @classmethod
    def read(cls, storage: Storage, db: sqlite3.Connection, number: int) -> "Notes":
        """Load the notes on the batch with this number."""
        for _, use, is_unusable, *others in storage.rows(db, "notes", batch=number):
            return cls(None if use is None else bool(use), bool(is_unusable), *others)
        return cls()

    def columns(self) -> tuple:
        """Encode the notes as the columns of a journal's row."""
        return tuple(int(value) if isinstance(value, bool) else value for value in self)


@dataclass
class Entry:
    """The progress of one batch's jobs, in memory. A job's *position* is its index in ``plans``.

    Attributes:
        request: The circuits that the jobs run, calibration included. Only a journal needs it.
        plans: The jobs. One that ``replace_unsubmitted`` has replaced stays, with no circuits.
        tags: The tags of the jobs whose submission has begun, and that have no id yet.
        job_ids: The ids of the jobs that the provider has accepted.
        results: The packed bits of the jobs that have finished.
        seed_salt: A number to mix into the seeds of this batch's jobs, or 0 for none. It is set if
            the device might otherwise repeat the seeds, and so the samples, of recorded jobs.
    """

    request: Request | None = None
    plans: list[JobPlan] = field(default_factory=list)
    tags: dict[int, str] = field(default_factory=dict)
    job_ids: dict[int, str] = field(default_factory=dict)
    results: dict[int, bytes] = field(default_factory=dict)
    seed_salt: int = 0

    @property
    def is_kept(self) -> bool:
        """Whether the entry is written to a journal's file."""
        return False

    @property
    def unsubmitted(self) -> list[int]:
        """The positions of the jobs that the provider does not have."""
        return [i for i, plan in enumerate(self.plans) if plan.bindings and i not in self.job_ids]

    def plan_anew(self, request: Request | None, plans: list[JobPlan]) -> None:
        """Set the circuits and planned jobs of a batch of which no job has been submitted."""
        self.request, self.plans = request, plans

    def replace_unsubmitted(self, plans: list[JobPlan]) -> None:
        """Replace the planned jobs that have not been submitted by others."""
        replaced = self.unsubmitted
        kept = [JobPlan(p.shots, []) if i in replaced else p for i, p in enumerate(self.plans)]
        self.plans = [*kept, *plans]

    def reserve(self, num_bytes: int) -> None:
        """Reserve room in the journal's file for results of this size, if there is a file."""

    def submitting(self, position: int, tag: str) -> None:
        """Record that a job is about to be sent, with this tag."""
        self.tags[position] = tag
        self._save(position)

    def submitted(self, position: int, job_id: str) -> None:
        """Record that the provider has accepted a job, under this id."""
        del self.tags[position]
        self.job_ids[position] = job_id
        self._save(position)

    def finished(self, position: int, bits: bytes) -> None:
        """Record a finished job's packed bits."""
        self.results[position] = bits
        self._save(position)

    def failed(self, position: int) -> None:
        """Record that a job will give no result, so that its circuits are submitted again."""
        self.tags.pop(position, None)
        self.job_ids.pop(position, None)
        self._save(position)

    def mark_unusable(self, is_unusable: bool) -> None:
        """Record whether a bad readout calibration keeps the batch from giving results."""

    def _save(self, position: int) -> None:
        pass


@dataclass(kw_only=True)
class KeptEntry(Entry):
    """The progress of one batch's jobs, written to a journal's file at each step.

    Attributes:
        lane: The index of the pool member that runs it, or 0.
        number: Its number in the file. It has none until its first submission begins.
        notes: What tells it from other batches with the same circuits.
    """

    storage: Storage
    lane: int
    number: int | None = None
    notes: Notes = field(default_factory=Notes)
    _written_plans: list[JobPlan] | None = None

    @classmethod
    def read(cls, storage: Storage, number: int) -> "KeptEntry":
        """Load the batch with this number from a journal's file."""
        with storage.transaction() as db:
            [(_, lane, *request, plans)] = storage.rows(db, "batches", number=number)
            entry = cls(Request.from_columns(*request), storage=storage, lane=lane, number=number)
            entry.plans = entry._written_plans = [JobPlan(*plan) for plan in unpack(plans)]
            entry.notes = Notes.read(storage, db, number)
            entry.tags = {p: tag for _, p, tag in storage.rows(db, "tags", batch=number)}
            for _, position, job_id, bits in storage.rows(db, "jobs", batch=number):
                entry.job_ids[position] = job_id
                if bits is not None:
                    entry.results[position] = bits
        return entry

    @property
    def is_kept(self) -> bool:
        return True

    def reserve(self, num_bytes: int) -> None:
        if self._written_plans is not self.plans:  # Its circuits and angles are yet to be written.
            assert self.request is not None
            num_bytes += sum(map(len, (*self.request.columns(), self._encoded_plans())))
        self.storage.reserve(self.lane, num_bytes)

    def mark_unusable(self, is_unusable: bool) -> None:
        if is_unusable != self.notes.is_unusable:
            self.notes = self.notes._replace(is_unusable=is_unusable)
            self._save_heading()

    def hand_over(self, lane: int, is_for_gradient: bool) -> None:
        """Record which pool member and kind of call used the batch, so later runs do the same."""
        use = None if self.notes.is_for_gradient is None else is_for_gradient
        if (lane, use) != (self.lane, self.notes.is_for_gradient):
            self.lane, self.notes = lane, self.notes._replace(is_for_gradient=use)
            self._save_heading()

    def _encoded_plans(self) -> bytes:
        return pack([plan if plan.regions else plan[:2] for plan in self.plans])

    def _save_heading(self) -> None:
        with self.storage.transaction(writing=True) as db:
            self._write_heading(db)

    def _save(self, position: int) -> None:
        with self.storage.transaction(writing=True) as db:
            number = self.number if self._written_plans is self.plans else self._write_heading(db)
            for table in ("tags", "jobs"):
                db.execute(
                    f"DELETE FROM {table} WHERE (batch, position) = (?, ?)", (number, position)
                )
            if position in self.tags:
                write(db, "tags", (number, position, self.tags[position]))
            if position in self.job_ids:
                bits = self.results.get(position)
                write(db, "jobs", (number, position, self.job_ids[position], bits))
        self.number, self._written_plans = number, self.plans

    def _write_heading(self, db: sqlite3.Connection) -> int:
        assert self.request is not None
        number = self.number or db.execute("SELECT count(*) + 1 FROM batches").fetchone()[0]
        write(db, "batches", (number, self.lane, *self.request.columns(), self._encoded_plans()))
        write(db, "notes", (number, *self.notes.columns()))
        return number
