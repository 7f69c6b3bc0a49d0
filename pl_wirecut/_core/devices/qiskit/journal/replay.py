"""``Journal``: answer a run's batches from recorded results, and record the new ones."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from threading import Condition, RLock, current_thread, main_thread
from typing import Any, NamedTuple, NoReturn, Self
from weakref import WeakValueDictionary

import numpy as np

from pl_wirecut._core.devices.qiskit.journal.catalogue import Catalogue, Listing
from pl_wirecut._core.devices.qiskit.journal.entry import Entry, KeptEntry, Notes
from pl_wirecut._core.devices.qiskit.journal.lock import JournalLock
from pl_wirecut._core.devices.qiskit.journal.matching import Query
from pl_wirecut._core.devices.qiskit.journal.storage import Storage, write
from pl_wirecut._core.errors import CutError

# How long a thread whose batch is new waits for another to make the run's first match: one of its
# own lane, which only XLA may start, or one of a pool's other members, which is sure to come.
OWN_LANE_SECONDS = 2.0
OTHER_LANES_SECONDS = 30.0

_OPEN: "WeakValueDictionary[Path, Journal]" = WeakValueDictionary()
_LOCKS: "WeakValueDictionary[Path, JournalLock]" = WeakValueDictionary()
_OPENING = RLock()


def open_journal(path: Any) -> "Journal":
    """Open the journal at ``path`` for a new device, creating the file if need be.

    Devices that are made before any of them runs belong to one run, and share it. A device that
    is made later starts the run again, as when a notebook's cells are run a second time.
    """
    if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
        raise CutError(f'journal={path!r} must be the path of a file, such as "run.sqlite".')
    path = Path(path).expanduser().resolve()
    with _OPENING:
        lock = _LOCKS[path] = _LOCKS.get(path) or JournalLock(path)
        storage = Storage(path)
        if earlier := _OPEN.get(path):
            if not earlier.has_run and earlier.storage.entropy == storage.entropy:
                return earlier
            earlier.is_replaced = True
        journal = _OPEN[path] = Journal(storage, lock)
        return journal


class Portion(NamedTuple):
    """The indices of some circuits of a batch, and the journal's entry for their jobs."""

    indices: list[int]
    entry: Entry


