"""Match the batches that a run asks for with those that its journal holds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from threading import Condition, RLock, current_thread, main_thread
from typing import Any, NoReturn, Self
from weakref import WeakValueDictionary

import numpy as np

from pl_wirecut.devices.qiskit.batching import JobPlan
from pl_wirecut.devices.qiskit.journal.entry import Entry
from pl_wirecut.devices.qiskit.journal.requests import Request, pack, unpack
from pl_wirecut.devices.qiskit.journal.storage import Lock, Storage, write
from pl_wirecut.errors import CutError

# How long a thread with a new batch waits for other threads to ask for the recorded ones: those
# of its own lane, which only XLA may do, and those of a pool's other members, which are sure to.
OWN_LANE_SECONDS = 2.0
OTHER_LANES_SECONDS = 30.0

_OPEN: "WeakValueDictionary[Path, Journal]" = WeakValueDictionary()
_LOCKS: "WeakValueDictionary[Path, Lock]" = WeakValueDictionary()
_OPENING = RLock()


def open_journal(path: Any) -> "Journal":
    """The journal for a new device.

    Devices that are made before any of them runs belong to one run, and share it. A device that
    is made later starts the run again, as when a notebook's cells are run a second time.
    """
    if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
        raise CutError(f'journal={path!r} must be the path of a file, such as "run.sqlite".')
    path = Path(path).expanduser().resolve()
    with _OPENING:
        lock = _LOCKS[path] = _LOCKS.get(path) or Lock(path)
        storage = Storage(path)
        if earlier := _OPEN.get(path):
            if not earlier.has_run and earlier.storage.entropy == storage.entropy:
                return earlier
            earlier.is_replaced = True
        journal = _OPEN[path] = Journal(storage, lock)
        return journal


@dataclass
class Slot:
    """A batch's place in the file. It has no number until its first job is submitted."""

    lane: int
    request: Request
    plans: list[JobPlan]
    number: int | None = None
    is_written: bool = False


