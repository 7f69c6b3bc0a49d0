"""The file: the stored sample of each version, and files that must be refused."""

import sqlite3
from contextlib import closing, contextmanager
from itertools import islice

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit.journal import storage
from tests.devices.qiskit.journal.samples import RESULTS, copy_of_version, open_device, script
from tests.devices.qiskit.support import tape_of


@pytest.fixture(params=[1, 2])
def path(request, tmp_path):
    return copy_of_version(request.param, tmp_path)


def version_of(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize(("version", "seed"), [(1, 6725038507186713169), (2, 7897916978021803776)])
def test_a_stored_journal(tmp_path, version, seed):
    path = copy_of_version(version, tmp_path)
    for _ in range(2):
        device = open_device(path)
        device.backend.run = None
        assert list(script(device)) == RESULTS
        assert device.job_ids == ("provider-000", "provider-001", "provider-002")
        assert (device.journal.host_seed(), version_of(path)) == (seed, 2)


def test_a_file_is_unchanged_until_there_is_something_to_write(path):
    before = path.read_bytes()
    assert list(islice(script(open_device(path)), 2)) == RESULTS[:2]
    assert path.read_bytes() == before


@contextmanager
def files_no_larger_than(size):
    """A limit on this process stands for a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))  # Python ignores SIGXFSZ.
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("room", ["none", "for an id, but not for the result"])
def test_a_full_disk_costs_no_job(tmp_path, room):
    path = tmp_path / "journal"
    first = next(script(open_device(path)))
    device, submissions = open_device(path), []
    device.backend.hook = submissions.append
    large = tape_of(lambda: qml.sample(wires=[0, 1]), shots=1_000_000)
    with files_no_larger_than(0 if room == "none" else path.stat().st_size + 50_000):
        assert next(script(device)) == first
        with pytest.raises(wc.CutError, match="has room"):
            device.execute(large)
    assert not submissions
    assert len(list(script(open_device(path)))) == 3
    assert len(device.backend.paid) == 3


def test_room_is_kept_for_a_batchs_angles_too(tmp_path):
    def turns(angles):
        for angle in angles:
            qml.RZ(angle, 0)
        return qml.sample(wires=0)

    path = tmp_path / "journal"
    device, submissions = open_device(path), []
    device.backend.hook = submissions.append
    tapes = [tape_of(turns, x, shots=1) for x in np.random.default_rng(0).random((100, 100))]
    room_for_less = files_no_larger_than(path.stat().st_size + 100_000)  # The angles take 75 kB.
    with room_for_less, pytest.raises(wc.CutError, match="has room"):
        device.execute(tapes)
    assert not submissions


def sql(statement):
    def alter(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return alter


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (sql("PRAGMA user_version = 3"), "format version 3, which is newer"),
        (sql("PRAGMA application_id = 0"), "not a journal of pl-wirecut"),
        (sql("UPDATE jobs SET bits = zeroblob(length(bits))"), "damaged.*checksum"),
        (sql("UPDATE batches SET lane = 1"), "damaged.*checksum"),
        (sql("DELETE FROM batches WHERE number = 2"), "damaged.*rows are missing"),
        (sql("DELETE FROM batches WHERE number = 3"), "damaged.*rows are missing"),
        (sql("DROP TABLE jobs"), "damaged.*no such table"),
        (rewrite(lambda data: data[: len(data) // 2]), "damaged"),
        (rewrite(lambda data: data[:-1]), "damaged"),
        (rewrite(lambda data: data[:1]), "damaged|not a journal"),
        (rewrite(lambda data: data.replace(b"provider-001", b"provider-\xff01")), "damaged"),
        (rewrite(lambda data: b"step,energy\n1,-0.5\n" * 20), "damaged.*not a database"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, alter, message):
    alter(path)
    before = path.read_bytes()
    with pytest.raises(wc.CutError, match=message):
        open_device(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("lock", ["EXCLUSIVE", "IMMEDIATE"])
def test_a_locked_file_costs_no_shot(tmp_path, monkeypatch, lock):
    monkeypatch.setattr(storage, "BUSY_SECONDS", 0.01)
    device = open_device(tmp_path / "journal")
    with closing(sqlite3.connect(tmp_path / "journal")) as other:
        other.execute(f"BEGIN {lock}")
        with pytest.raises(wc.CutError, match="is busy"):
            next(script(device))
    assert not device.backend.paid


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (lambda folder: folder / "missing" / "journal", "in a folder that exists"),
        (lambda folder: folder, "Check that it is a file"),
        (lambda folder: "", "must be the path"),
        (lambda folder: ":memory:", "must be the path"),
        (lambda folder: True, "must be the path"),
    ],
)
def test_a_bad_path(tmp_path, name, message):
    with pytest.raises(wc.CutError, match=message):
        qml.device("wirecut.qiskit", wires=1, journal=name(tmp_path))
