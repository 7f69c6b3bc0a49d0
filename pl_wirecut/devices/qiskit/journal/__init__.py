"""A file of the jobs that a script submitted and their results, so that it can be run again.

``storage`` is the file, ``requests`` tells whether two batches ask for the same, ``replay`` matches
a run's batches with the file's, and an ``entry`` follows the jobs of one.
"""

from pl_wirecut.devices.qiskit.journal.entry import Entry
from pl_wirecut.devices.qiskit.journal.replay import Journal, open_journal
from pl_wirecut.devices.qiskit.journal.requests import Request

__all__ = ["Entry", "Journal", "Request", "open_journal"]