class Journal:
    """A journal of paid jobs, as one run of a script uses it.

    Each recorded batch answers at most one request in a run. Each member of a pool has a *lane*,
    its own sequence of batches, and takes from that first, since members run in no fixed order.
    """

    def __init__(self, storage: Storage, lock: JournalLock) -> None:
        self.storage, self.lock = storage, lock
        self.has_run = self.is_replaced = False
        self._catalogue = Catalogue(storage)
        self._may_submit = self._has_refused = self._is_extended = False
        self._has_failed = False
        self._previous: dict[int, int] = {}  # For each lane, the batch that it used last.
        self._seeds_given, self._decided = count(), set[str]()
        self._changed = Condition()
        self._process = os.getpid()

    def __deepcopy__(self, memo: dict) -> Self:
        return self  # Two copies would hand out the same samples.

    def __reduce__(self) -> NoReturn:
        raise CutError("A device with a journal cannot be pickled. Make it where it is to run.")

    @property
    def path(self) -> Path:
        """The path of the journal's file."""
        return self.storage.path

    @property
    def is_old(self) -> bool:
        """Whether the file holds batches that release 0.2 recorded."""
        return self._catalogue.has_old_batches

    @property
    def has_mitigation_to_replay(self) -> bool:
        """Whether batches with readout mitigation are replayed even if it is now turned off."""
        return self._catalogue.has_mitigation_to_replay

    def host_seed(self) -> int:
        """Return a new seed for a cut QNode. Each run of the script gets the same sequence."""
        seeds = np.random.SeedSequence(self.storage.entropy, spawn_key=(next(self._seeds_given),))
        return int(seeds.generate_state(1, np.uint64)[0] >> 1)

    def recalled(self, name: str, decide: Callable[[], str]) -> str:
        """Return the recorded decision of this name, or else record and return ``decide()``.

        A decision binds later runs only once the journal has paid jobs, which may rest on it.
        """
        with self.storage.transaction() as db:
            found = list(self.storage.rows(db, "decisions", name=name))
        if found and (name in self._decided or self.storage.paid_batches()):
            return found[0][1]
        decision = decide()
        with self.storage.transaction(writing=True) as db:
            write(db, "decisions", (name, decision))
        self._decided.add(name)
        return decision

    def extend(self) -> None:
        """Let this run submit and append, even if its first batch matches nothing in the file.

        Call it after making the device, when a different script is to go on in the same file.
        """
        with self._changed:
            self._is_extended = True
            self._allow_submissions()

    def give_up(self, job_id: str) -> None:
        """Forget a job whose result is not to be had, so that its circuits are submitted again.

        If an error said that its batch's readout calibration cannot serve, the whole batch is
        forgotten. Any other job that has its result is kept.

        Args:
            job_id: The provider's id of the job, or its tag if no id came back.

        Raises:
            CutError: The journal has no such job, or has its result.
        """
        with self._changed, self.storage.transaction(writing=True) as db:
            found = db.execute("SELECT batch FROM jobs WHERE id = ?", [job_id]).fetchall()
            unusable = [row for row in found if Notes.read(self.storage, db, *row).is_unusable]
            db.executemany("DELETE FROM jobs WHERE batch = ?", unusable)
            awaited = db.execute("DELETE FROM jobs WHERE id = ? AND bits IS NULL", [job_id])
            tagged = db.execute("DELETE FROM tags WHERE tag = ?", [job_id])
            if not (unusable or awaited.rowcount or tagged.rowcount):
                raise CutError(f"The journal {self.path} is not waiting for a job {job_id!r}.")

    @contextmanager
    def portions(self, lane: int, query: Query) -> Iterator[list[Portion]]:
        """Yield the recorded batches that hold a query's circuits, or else a new entry for them.

        Raises:
            CutError: Nothing of this run has matched so far, and the file holds paid jobs.
        """
        with self._changed:
            self._check_ownership()
            self.has_run = True
            found = self._recorded(lane, query) or self._new(lane, query)
            self._allow_submissions()
            self._salt_seeds(lane, [entry for _, entry in found])
        try:
            yield [Portion(*portion) for portion in found]
        except BaseException:
            with self._changed:
                self._has_failed = True
                for _, entry in found:
                    self._catalogue.put_back(entry)
            raise
        self._previous[lane] = max(entry.number or 0 for _, entry in found)

    def _allow_submissions(self) -> None:
        self._may_submit = True
        self._changed.notify_all()

    def _check_ownership(self) -> None:
        if self.is_replaced or os.getpid() != self._process:
            raise CutError(
                f"The journal {self.path} is busy: a newer device, or another process, has it. "
                "Give each device a file of its own, or make them all before the first one runs."
            )

    def _recorded(self, lane: int, query: Query) -> list[tuple[list[int], KeptEntry]]:
        for batches in self._catalogue.candidates(query, lane, self._previous.get(lane, 0)):
            if not (found := self._matched(batches, query)):
                continue
            if query.context.is_for_gradient or not any(b.notes.is_for_gradient for b in batches):
                return self._take(found, lane, query)
            # A loss that the script has begun to print. If it took this value, the gradient would
            # get other shots, and every later step other angles than those that are paid for.
            self._allow_submissions()
        return []

    def _matched(
        self, batches: Sequence[Listing], query: Query
    ) -> list[tuple[list[int], KeptEntry]]:
        entries = [KeptEntry.read(self.storage, batch.number) for batch in batches]
        indices = query.indices_in([entry.request for entry in entries if entry.request])
        return [] if indices is None else list(zip(indices, entries, strict=True))

    def _take(
        self, found: list[tuple[list[int], KeptEntry]], lane: int, query: Query
    ) -> list[tuple[list[int], KeptEntry]]:
        for _, entry in found:
            entry.hand_over(lane, query.context.is_for_gradient)
            del self._catalogue.unused[entry.number or 0]
        return found

    def _new(self, lane: int, query: Query) -> list[tuple[list[int], KeptEntry]]:
        last = self._catalogue.first_half(query, lane)
        half = self._matched([last], query) if last else []
        # A half may have no angle of the script's, so it says nothing for the file's other batches.
        halves = {entry.number for _, entry in half}
        self._protect_an_old_pool(lane, apart_from=halves)
        # Nor does a batch that a bad qubit has spoilt, whose remedy is to run it otherwise.
        self._require_a_match(lane, query, apart_from=halves | self._catalogue.unusable)
        # Another thread may have taken it during the wait.
        half = [(own, entry) for own, entry in half if entry.number in self._catalogue.unused]
        self._catalogue.close_lane(lane)
        recorded = {index for indices, _ in half for index in indices}
        rest = [index for index in range(len(query.request.circuits)) if index not in recorded]
        follows = self._previous.get(lane, 0)
        notes = Notes(query.context.is_for_gradient, False, follows, query.signature)
        entry = KeptEntry(storage=self.storage, lane=lane, notes=notes)
        return [*self._take(half, lane, query), (rest, entry)]

    def _protect_an_old_pool(self, lane: int, apart_from: set[int | None]) -> None:
        """Refuse to submit while a pool's batches from release 0.2 are unused.

        They may hold the same circuits, shared out differently among the members.
        """
        left = self._catalogue.left_by_an_old_pool(lane) - apart_from
        if left and not self._is_extended and left & self.storage.paid_batches():
            raise CutError(
                f"The journal {self.path} was written by a pool under pl-wirecut 0.2. It has "
                "results that this run has not used, and none matches this batch, so it was not "
                "submitted. If the script has changed, call journal.extend() on each member to "
                "pay for what does not match."
            )

    def _require_a_match(self, lane: int, query: Query, apart_from: set[int | None]) -> None:
        if self._may_submit or not (paid := self.storage.paid_batches() - apart_from):
            return
        own = paid & self._catalogue.unused_in(lane)
        if current_thread() is not main_thread():
            patience = OWN_LANE_SECONDS if own else OTHER_LANES_SECONDS
            self._changed.wait_for(lambda: self._may_submit or self._has_refused, patience)
        if self._may_submit:
            return
        self._has_refused = True
        self._changed.notify_all()
        first = KeptEntry.read(self.storage, min(own or paid))
        raise CutError(
            f"The script has diverged from its journal {self.path} at batch {first.number}: "
            f"{_difference(query, first)}. Its first request matches nothing in the file, "
            "so nothing was submitted. The likely cause is an unseeded start: seed the script's "
            "own random numbers, such as its first angles. If it is meant to differ, call "
            "dev.journal.extend() after you make the device, or name a new file."
        )

    def _salt_seeds(self, lane: int, entries: Sequence[KeptEntry]) -> None:
        """Alter the seeds of new jobs, so that a simulator does not repeat recorded samples."""
        for entry in entries:
            if entry.number is None or len(entry.results) < len(entry.plans):
                paid = self.storage.paid_batches()
                # A call that failed has drawn seeds that the next run will not draw.
                if self._has_failed or paid & self._catalogue.unused_in(lane):
                    entry.seed_salt = entry.number or max(paid, default=0) + 1


def _difference(query: Query, recorded: KeptEntry) -> str:
    """Describe, for a message, how a query differs from a recorded batch."""
    old = recorded.request
    assert old is not None
    if bool(old.readout_qubits) != query.is_mitigated:
        now, then = ("on", "off") if query.is_mitigated else ("off", "on")
        return f"readout mitigation is {now}, and was {then}"
    new, indices = query.request, list(range(len(query.request.circuits)))
    own = old.without_calibration()
    if old.readout_qubits and [c.gates for c in new.circuits] == [c.gates for c in own.circuits]:
        new, own = query.calibrated(indices, old.readout_qubits) or new, old
    if query.may_have_signature(recorded.notes.signature):
        otherwise = "that batch cannot serve it"
    else:
        otherwise = "it is a round of a circuit with other angles"
    return new.difference_from(own, query.is_single) or otherwise
