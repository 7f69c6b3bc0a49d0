"""Submit a batch's jobs and wait for them, so that no fault loses shots that were paid for."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Thread

from qiskit.primitives.containers.sampler_pub import SamplerPub
from tqdm import tqdm

from pl_wirecut.devices.faults import JobError, listing
from pl_wirecut.devices.qiskit.backends import is_simulated
from pl_wirecut.devices.qiskit.channels.base import Bits, Channel, FailedJob, Job, Order
from pl_wirecut.devices.qiskit.fetching import DEAD, fetch, find, status_of
from pl_wirecut.devices.qiskit.journal import Entry
from pl_wirecut.support.progress import progress_bar

logger = logging.getLogger(__name__)

TICK_SECONDS = 1.0


@dataclass
class Batch:
    """The jobs of one call of the device, each known by its position.

    Attributes:
        orders: What each job is to run.
        pubs: Gives the circuits and angles of the job at a position.
        channel: The way to the backend.
        entry: What a journal knows of these jobs already. It is told of each step.
        track: Takes entries for the device's tracker.
    """

    orders: Sequence[Order]
    pubs: Callable[[int], Sequence[SamplerPub]]
    channel: Channel
    entry: Entry
    track: Callable[..., None]
    waiting: dict[int, Job] = field(default_factory=dict, init=False)
    job_ids: list[str] = field(default_factory=list, init=False)

    def run(self, history: list[str]) -> list[Bits]:
        """The bits of each job. ``history`` holds the ids of earlier jobs, and gains these."""
        try:
            # All are submitted first, so that they wait in the queue together.
            for position in range(len(self.orders)):
                self._start(position)
            self._wait()
        except KeyboardInterrupt as interrupt:
            if unfinished := ", ".join(map(_id_of, self.waiting.values())):
                note = f"Interrupted. Not cancelled, and maybe still running: {unfinished}."
                logger.warning(note)
                interrupt.add_note(note)
            raise
        except Exception as error:
            for position in list(self.waiting):
                self._rescue(position)
            earlier = [job_id for job_id in history if job_id not in self.job_ids]
            message = f"{error} {self._whereabouts(earlier)}"
            raise JobError(message, [*earlier, *self.job_ids]) from error
        finally:
            history.extend(self.job_ids)
        return [
            self.entry.bits(position, order.shots, order.widths)
            for position, order in enumerate(self.orders)
        ]

    def _start(self, position: int) -> None:
        if (job_id := self.entry.job_ids.get(position)) is not None:
            self.job_ids.append(job_id)
            if self.entry.has_result(position) or self._resume(position, job_id):
                self.track(replayed_jobs=1)
                return
        order = self.orders[position]
        # Never retried: a request that timed out may have been accepted, and would be paid twice.
        try:
            job = self.waiting[position] = self.channel.submit(self.pubs(position), order)
        except Exception as error:
            raise JobError(f"A job could not be submitted ({error}).") from error
        self.job_ids.append(job_id := _id_of(job))
        self.entry.submitted(position, job_id)
        if self.entry.is_kept and hasattr(job, "persist"):
            job.persist()  # AQT finds only the jobs that it was asked to remember.
        circuits, shots = len(order.widths), len(order.widths) * order.shots
        logger.info("Submitted job %s: %d circuits, %d shots in all.", job_id, circuits, shots)
        self.track(jobs=1, job_ids=job_id)
        if self.entry.is_kept and self.channel.finder is None:
            self._rescue(position)  # Some backends return from run() only when they are done.

    def _resume(self, position: int, job_id: str) -> bool:
        """Take up a job that an earlier run left, unless it is beyond reach or dead."""
        if (finder := self.channel.finder) is None:
            if not is_simulated(self.channel.backend):
                warnings.warn(
                    f"The journal has no result of job {job_id}, and {self.channel.backend.name} "
                    "cannot find a job by its id. Its circuits are submitted again.",
                    stacklevel=2,
                )
            return False
        job = find(finder, job_id)
        if (status := status_of(job)) in DEAD:
            logger.warning("Job %s ended as %s. Its circuits are submitted again.", job_id, status)
            return False
        logger.info("Resumed job %s.", job_id)
        self.waiting[position] = job
        return True

    def _wait(self) -> None:
        with progress_bar("Waiting", total=len(self.waiting), unit="job") as bar, _ticking(bar):
            for position, job in list(self.waiting.items()):
                bar.set_description(f"Waiting for job {_id_of(job)}", refresh=False)
                try:
                    bits = fetch(job, self.channel, self.orders[position])
                except FailedJob:
                    self.entry.failed(position)
                    raise
                self._finish(position, bits)
                bar.update()

    def _rescue(self, position: int) -> None:
        """Put a result in the journal if it is there for the taking."""
        job = self.waiting[position]
        if self.entry.is_kept and status_of(job) == "DONE":
            with suppress(Exception):  # The job then stays on the list, and in the journal.
                self._finish(position, self.channel.read(job.result(), self.orders[position]))

    def _finish(self, position: int, bits: Bits) -> None:
        self.entry.finished(position, bits)
        del self.waiting[position]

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
        return text


def _id_of(job: Job) -> str:
    return str(job.job_id())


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
