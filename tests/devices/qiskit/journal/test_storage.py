"""The file: the stored sample of each version, and files that must be refused."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pennylane as qml
import pytest

import pl_wirecut as wc
from pl_wirecut.devices.qiskit.journal import storage
from tests.devices.qiskit.providers import FindingProvider
from tests.devices.qiskit.support import tape_of

# Written by ``script``, stopped while its last job was out. It is never rewritten.
SAMPLE = Path(__file__).with_name("version-1.sqlite")


def copy_a_bit(x):
    qml.RX(x, 0)
    qml.cond(qml.measure(0), qml.X)(1)
    return qml.sample(wires=[0, 1])


def turn(x):
    qml.RY(x, 1)
    return qml.sample(wires=1)


def script(device):
    """Gives each batch's samples as strings of bits."""
    both = [tape_of(copy_a_bit, 1.5, shots=6), tape_of(turn, 2.0, shots=12)]
    for batch in (both, both, [tape_of(turn, 0.0, shots=4)]):
        yield ["".join(map(str, samples.ravel())) for samples in device.execute(batch)]


def open_device(path):
    backend = FindingProvider(Path(path).parent, dynamic=True)
    return qml.device("wirecut.qiskit", wires=2, backend=backend, journal=path)


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(SAMPLE, tmp_path / "my run (1) #é?.sqlite"))


def test_version_1(path):
    device = open_device(path)
    device.backend.run = None
    reply = '[{"shots": 4, "success": true, "data": {"counts": {"0": 4}}}]'
    (device.backend.folder / "provider-002").write_text(reply)
    assert list(script(device)) == [
        ["000011111111", "000101001110"],
        ["000000000011", "011111000000"],
        ["0000"],
    ]
    assert device.job_ids == ("provider-000", "provider-001", "provider-002")
    assert device.journal.host_seed() == 6725038507186713169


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
        (sql("PRAGMA user_version = 2"), "format version 2, which is newer"),
        (sql("PRAGMA application_id = 0"), "not a journal of pl-wirecut"),
        (sql("UPDATE jobs SET bits = zeroblob(length(bits))"), "damaged.*checksum"),
        (sql("UPDATE batches SET lane = 1"), "damaged.*checksum"),
        (sql("DELETE FROM batches WHERE number = 2"), "damaged.*rows are missing"),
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
