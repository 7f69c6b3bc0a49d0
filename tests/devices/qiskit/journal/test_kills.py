"""A child process is killed at each stage, and the script is then run again."""

import multiprocessing
import shutil
import signal
import sys

import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.devices.qiskit.journal import training
from tests.devices.qiskit.journal.samples import RESULTS, copy_of_version, open_device, script
from tests.devices.qiskit.providers import FindingProvider

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL."),
    pytest.mark.filterwarnings("ignore:An earlier run ended while it submitted"),
]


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
    die(children, training.train_until, folder, stage, occurrence)


def die(children, target, *args):
    child = children.Process(target=target, args=args)
    child.start()
    child.join(120)
    assert child.exitcode == -signal.SIGKILL


@pytest.mark.slow
@pytest.mark.parametrize(
    "deaths",
    [
        [("writing origin", 1)],
        [("writing tags", 2)],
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
def test_without_tags_a_job_whose_id_is_not_on_disk_is_lost(children, unbroken, tmp_path, stage):
    kill(children, tmp_path, stage, 2)
    lost = tmp_path / "provider" / "provider-001"
    lost.unlink()  # Its successor then takes its number, and with that its samples.
    with pytest.warns(UserWarning, match="If the provider lists a stray job, cancel it"):
        assert (training.train(tmp_path), FindingProvider(tmp_path).paid) == unbroken


def test_a_kill_during_the_migration_loses_nothing(children, tmp_path):
    path = copy_of_version(1, tmp_path)
    before = path.read_bytes()
    die(children, training.die_while_migrating, path)
    assert path.read_bytes() != before
    device = open_device(path)
    assert path.read_bytes() == before
    assert (list(script(device)), len(device.backend.paid)) == (RESULTS, 1)


def test_a_copy_of_the_runs_folder_leaves_it_locked(children, tmp_path):
    (tmp_path / "run").mkdir()
    device = qml.device("wirecut.qiskit", wires=1, journal=tmp_path / "run" / "journal")
    backup = shutil.copytree(tmp_path / "run", tmp_path / "backup")
    for path, state in [(device.journal.path, "is busy"), (backup / "journal", "free")]:
        ours, theirs = children.Pipe()
        child = children.Process(target=training.report_the_lock, args=(path, theirs))
        child.start()
        child.join(120)
        assert ours.poll()
        assert state in ours.recv()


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
    ours.close()
