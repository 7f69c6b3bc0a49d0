"""The journal: a file of a script's jobs and results, so that a second run does not pay again.

``storage`` is the file and ``lock`` guards it. ``requests`` describes a batch of circuits, and
``matching`` compares it with recorded ones, which the ``catalogue`` lists. ``replay`` hands out
each recorded batch once in a run, and an ``entry`` tracks the jobs of one.
"""

from pl_wirecut._core.devices.qiskit.journal.entry import Entry
from pl_wirecut._core.devices.qiskit.journal.matching import Query
from pl_wirecut._core.devices.qiskit.journal.replay import Journal, Portion, open_journal
from pl_wirecut._core.devices.qiskit.journal.requests import Request

__all__ = ["Entry", "Journal", "Portion", "Query", "Request", "open_journal"]
