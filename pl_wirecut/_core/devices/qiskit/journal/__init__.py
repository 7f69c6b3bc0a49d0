"""A file of the jobs that a script submitted and their results, so that it can be run again.

``storage`` is the file and ``lock`` guards it. ``requests`` says what a batch asks for, and
``matching`` whether recorded batches hold that. ``replay`` hands each of them out once in a run,
and an ``entry`` follows the jobs of one.
"""

from pl_wirecut._core.devices.qiskit.journal.entry import Entry
from pl_wirecut._core.devices.qiskit.journal.matching import Query
from pl_wirecut._core.devices.qiskit.journal.replay import Journal, Portion, open_journal
from pl_wirecut._core.devices.qiskit.journal.requests import Request

__all__ = ["Entry", "Journal", "Portion", "Query", "Request", "open_journal"]
