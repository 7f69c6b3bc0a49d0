"""A child process is killed at each stage, and the script is then run again."""

import multiprocessing
import signal
import sys

import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.devices.qiskit.journal import training
from tests.devices.qiskit.providers import FindingProvider

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")


@pytest.fixture(scope="module")
def children():
    """Forked from a process that has done the imports, which take most of the time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([training.__name__])
    return context


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return training.train(folder), FindingProvider(folder).paid


def kill(children, folder, stage, occurrence):
    child = children.Process(target=training.train_until, args=(folder, stage, occurrence))
    child.start()
    child.join(120)
    assert child.exitcode == -signal.SIGKILL


@pytest.mark.parametrize(
    "deaths",
    [
        [("writing origin", 1)],
        [("submitting", 1)],
        [("submitting", 3)],
        [("id recorded", 2)],
        [("waiting", 3)],
        [("round recorded", 1)],
        [("writing bits", 2)],
        [("waiting", 1), ("finding", 1), ("writing bits", 3)],
    ],
    ids=str,
)
def test_the_rerun_gives_the_same_and_pays_once(children, unbroken, tmp_path, deaths):
    for death in deaths:
        kill(children, tmp_path, *death)
    assert (training.train(tmp_path), FindingProvider(tmp_path).paid) == unbroken


@pytest.mark.parametrize("stage", ["accepted", "writing an id"])
def test_a_job_whose_id_is_not_yet_on_disk_is_the_one_loss(children, unbroken, tmp_path, stage):
    kill(children, tmp_path, stage, 2)
    lost = tmp_path / "provider" / "provider-001"
    lost.unlink()  # Its successor then takes its number, and with that its samples.
    assert (training.train(tmp_path), FindingProvider(tmp_path).paid) == unbroken


def test_a_journal_is_busy_for_as_long_as_its_process_lives(children, tmp_path):
    ours, theirs = children.Pipe()
    child = children.Process(target=training.hold, args=(tmp_path / "journal", theirs))
    child.start()
    try:
        assert ours.poll(120)
        with pytest.raises(wc.CutError, match="is busy: another process"):
            qml.device("wirecut.qiskit", wires=1, journal=ours.recv())
    finally:
        child.kill()
        child.join()
    assert qml.device("wirecut.qiskit", wires=1, journal=tmp_path / "journal").journal
