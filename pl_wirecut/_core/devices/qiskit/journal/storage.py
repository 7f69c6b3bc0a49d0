"""The journal's SQLite file: its format and its checks."""

import secrets
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from threading import RLock

from pl_wirecut._core.errors import CutError

APPLICATION_ID = int.from_bytes(b"wcut")
VERSION = 2
BUSY_SECONDS = 5.0
SPARE_BYTES = 2**15
"""Reserved beyond a batch's results, for its ids and the pages that a table grows by."""

# Each row also ends in a checksum, as SQLite does not notice a changed value.
TABLES = {
    "origin": "entropy TEXT",
    # circuits and plans are JSON, and angles little-endian doubles; zlib compresses all three.
    "batches": "number INTEGER, lane INTEGER, backend TEXT, circuits BLOB, angles BLOB, plans BLOB",
    # bits is NULL until the result arrives, and then holds the job's shots, eight bits a byte.
    "jobs": "batch INTEGER, position INTEGER, id TEXT, bits BLOB",
    # A job has a row here from the start of its submission until its id is in jobs.
    "tags": "batch INTEGER, position INTEGER, tag TEXT",
    "notes": "batch INTEGER, is_for_gradient INTEGER, is_unusable INTEGER, follows INTEGER, "
    "signature REAL",
    # What was chosen by the chip's calibration, which a later run may no longer have.
    "decisions": "name TEXT, decision TEXT",
}
KEYS = {
    "origin": "entropy",
    "batches": "number",
    "jobs": "batch, position",
    "tags": "batch, position",
    "notes": "batch",
    "decisions": "name",
}
NEW_IN_VERSION_2 = ("tags", "notes")
OPTIONAL = ("decisions",)
"""Tables that are made with their first row."""

Row = tuple


class Storage:
    """A journal's SQLite file, which is created if it is new and checked if it is not.

    A file of version 1 is read as it is. Its first write also migrates it to the present version.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._reserved: dict[int, int] = {}
        self._lock = RLock()  # SQLite would let a thread wait only for so long.
        with self.transaction(mode="rwc") as db:
            if not path.stat().st_size:  # Also if a process died while it made the file.
                _create(db)
            self._check(db)
            [(entropy,)] = self.rows(db, "origin")
        self.entropy = int(entropy, 16)

    @contextmanager
    def transaction(self, writing: bool = False, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """Open a transaction on the file. All of its writes reach the disk, or none does."""
        address = f"{self.path.as_uri()}?mode={mode}"
        with (
            self._lock,
            naming_the_cause(self.path),
            closing(sqlite3.connect(address, timeout=BUSY_SECONDS, uri=True)) as db,
            db,
        ):
            db.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            db.execute("SELECT count(*) FROM sqlite_master")  # Undoes a write that was cut short.
            if writing and _version(db) == 1:
                _add_tables(db, NEW_IN_VERSION_2)
            yield db

    def reserve(self, lane: int, num_bytes: int) -> None:
        """Grow the file until it has room for one pool member's batch, beside the others' latest.

        Raises:
            CutError: If the disk is full.
        """
        with self._lock:
            self._reserved[lane] = num_bytes
            # Pages have headers, so a result takes a little more than its own size.
            needed = sum(int(1.02 * size) + SPARE_BYTES for size in self._reserved.values())
            with self.transaction(writing=True) as db:
                db.execute("DROP TABLE IF EXISTS room")  # If a process died just below.
                [(pages,)] = db.execute("PRAGMA freelist_count")
                [(page_size,)] = db.execute("PRAGMA page_size")
                if pages * page_size >= needed:
                    return
                db.execute("CREATE TABLE room (filling BLOB)")
                rows = [[SPARE_BYTES]] * (needed // SPARE_BYTES + 1)
                db.executemany("INSERT INTO room VALUES (zeroblob(?))", rows)
            # SQLite keeps the pages that this frees, and fills them first.
            with self.transaction(writing=True) as db:
                db.execute("DROP TABLE room")

    def paid_batches(self) -> set[int]:
        """Return the numbers of the batches for which a job was, or may have been, submitted."""
        with self.transaction() as db:
            tagged = {batch for batch, _, _ in self.rows(db, "tags")}
            return tagged | {batch for (batch,) in db.execute("SELECT DISTINCT batch FROM jobs")}

    def rows(self, db: sqlite3.Connection, table: str, **equal: int | str) -> Iterator[Row]:
        """Yield a table's rows whose columns have these values, after checking their checksums."""
        if table in NEW_IN_VERSION_2 and _version(db) == 1:
            return
        if table in OPTIONAL and not _has_table(db, table):
            return
        where = " AND ".join(["1", *(f"{column} = :{column}" for column in equal)])
        query = f"SELECT * FROM {table} WHERE {where} ORDER BY {KEYS[table]}"
        for *row, checksum in db.execute(query, equal):
            if checksum != _checksum(tuple(row)):
                raise damaged(self.path, f"a row of its {table} fails its checksum")
            yield tuple(row)

    def _check(self, db: sqlite3.Connection) -> None:
        [(application,)] = db.execute("PRAGMA application_id")
        version = _version(db)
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
        needed = max([needed, *(row[0] for t in NEW_IN_VERSION_2 for row in self.rows(db, t))])
        if sizes["origin"] != 1 or sizes["batches"] != max(last, needed):
            raise damaged(self.path, "rows are missing")


def write(db: sqlite3.Connection, table: str, row: Row) -> None:
    """Insert a row with its checksum, replacing any row with the same key."""
    if table in OPTIONAL and not _has_table(db, table):
        _add_tables(db, [table])
    marks = ", ".join("?" * (len(row) + 1))
    db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", (*row, _checksum(row)))


def damaged(path: Path, cause: str) -> CutError:
    """Return the error for a journal's file that cannot be trusted."""
    return CutError(
        f"The journal {path} is damaged, or is not a journal: {cause}. It was left as it is. "
        "Restore a copy, or name another file to start again."
    )


def busy(path: Path) -> CutError:
    """Return the error for a journal that another process is using."""
    return CutError(
        f"The journal {path} is busy: another process is using it, or has locked it. "
        "End that process, or give this one another file."
    )


def _version(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def _has_table(db: sqlite3.Connection, table: str) -> bool:
    return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table]).fetchone())


def _create(db: sqlite3.Connection) -> None:
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    _add_tables(db, [table for table in TABLES if table not in OPTIONAL])
    write(db, "origin", (secrets.token_hex(16),))


def _add_tables(db: sqlite3.Connection, tables: Iterable[str]) -> None:
    """Create tables and set the present format version, both within the caller's transaction."""
    for table in tables:
        columns, key = TABLES[table], KEYS[table]
        db.execute(f"CREATE TABLE {table} ({columns}, checksum INTEGER, PRIMARY KEY ({key}))")
    db.execute(f"PRAGMA user_version = {VERSION}")


def _checksum(row: Row) -> int:
    checksum = 0
    for value in row:
        data = value if isinstance(value, bytes) else str(value).encode()
        checksum = zlib.crc32(b"%d:%b" % (len(data), data), checksum)
    return checksum


@contextmanager
def naming_the_cause(path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and of the system into a ``CutError`` about this journal."""
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError, OSError) as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise busy(path) from error
        unwritable = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR")
        if isinstance(error, OSError) or code.startswith(unwritable):
            raise CutError(
                f"The journal {path} cannot be opened or written: {error}. Check that it is a "
                "file, in a folder that exists, may be written to, and has room."
            ) from error
        raise damaged(path, str(error)) from error
