"""``JobError``: the failure of a batch on a device whose jobs are paid for."""

from collections.abc import Sequence

from pl_wirecut._core.errors import CutError

MOST_IDS_SHOWN = 100


class JobError(CutError):
    """A batch that gave no result. ``job_ids`` holds the device's jobs so far, oldest first.

    >>> JobError("Job b was cancelled.", ["a", "b"]).job_ids
    ('a', 'b')
    """

    def __init__(self, message: str, job_ids: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.job_ids = tuple(job_ids)


def listing(job_ids: Sequence[str]) -> str:
    """Format the latest job ids for a message. A long training run has thousands."""
    shown = ", ".join(job_ids[-MOST_IDS_SHOWN:])
    hidden = len(job_ids) - MOST_IDS_SHOWN
    return f"{shown}, and {hidden} before them in this error's job_ids" if hidden > 0 else shown
