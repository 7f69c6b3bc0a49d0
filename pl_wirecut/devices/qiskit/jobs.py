"""Submit jobs and wait for them, so that no fault loses shots that were paid for."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Event, Thread
from time import sleep

import numpy as np
from qiskit.primitives import BasePrimitiveJob
from qiskit.primitives.containers.sampler_pub import SamplerPub
from tqdm import tqdm

from pl_wirecut.devices.qiskit.structure import REGISTER
from pl_wirecut.errors import CutError
from pl_wirecut.support.progress import progress_bar

logger = logging.getLogger(__name__)

RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 60)
TICK_SECONDS = 1.0

Pubs = Sequence[SamplerPub]


class JobError(CutError):
    """A batch that gave no result. ``job_ids`` holds every job that was submitted for it.

    >>> JobError("Job b was cancelled.", ["a", "b"]).job_ids
    ('a', 'b')
    """

    def __init__(self, message: str, job_ids: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.job_ids = tuple(job_ids)


def run_jobs(
    batch: Sequence[Pubs], submit: Callable[[Pubs], BasePrimitiveJob]
) -> list[list[np.ndarray]]:
    """Run one job for each list of PUBs. Each PUB gives an array (bindings, shots, bits)."""
    jobs: list[BasePrimitiveJob] = []
    results: list[list[np.ndarray]] = []
    try:
        # All are submitted first, so that they wait in the queue together.
        for pubs in batch:
            jobs.append(_submit(pubs, submit))
        with progress_bar("Waiting", total=len(jobs), unit="job") as bar, _ticking(bar):
            for job, pubs in zip(jobs, batch, strict=True):
                bar.set_description(f"Waiting for job {job.job_id()}", refresh=False)
                results.append(_bits(job, pubs))
                bar.update()
    except KeyboardInterrupt as interrupt:
        if unfinished := [job.job_id() for job in jobs[len(results) :]]:
            note = f"Interrupted. Not cancelled, and maybe still running: {', '.join(unfinished)}."
            logger.warning(note)
            interrupt.add_note(note)
        raise
    except Exception as error:
        job_ids = [job.job_id() for job in jobs]
        raise JobError(f"{error} {_whereabouts(job_ids)}", job_ids) from error
    return results


def _whereabouts(job_ids: Sequence[str]) -> str:
    if not job_ids:
        return "No job id was issued."
    return (
        f"The jobs of this batch are {', '.join(job_ids)}. None was resubmitted or cancelled; "
        "on IBM's service, QiskitRuntimeService().job(job_id) retrieves one."
    )


def _submit(pubs: Pubs, submit: Callable[[Pubs], BasePrimitiveJob]) -> BasePrimitiveJob:
    # Never retried: a request that timed out may have been accepted, and would be paid twice.
    try:
        job = submit(pubs)
    except Exception as error:
        raise JobError(f"A job could not be submitted ({error}).") from error
    shots = sum(pub.size * pub.shots for pub in pubs)
    logger.info("Submitted job %s: %d circuits, %d shots in all.", job.job_id(), len(pubs), shots)
    return job


def _bits(job: BasePrimitiveJob, pubs: Pubs) -> list[np.ndarray]:
    registers = [result.data[REGISTER] for result in _result(job)]
    if len(registers) != len(pubs) or any(
        register.shape != pub.shape or register.num_shots < pub.shots
        for register, pub in zip(registers, pubs, strict=True)
    ):
        raise JobError(f"Job {job.job_id()} returned only part of its samples. Run it again.")
    return [register.to_bool_array(order="little") for register in registers]


def _result(job: BasePrimitiveJob) -> Sequence:
    """Wait for the result. If the job is sound and only the fetch fails, fetch again."""
    delays = iter(RETRY_SECONDS)
    while True:
        try:
            return list(job.result())
        except Exception as error:
            status = _status(job)
            if status == "CANCELLED":
                raise JobError(f"Job {job.job_id()} was cancelled.") from error
            if status == "ERROR":
                raise JobError(f"Job {job.job_id()} failed ({error}).") from error
            if (delay := next(delays, None)) is None:
                raise JobError(
                    f"The result of job {job.job_id()} could not be fetched in "
                    f"{len(RETRY_SECONDS) + 1} attempts ({error})."
                ) from error
            logger.warning(
                "Fetching job %s failed (%s). Trying again in %d s.", job.job_id(), error, delay
            )
            sleep(delay)


def _status(job: BasePrimitiveJob) -> str | None:
    """IBM's jobs give a string and local ones an enum. Without a connection there is none."""
    with suppress(Exception):
        status = job.status()
        return getattr(status, "name", status)
    return None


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
