"""Submit one job so that it is paid for once, whatever becomes of the provider's reply."""

import logging
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress

from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut._core.devices.qiskit import fetching
from pl_wirecut._core.devices.qiskit.fetching import DEAD, RETRY_SECONDS, id_of, status_of
from pl_wirecut._core.devices.qiskit.transports.base import Order, ProviderJob, Transport

logger = logging.getLogger(__name__)

MOST_POSTS = 3
SEARCH_SECONDS = (1, 2, 4, 8)
"""The pauses between searches for a job whose reply was lost. It may be slow to be listed."""

# Providers share no class of error for a full queue, so it is known by its words.
PENDING_JOBS = re.compile(
    r"\b(pending|queued|concurrent|simultaneous|unfinished|active|running|many) jobs"
    r"|\bjobs (pending|queued|in (the |your )?queue)|\bqueue is full|\bnumber of jobs",
    re.IGNORECASE,
)
LIMIT = re.compile(r"limit|maximum|too many|exceed|at most|full", re.IGNORECASE)


class UncertainSubmission(Exception):
    """The provider may have accepted the job. Only a later search by its tag can tell."""


def new_tag() -> str:
    """Return a random tag, by which a job can be found before the provider has given it an id."""
    return f"wirecut-{secrets.token_hex(8)}"


def is_queue_full(error: Exception) -> bool:
    """Return whether a submission was refused because the user has too many unfinished jobs."""
    return bool(PENDING_JOBS.search(str(error)) and LIMIT.search(str(error)))


def submit_once(transport: Transport, pubs: Sequence[SamplerPub], order: Order) -> ProviderJob:
    """Start a job. If the reply is lost, look for the job before posting it again.

    Raises:
        UncertainSubmission: A reply was lost, and no job with the tag could be found.
        Exception: Whatever the provider's client raises when it refuses the job.
    """
    if not transport.has_tags:
        # Never posted again: a request that timed out may have been accepted.
        return transport.submit(pubs, order)
    lost: Exception | None = None
    posts = refusals = 0
    while posts < MOST_POSTS and refusals <= len(RETRY_SECONDS):
        try:
            return transport.submit(pubs, order)
        except Exception as error:
            if lost is None and not transport.may_have_arrived(error):
                raise
            logger.warning("Submitting a job failed (%s). Looking for tag %s.", error, order.tag)
            lost = error
        try:
            if (job := search_for_job(transport, order.tag)) is not None:
                return job
        except Exception as failure:
            raise UncertainSubmission(
                f"{lost}; it may have been accepted, but the search for its tag {order.tag} "
                f"failed: {failure}"
            ) from lost
        if transport.is_rate_limit(lost):  # It made no job, and the search has waited.
            refusals += 1
        else:
            posts += 1
    raise UncertainSubmission(f"{lost}; no job has the tag {order.tag} yet") from lost


def search_for_job(transport: Transport, tag: str) -> ProviderJob | None:
    """Return the job with this tag, allowing for a provider that is slow to list it.

    Raises:
        Exception: Whatever the provider's client raises, if the last search fails.
    """
    for delay in SEARCH_SECONDS:
        with suppress(Exception):
            if (job := _job_with_tag(transport, tag)) is not None:
                return job
        fetching.sleep(delay)
    return _job_with_tag(transport, tag)


def _job_with_tag(transport: Transport, tag: str) -> ProviderJob | None:
    """Return the provider's job with this tag, the most advanced if there are several."""

    def progress(job: ProviderJob) -> tuple[bool, ...]:
        status = status_of(job)
        return status == "DONE", status == "RUNNING", status not in DEAD

    return max(transport.jobs_with_tag(tag), key=progress, default=None)


def cancel_twins(transport: Transport, tag: str, kept: ProviderJob) -> None:
    """Cancel the other jobs with this tag, which a repeated post has made."""
    twins = []
    with suppress(Exception):  # The job itself is safe, and a twin is rare.
        twins = [job for job in transport.jobs_with_tag(tag) if id_of(job) != id_of(kept)]
    for twin in (twin for twin in twins if status_of(twin) not in DEAD):
        outcome = "was cancelled"
        try:
            twin.cancel()
        except Exception as error:
            outcome = f"could not be cancelled ({error})"
        logger.warning("Job %s repeats job %s, and %s.", id_of(twin), id_of(kept), outcome)
