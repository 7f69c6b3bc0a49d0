"""Submit a batch's jobs and wait for them. After a fault, the error names the jobs' ids."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from threading import Event, Thread

from qiskit.primitives.containers.sampler_pub import SamplerPub
from tqdm import tqdm

from pl_wirecut._core.devices.job_error import JobError, listing
from pl_wirecut._core.devices.qiskit.backends import is_simulated
from pl_wirecut._core.devices.qiskit.batching import JobPlan
from pl_wirecut._core.devices.qiskit.fetching import (
    DEAD,
    Retries,
    fetch,
    id_of,
    patiently,
    status_of,
)
from pl_wirecut._core.devices.qiskit.journal import Entry
from pl_wirecut._core.devices.qiskit.submission import (
    UncertainSubmission,
    cancel_twins,
    is_queue_full,
    new_tag,
    search_for_job,
    submit_once,
)
from pl_wirecut._core.devices.qiskit.transports.base import FailedJob, Order, ProviderJob, Transport
from pl_wirecut._core.progress import progress_bar

logger = logging.getLogger(__name__)

TICK_SECONDS = 1.0


@dataclass
class JobQueue:
    """Submits the jobs of one batch and waits for them. A job's *position* is its index there.

    Attributes:
        transport: Submits jobs to the backend.
        entry: The batch's planned jobs and their progress, which a journal may have recorded.
        track: Takes entries for the device's tracker.
        history: The ids of the device's jobs so far. This batch's are appended.
    """

    transport: Transport
    entry: Entry
    track: Callable[..., None]
    history: list[str]
    orders: Sequence[Order] = field(default=(), init=False)
    waiting: dict[int, ProviderJob] = field(default_factory=dict, init=False)
    job_ids: list[str] = field(default_factory=list, init=False)
    most_pending: int | None = field(default=None, init=False)
    _unlisted: dict[int, tuple[JobPlan, str]] = field(default_factory=dict, init=False)

    def resume(self) -> None:
        """Find the jobs that an earlier run submitted. Those that are dead or lost are dropped."""
        with self._naming_the_jobs():
            for position in range(len(self.entry.plans)):
                if position in self.entry.tags:
                    self._resume_by_tag(position, self.entry.tags[position])
                elif position in self.entry.job_ids:
                    self._resume_by_id(position, self.entry.job_ids[position])

    def tag(self, position: int) -> str:
        """Return a job's tag: a new one, or that of an earlier submission that was not found.

        A tag is a name by which a job can be found without its id. If the provider lists the
        earlier submission after all, the shared tag shows it to be a duplicate.
        """
        plan, tag = self._unlisted.get(position, (None, ""))
        return tag if plan == self.entry.plans[position] else new_tag()

    def run(self, orders: Sequence[Order], pubs: Callable[[int], Sequence[SamplerPub]]) -> None:
        """Submit the jobs that the entry lacks, and wait until it has every result.

        Args:
            orders: What the job at each position is to run.
            pubs: Gives the circuits and angles of the job at a position.
        """
        self.orders = orders
        for _ in self.entry.job_ids:
            self.track(replayed_jobs=1)
        with self._naming_the_jobs():
            if self.entry.unsubmitted:
                awaited = [*self.waiting, *self.entry.unsubmitted]
                self.entry.reserve(sum(orders[position].num_bytes for position in awaited))
            # As many as the provider takes are submitted first, to wait in its queue together.
            for position in self.entry.unsubmitted:
                self._start(position, pubs(position))
            self._wait(leaving=0)

    def _resume_by_id(self, position: int, job_id: str) -> None:
        self._note(job_id)
        if position in self.entry.results:
            return
        if (finder := self.transport.finder) is not None:
            job = patiently(partial(finder, job_id), f"Job {job_id} could not be found")
            self._take_up(position, job)
        else:
            self._drop(
                position,
                f"The journal has no result of job {job_id}, and {self.transport.backend.name} "
                "cannot find a job by its id. Its circuits are submitted again.",
            )

    def _resume_by_tag(self, position: int, tag: str) -> None:
        """Find a job by its tag, because an earlier run ended before it recorded the job's id."""
        if not self.transport.has_tags:
            self._drop(
                position,
                f"An earlier run ended while it submitted a job to {self.transport.backend.name}. "
                "Its circuits are submitted again. If the provider lists a stray job, cancel it.",
            )
            return
        search = partial(search_for_job, self.transport, tag)
        if (job := patiently(search, f"The search for a job with the tag {tag} failed")) is None:
            self._unlisted[position] = self.entry.plans[position], tag
            self.entry.failed(position)
            return
        cancel_twins(self.transport, tag, job)
        self._note(id_of(job))
        self.entry.submitted(position, id_of(job))
        self._take_up(position, job)

    def _take_up(self, position: int, job: ProviderJob) -> None:
        job_id, status = id_of(job), status_of(job)
        if status in DEAD:
            logger.warning("Job %s ended as %s. Its circuits are submitted again.", job_id, status)
            self.entry.failed(position)
        else:
            logger.info("Resumed job %s.", job_id)
            self.waiting[position] = job

    def _drop(self, position: int, warning: str) -> None:
        if not is_simulated(self.transport.backend):
            warnings.warn(warning, stacklevel=2)
        self.entry.failed(position)

    def _start(self, position: int, pubs: Sequence[SamplerPub]) -> None:
        job = self.waiting[position] = self._submit(position, pubs)
        self._note(job_id := id_of(job))
        self.entry.submitted(position, job_id)
        if self.entry.is_kept and hasattr(job, "persist"):
            job.persist()  # AQT finds only the jobs that it was asked to remember.
        order = self.orders[position]
        circuits, shots = len(order.widths), len(order.widths) * order.shots
        logger.info("Submitted job %s: %d circuits, %d shots in all.", job_id, circuits, shots)
        self.track(jobs=1, job_ids=job_id)
        cancel_twins(self.transport, order.tag, job)
        if self.entry.is_kept and self.transport.finder is None:
            self._rescue(position)  # Some backends return from run() only when they are done.

    def _submit(self, position: int, pubs: Sequence[SamplerPub]) -> ProviderJob:
        """Submit a job as soon as the provider has room for it."""
        order, retries = self.orders[position], Retries()
        while True:
            if self.most_pending is not None:
                self._wait(leaving=self.most_pending - 1)
            self.entry.submitting(position, order.tag)  # A journal that fails here costs no job.
            try:
                return submit_once(self.transport, pubs, order)
            except Exception as error:
                is_refused = not isinstance(error, UncertainSubmission)
                if is_refused:
                    self.entry.failed(position)
                if is_refused and is_queue_full(error) and self.waiting:
                    self.most_pending = len(self.waiting)
                    logger.info("The provider takes no more than %d jobs.", self.most_pending)
                elif is_refused and (is_queue_full(error) or self.transport.is_rate_limit(error)):
                    retries.pause(error, "A job could not be submitted")
                else:
                    raise JobError(f"A job could not be submitted ({error}).") from error

    def _wait(self, leaving: int) -> None:
        """Fetch the results of the oldest jobs, until only ``leaving`` are unfinished."""
        positions = list(self.waiting)[: max(0, len(self.waiting) - leaving)]
        with progress_bar("Waiting", total=len(positions), unit="job") as bar, _ticking(bar):
            for position in positions:
                job, order = self.waiting[position], self.orders[position]
                bar.set_description(f"Waiting for job {id_of(job)}", refresh=False)
                try:
                    self._finish(position, fetch(job, self.transport, order))
                except FailedJob:
                    self.entry.failed(position)
                    raise
                bar.update()

    def _rescue(self, position: int) -> None:
        """Record a job's result in the journal if the job has already finished."""
        job = self.waiting[position]
        if self.entry.is_kept and status_of(job) == "DONE":
            with suppress(Exception):  # The job then stays on the list, and in the journal.
                self._finish(position, self.transport.read(job.result(), self.orders[position]))

    def _finish(self, position: int, bits: bytes) -> None:
        self.entry.finished(position, bits)
        del self.waiting[position]  # A job may hold its reply, which is far larger than its bits.

    def _note(self, job_id: str) -> None:
        self.job_ids.append(job_id)
        self.history.append(job_id)

    @contextmanager
    def _naming_the_jobs(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if unfinished := ", ".join(map(id_of, self.waiting.values())):
                note = f"Interrupted. Not cancelled, and maybe still running: {unfinished}."
                logger.warning(note)
                interrupt.add_note(note)
            raise
        except Exception as error:
            for position in list(self.waiting) if self.orders else ():
                self._rescue(position)
            earlier = [job_id for job_id in self.history if job_id not in self.job_ids]
            message = f"{error} {self._whereabouts(earlier)}"
            raise JobError(message, [*earlier, *self.job_ids]) from error

    def _whereabouts(self, earlier: Sequence[str]) -> str:
        if self.job_ids:
            text = f"The jobs of this batch are {', '.join(self.job_ids)}. None was cancelled."
        else:
            text = "No job id was issued for this batch."
        if earlier:
            text += f" The device's earlier jobs are {listing(earlier)}."
        if self.entry.is_kept:
            text += " Run the script again to go on from its journal."
        if self.entry.is_kept and self.entry.job_ids.keys() - self.entry.results.keys():
            text += " If a job is lost for good, first call device.journal.give_up(job_id)."
        for tag in self.entry.tags.values() if self.entry.is_kept else ():
            text += f" To stop looking for a job, first call device.journal.give_up({tag!r})."
        return text


@contextmanager
def _ticking(bar: tqdm) -> Iterator[None]:
    """Keep the bar's clock running while this thread is blocked in ``job.result()``."""
    finished = Event()

    def tick() -> None:
        while not finished.wait(TICK_SECONDS):
            bar.miniters = 0  # Or tqdm redraws only when the count has moved.
            bar.update(0)

    ticker = Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        finished.set()
        ticker.join()