class Journal:
    """One run of a script against its file. Each recorded batch answers at most one request.

    Each member of a pool has a lane of its own, since the members' order in time is chance.
    """

    def __init__(self, storage: Storage, lock: Lock) -> None:
        self.storage, self.lock = storage, lock
        self.has_run = self.is_replaced = False
        with storage.transaction() as db:
            # The lane of each batch that this run has yet to ask for.
            self._owed = dict(db.execute("SELECT number, lane FROM batches ORDER BY number"))
        self._broken_off: dict[int, int] = {}  # The same, for those that ended in an error.
        self._diverged: dict[int, str] = {}
        self._seeds_given = count()
        self._changed = Condition()
        self._process = os.getpid()

    def __deepcopy__(self, memo: dict) -> Self:
        return self  # Two copies would hand out the same samples.

    def __reduce__(self) -> NoReturn:
        raise CutError("A device with a journal cannot be pickled. Make it where it is to run.")

    @property
    def path(self) -> Path:
        """The file."""
        return self.storage.path

    def host_seed(self) -> int:
        """A fresh seed at each call, and the same sequence of them in each run."""
        seeds = np.random.SeedSequence(self.storage.entropy, spawn_key=(next(self._seeds_given),))
        return int(seeds.generate_state(1, np.uint64)[0] >> 1)

    def give_up(self, job_id: str) -> None:
        """Forget a job whose result is not to be had, so that its circuits are submitted again."""
        with self._changed, self.storage.transaction(writing=True) as db:
            if not db.execute("DELETE FROM jobs WHERE id = ? AND bits IS NULL", [job_id]).rowcount:
                raise CutError(f"The journal {self.path} is not waiting for a job {job_id!r}.")

    @contextmanager
    def entry(self, lane: int, request: Request, plans: list[JobPlan]) -> Iterator[Entry]:
        """The recorded batch that asked for the same, or else a new one with these plans."""
        with self._changed:
            self._check_ownership()
            self.has_run = True
            slot = self._claim(lane, request) or self._new_slot(lane, request, plans)
            entry = self._entry_of(slot)
            if not entry.job_ids:  # Nothing ties it to the qubits of an earlier run.
                slot.request, slot.is_written, entry.sensors = request, False, request.sensors
        try:
            yield entry
        except BaseException:
            if slot.number is not None:  # If the script tries again, it goes on from here.
                with self._changed:
                    self._broken_off[slot.number] = lane
            raise

    def _check_ownership(self) -> None:
        if self.is_replaced or os.getpid() != self._process:
            raise CutError(
                f"The journal {self.path} is busy: a newer device, or another process, has it. "
                "Give each device a file of its own, or make them all before the first one runs."
            )

    def _recorded(self, number: int) -> Slot:
        with self.storage.transaction() as db:
            [(_, lane, *request, plans)] = self.storage.rows(db, "batches", number=number)
        planned = [JobPlan(*plan) for plan in unpack(plans)]
        return Slot(lane, Request.from_columns(*request), planned, number, is_written=True)

    def _claim(self, lane: int, request: Request) -> Slot | None:
        """The oldest equal batch. It need not be the next: XLA and threads choose their order."""
        for unclaimed in (self._broken_off, self._owed):
            for number in (number for number, owner in unclaimed.items() if owner == lane):
                slot = self._recorded(number)
                if request.difference_from(slot.request) is None:
                    del unclaimed[number]
                    self._diverged.pop(lane, None)  # The script is back on its course.
                    self._changed.notify_all()
                    return slot
        return None

    def _new_slot(self, lane: int, request: Request, plans: list[JobPlan]) -> Slot:
        """Something new may be paid for only once all that is recorded has been asked for."""
        if current_thread() is not main_thread():
            patience = OWN_LANE_SECONDS if lane in self._owed.values() else OTHER_LANES_SECONDS
            while self._owed and not self._diverged and self._changed.wait(patience):
                pass  # Each batch that another thread claims starts the clock again.
        if not self._owed:
            return Slot(lane, request, plans)
        own = next((number for number, owner in self._owed.items() if owner == lane), None)
        if own or not self._diverged:
            self._diverged[lane] = self._divergence(request, own or min(self._owed))
            self._changed.notify_all()
        raise CutError(self._diverged.get(lane) or next(iter(self._diverged.values())))

    def _divergence(self, request: Request, number: int) -> str:
        difference = request.difference_from(self._recorded(number).request)
        return (
            f"The script has diverged from its journal {self.path} at batch {number}: "
            f"{difference or 'another member of the pool ran it'}. Nothing was submitted for it, "
            "and the file is unchanged. Run the script as it was, with its own random numbers "
            "seeded, or name a new file."
        )

    def _entry_of(self, slot: Slot) -> Entry:
        entry = Entry(slot.plans, slot.request.sensors, partial(self._save, slot))
        # As a writer, and for a new batch too: a file that is busy or gone must cost no shot.
        with self.storage.transaction(writing=True) as db:
            for _, position, job_id, bits in self.storage.rows(db, "jobs", batch=slot.number or 0):
                entry.job_ids[position] = job_id
                if bits is not None:
                    entry.results[position] = bits
        return entry

    def _save(self, slot: Slot, position: int, job_id: str | None, bits: bytes | None) -> None:
        with self._changed:
            with self.storage.transaction(writing=True) as db:
                number = slot.number
                if number is None:
                    [(number,)] = db.execute("SELECT count(*) + 1 FROM batches")
                if not slot.is_written:
                    batch = (number, slot.lane, *slot.request.columns(), pack(slot.plans))
                    write(db, "batches", batch)
                if job_id is None:
                    db.execute(
                        "DELETE FROM jobs WHERE (batch, position) = (?, ?)", (number, position)
                    )
                else:
                    write(db, "jobs", (number, position, job_id, bits))
            slot.number, slot.is_written = number, True
