"""An index of the journal's batches that a run has not used, to look up new batches in.

A *lane* is the index of the pool member that ran a batch, or 0 without a pool.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from pl_wirecut._core.devices.qiskit.journal.angles import SINGLE_TOLERANCE
from pl_wirecut._core.devices.qiskit.journal.entry import KeptEntry, Notes
from pl_wirecut._core.devices.qiskit.journal.matching import Fingerprint, Query
from pl_wirecut._core.devices.qiskit.journal.requests import Request
from pl_wirecut._core.devices.qiskit.journal.storage import Storage


class Listing(NamedTuple):
    """A summary of one batch in a journal's file, which is enough to rule most batches out."""

    number: int
    lane: int
    notes: Notes
    is_mitigated: bool
    fingerprint: Fingerprint


class Catalogue:
    """An index of the batches in a journal. ``unused`` has those that this run has not taken."""

    def __init__(self, storage: Storage) -> None:
        self.unused: dict[int, Listing] = {}
        self._last_in_lane: dict[int, int] = {}
        with storage.transaction() as db:
            for number, lane, *columns, _ in storage.rows(db, "batches"):
                if (notes := Notes.read(storage, db, number)).follows is None:
                    notes = notes._replace(follows=self._last_in_lane.get(lane, 0))
                self._add(number, lane, notes, Request.from_columns(*columns))
                self._last_in_lane[lane] = number
        self.unusable = {n for n, b in self.unused.items() if b.notes.is_unusable}
        # To turn mitigation off is the remedy for a bad qubit, and must not lose the steps so far.
        self.has_mitigation_to_replay = bool(self.unusable) and any(
            b.is_mitigated and not b.notes.is_unusable for b in self.unused.values()
        )
        # Only format version 1 leaves is_for_gradient open, and only a pool has a second lane.
        old = {n: b.lane for n, b in self.unused.items() if b.notes.is_for_gradient is None}
        self.has_old_batches = bool(old)
        self._of_an_old_pool = set(old) if any(old.values()) else set()
        lanes: dict[int, list[int]] = {}
        for listing in self.unused.values():
            lanes.setdefault(listing.lane, []).append(listing.number)
        singles = [(number,) for number in self.unused]
        pairs = [pair for own in lanes.values() for pair in pairwise(own)]
        # Sorted, so that a look-up does not pass over every step of a long training run.
        self._by_angles = sorted(map(self._with_angles, [*singles, *pairs]))

    def unused_in(self, lane: int) -> set[int]:
        """Return the numbers of the unused batches that this member of a pool ran."""
        return {number for number, listing in self.unused.items() if listing.lane == lane}

    def left_by_an_old_pool(self, lane: int) -> set[int]:
        """Return the numbers of a pool member's unused batches that release 0.2 recorded."""
        return self._of_an_old_pool and self._of_an_old_pool & self.unused_in(lane)

    def put_back(self, entry: KeptEntry) -> None:
        """List a batch as unused again after a failed call, so that a retry continues from it."""
        if entry.number is not None and entry.request is not None:
            self._add(entry.number, entry.lane, entry.notes, entry.request)
            insort(self._by_angles, self._with_angles((entry.number,)))

    def candidates(self, query: Query, lane: int, previous: int) -> list[tuple[Listing, ...]]:
        """Return the unused batches that may hold just the query's circuits, best first.

        A candidate is one batch, or two neighbours: release 0.2 sent the circuits with trained
        gates apart from the others. Among equals, the best is one that was recorded right after
        batch ``previous``, which this run has just used. Failing that, it is the oldest.
        """

        def rank(batches: tuple[Listing, ...]) -> tuple[int, ...]:
            uses = (None, query.context.is_for_gradient)
            return (
                any(b.notes.is_unusable for b in batches),
                any(b.is_mitigated != query.is_mitigated for b in batches),
                batches[0].lane != lane,
                any(b.notes.is_for_gradient not in uses for b in batches),
                batches[0].notes.follows != previous,
                batches[0].number,
            )

        found = (
            batches
            for batches in self._near(query.fingerprint)
            if query.fingerprint.may_be_union_of(*(b.fingerprint for b in batches))
            and all(self._may_serve(b, query) for b in batches)
        )
        return sorted(found, key=rank)

    def first_half(self, query: Query, lane: int) -> Listing | None:
        """Return a lane's last batch, if it may be half of the query that release 0.2 left.

        That release sent one evaluation as two batches, and may have died between them.
        """
        last = self.unused.get(self._last_in_lane.get(lane, 0))
        if last is None or last.notes.is_for_gradient is not None or last.notes.is_unusable:
            return None
        is_smaller = last.fingerprint.circuits < query.fingerprint.circuits
        return last if is_smaller and last.is_mitigated == query.is_mitigated else None

    def close_lane(self, lane: int) -> None:
        """Note that a lane has a new batch, so that its last recorded one needs no second half."""
        self._last_in_lane.pop(lane, None)

    def _add(self, number: int, lane: int, notes: Notes, request: Request) -> None:
        is_mitigated, fingerprint = bool(request.readout_qubits), Fingerprint.of(request)
        self.unused[number] = Listing(number, lane, notes, is_mitigated, fingerprint)

    def _with_angles(self, numbers: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return sum(self.unused[number].fingerprint.angles for number in numbers), numbers

    def _near(self, wanted: Fingerprint) -> Iterator[tuple[Listing, ...]]:
        """Yield the unused batches, and pairs of neighbours, whose angles have about this sum."""
        reach = 2 * wanted.slack + SINGLE_TOLERANCE
        start = bisect_left(self._by_angles, (wanted.angles - reach,))
        stop = bisect_left(self._by_angles, (wanted.angles + reach,))
        for _, numbers in self._by_angles[start:stop]:
            if all(number in self.unused for number in numbers):
                yield tuple(self.unused[number] for number in numbers)

    def _may_serve(self, listing: Listing, query: Query) -> bool:
        if not query.may_have_signature(listing.notes.signature):
            return False
        if listing.is_mitigated == query.is_mitigated:
            return True
        is_usable = not listing.notes.is_unusable
        return listing.is_mitigated and is_usable and self.has_mitigation_to_replay
