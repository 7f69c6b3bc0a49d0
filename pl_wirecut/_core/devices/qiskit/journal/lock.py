"""Keep other processes out of a journal."""

import os
import sqlite3
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from pl_wirecut._core.devices.qiskit.journal.storage import busy, naming_the_cause

if sys.platform != "win32":
    import fcntl


class JournalLock:
    """An exclusive lock on a journal, held while this object lives or until the process dies.

    It locks an empty file beside the journal, so that the journal itself can still be read.
    """

    def __init__(self, journal: Path) -> None:
        path = journal.with_name(f"{journal.name}-lock")
        self._holder: sqlite3.Connection | BinaryIO
        with naming_the_cause(journal):
            # SQLite's lock serves on Windows. Elsewhere it only shows whether release 0.2 has the
            # file, since a process loses it on closing any handle of the file, as a copy does.
            self._holder = sqlite3.connect(path, timeout=0, check_same_thread=False)
            self._holder.execute("PRAGMA journal_mode = OFF")
            self._holder.execute("BEGIN EXCLUSIVE")
            if sys.platform != "win32":
                self._holder.close()
                self._holder = _flocked(path, journal)
        weakref.finalize(self, _unlock, self._holder, path, os.getpid())
        _HELD.add(self)


_HELD: "weakref.WeakSet[JournalLock]" = weakref.WeakSet()

if sys.platform != "win32":

    def _flocked(path: Path, journal: Path) -> BinaryIO:
        """The file, open and locked. The lock belongs to this handle alone."""
        while True:
            file = path.open("ab")
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                file.close()
                raise busy(journal) from error
            if os.fstat(file.fileno()).st_nlink:  # Or its last holder has just removed it.
                return file
            file.close()

    def _let_go_in_a_child() -> None:
        """A forked worker shares the handle, and would keep the lock after its parent died."""
        for lock in _HELD:
            lock._holder.close()

    os.register_at_fork(after_in_child=_let_go_in_a_child)


def _unlock(holder: sqlite3.Connection | BinaryIO, path: Path, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):  # Windows keeps an open file.
            path.unlink()
        holder.close()
