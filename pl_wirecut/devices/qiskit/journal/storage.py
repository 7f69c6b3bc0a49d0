"""The journal's SQLite file: its format, its checks, and its lock."""

import os
import secrets
import sqlite3
import weakref
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from pl_wirecut.errors import CutError

APPLICATION_ID = int.from_bytes(b"wcut")
VERSION = 1
BUSY_SECONDS = 5.0

# Each row also ends in a checksum, as SQLite does not notice a changed value.
TABLES = {
    "origin": "entropy TEXT",
    # circuits and plans are JSON, and angles little-endian doubles; zlib compresses all three.
    "batches": "number INTEGER, lane INTEGER, backend TEXT, circuits BLOB, angles BLOB, plans BLOB",
    # bits is NULL until the result arrives, and then holds the job's shots, eight bits a byte.
    "jobs": "batch INTEGER, position INTEGER, id TEXT, bits BLOB",
}
KEYS = {"origin": "entropy", "batches": "number", "jobs": "batch, position"}

Row = tuple


class Lock:
    """Keeps other processes out for as long as it lives. The system frees it if this one dies.

    It is an empty database beside the journal, so that the journal itself can still be read.
    """

    def __init__(self, journal: Path) -> None:
        path = journal.with_name(f"{journal.name}-lock")
        with _naming_the_cause(journal):
            connection = sqlite3.connect(path, timeout=0, check_same_thread=False)
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        weakref.finalize(self, _unlock, connection, path, os.getpid())


def _unlock(connection: sqlite3.Connection, path: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child does not hold the lock.
        with suppress(OSError):  # Windows keeps an open file.
            path.unlink()
        connection.close()


class Storage:
    """A journal's file, made if it is new and checked if it is not."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.transaction(mode="rwc") as db:
            if not path.stat().st_size:  # Also if a process died while it made the file.
                _create(db)
            self._check(db)
            [(entropy,)] = self.rows(db, "origin")
        self.entropy = int(entropy, 16)

    @contextmanager
    def transaction(self, writing: bool = False, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """What is written inside is on the disk afterwards, all of it or none."""
        address = f"{self.path.as_uri()}?mode={mode}"
        with (
            _naming_the_cause(self.path),
            closing(sqlite3.connect(address, timeout=BUSY_SECONDS, uri=True)) as db,
            db,
        ):
            db.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            db.execute("SELECT count(*) FROM sqlite_master")  # Undoes a write that was cut short.
            yield db

    def rows(self, db: sqlite3.Connection, table: str, **equal: int | str) -> Iterator[Row]:
        """A table's rows, in the order of their keys, that have these values."""
        where = " AND ".join(["1", *(f"{column} = :{column}" for column in equal)])
        query = f"SELECT * FROM {table} WHERE {where} ORDER BY {KEYS[table]}"
        for *row, checksum in db.execute(query, equal):
            if checksum != _checksum(tuple(row)):
                raise damaged(self.path, f"a row of its {table} fails its checksum")
            yield tuple(row)

    def _check(self, db: sqlite3.Connection) -> None:
        [(application,)] = db.execute("PRAGMA application_id")
        [(version,)] = db.execute("PRAGMA user_version")
        if application != APPLICATION_ID:
            raise CutError(
                f"{self.path} is a database, but not a journal of pl-wirecut. Name another file."
            )
        if version > VERSION:
            raise CutError(
                f"The journal {self.path} has format version {version}, which is newer than "
                f"version {VERSION} of this pl-wirecut. Upgrade pl-wirecut, or name another file."
            )
        if version < 1 or db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise damaged(self.path, "it fails SQLite's check")
        if self.path.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0]:
            raise damaged(self.path, "it is cut off")
        sizes = {table: sum(1 for _ in self.rows(db, table)) for table in TABLES}
        [(last,)] = db.execute("SELECT coalesce(max(number), 0) FROM batches")
        [(needed,)] = db.execute("SELECT coalesce(max(batch), 0) FROM jobs")
        if sizes["origin"] != 1 or sizes["batches"] != max(last, needed):
            raise damaged(self.path, "rows are missing")


def write(db: sqlite3.Connection, table: str, row: Row) -> None:
    """Add a row, in place of any with its key."""
    marks = ", ".join("?" * (len(row) + 1))
    db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", (*row, _checksum(row)))


def damaged(path: Path, cause: str) -> CutError:
    """The error for a file that cannot be trusted."""
    return CutError(
        f"The journal {path} is damaged, or is not a journal: {cause}. It was left as it is. "
        "Restore a copy, or name another file to start again."
    )


def _create(db: sqlite3.Connection) -> None:
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {VERSION}")
    for table, columns in TABLES.items():
        key = KEYS[table]
        db.execute(f"CREATE TABLE {table} ({columns}, checksum INTEGER, PRIMARY KEY ({key}))")
    write(db, "origin", (secrets.token_hex(16),))


def _checksum(row: Row) -> int:
    checksum = 0
    for value in row:
        data = value if isinstance(value, bytes) else str(value).encode()
        checksum = zlib.crc32(b"%d:%b" % (len(data), data), checksum)
    return checksum


@contextmanager
def _naming_the_cause(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise CutError(
                f"The journal {path} is busy: another process is using it, or has locked it. "
                "End that process, or give this one another file."
            ) from error
        if code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR")):
            raise CutError(
                f"The journal {path} cannot be opened or written: {error}. Check that it is a "
                "file, in a folder that exists, may be written to, and has room."
            ) from error
        raise damaged(path, str(error)) from error
