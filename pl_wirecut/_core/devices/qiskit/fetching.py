"""Fetch a job or its result from a provider, and retry while only the connection fails."""

import logging
from collections.abc import Callable
from contextlib import suppress
from time import sleep
from typing import TypeVar

from pl_wirecut._core.devices.job_error import JobError
from pl_wirecut._core.devices.qiskit.transports.base import (
    FailedJob,
    Order,
    PartialReply,
    ProviderJob,
    Transport,
    UnreadableReply,
)

logger = logging.getLogger(__name__)

RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 60)
ALIVE = ("INITIALIZING", "VALIDATING", "QUEUED", "RUNNING")
DEAD = ("CANCELLED", "ERROR")

Answer = TypeVar("Answer")


def id_of(job: ProviderJob) -> str:
    """Return the provider's id of a job, as a string. AQT's is a UUID."""
    return str(job.job_id())


def status_of(job: ProviderJob) -> str | None:
    """Return the name of a job's status, such as "DONE", or ``None`` if it cannot be fetched."""
    with suppress(Exception):
        status = job.status()
        return getattr(status, "name", status)
    return None


class Retries:
    """Counts consecutive failures to reach a provider, and pauses longer after each."""

    def __init__(self) -> None:
        self.failures = 0
        self.was_done = False

    def poll(self, job: ProviderJob) -> str | None:
        """Return a job's status, and reset the count of failures if the job is making progress.

        "DONE" resets it only once, or a bad reply would be fetched for ever.
        """
        status = status_of(job)
        if status in ALIVE or (status == "DONE" and not self.was_done):
            self.failures, self.was_done = 0, status == "DONE"
        return status

    def pause(self, error: Exception, what: str) -> None:
        """Wait before the next attempt, or raise a ``JobError`` if there have been too many."""
        if self.failures == len(RETRY_SECONDS):
            raise JobError(f"{what} in {self.failures + 1} attempts ({error}).") from error
        delay = RETRY_SECONDS[self.failures]
        self.failures += 1
        logger.warning("%s (%s). Next try in %d s.", what, error, delay)
        sleep(delay)


def patiently(ask: Callable[[], Answer], failure: str) -> Answer:
    """Call ``ask`` until it succeeds, with pauses. ``failure`` opens the error if it never does."""
    retries = Retries()
    while True:
        try:
            return ask()
        except Exception as error:
            retries.pause(error, failure)


def fetch(job: ProviderJob, transport: Transport, order: Order) -> bytes:
    """Wait for a job, and return its measured bits, packed eight to a byte.

    Raises:
        FailedJob: If the job failed or was cancelled.
        JobError: If its result cannot be fetched or read.
    """
    job_id, retries = id_of(job), Retries()
    while True:
        try:
            return transport.read(job.result(), order)
        except UnreadableReply as error:
            raise JobError(f"The reply to job {job_id} cannot be read: {error}.") from error
        except Exception as error:
            status = retries.poll(job)
            if status == "CANCELLED":
                raise FailedJob(f"Job {job_id} was cancelled.") from error
            if status == "ERROR" or isinstance(error, FailedJob):
                raise FailedJob(f"Job {job_id} failed ({error}).") from error
            if isinstance(error, PartialReply):
                retries.pause(error, f"Job {job_id} returned only part of its samples")
            else:
                retries.pause(error, f"The result of job {job_id} could not be fetched")
            retries.poll(job)  # result() polls too, for hours perhaps, but does not say so.
