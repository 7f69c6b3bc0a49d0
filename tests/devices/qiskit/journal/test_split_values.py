"""Release 0.2 sent some values as two batches. One batch of the same circuits replays them."""

import sqlite3
from contextlib import closing

import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.devices.qiskit.providers import FindingProvider
from tests.devices.qiskit.support import misreading_aer, tape_of


def turn(x, wire):
    qml.RX(x, wire)
    return qml.expval(qml.Z(wire))


# The halves share a circuit, but for its shots, and the second has one of them twice.
FIRST = [tape_of(turn, *given, shots=n) for *given, n in [(1.0, 0, 900), (2.0, 1, 901)]]
SECOND = [tape_of(turn, *given, shots=n) for *given, n in [(1.0, 0, 600), *[(1.5, 0, 601)] * 2]]
INTERLEAVED = [2, 0, 3, 1, 4]
WHOLE = [[*FIRST, *SECOND][i] for i in INTERLEAVED]


def results_and_jobs(device, tapes):
    with qml.Tracker(device) as tracker:
        return device.execute(tapes), tracker.totals.get("jobs", 0)


def make_version_1(path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript("DROP TABLE tags; DROP TABLE notes; PRAGMA user_version = 1")


@pytest.fixture(params=[False, True], ids=["plain", "mitigated"])
def device(request, start):
    backend = misreading_aer([(0.05, 0.1), (0.1, 0.02)])
    return lambda: start(backend, readout_mitigation=request.param)


@pytest.mark.parametrize("step", [1, -1])
def test_two_neighbours_answer_one_batch_once(device, step):
    old = device()
    halves = [old.execute(half) for half in [FIRST, SECOND][::step]][::step]
    recorded = tuple([*halves[0], *halves[1]][i] for i in INTERLEAVED)
    new = device()
    assert results_and_jobs(new, WHOLE) == (recorded, 0)
    for tapes in (FIRST, WHOLE):
        assert results_and_jobs(new, tapes)[1] == 1


def test_equal_values_are_replayed_in_their_order(device):
    old = device()
    halves, whole = [*old.execute(FIRST), *old.execute(SECOND)], old.execute(WHOLE)
    new = device()
    assert new.execute(WHOLE) == tuple(halves[i] for i in INTERLEAVED)
    assert new.execute(WHOLE) == whole


def test_a_batch_with_other_shots_is_not_their_union(device):
    old = device()
    old.execute(FIRST), old.execute(SECOND)
    with pytest.raises(wc.CutError, match="matches nothing"):
        device().execute([WHOLE[0].copy(shots=601), *WHOLE[1:]])


def test_a_run_that_died_between_the_halves_pays_only_for_the_second(start, backend):
    old = start()
    first = old.execute(FIRST)
    make_version_1(old.journal.path)
    found = start().execute(WHOLE)
    assert (found[1], found[3]) == first
    assert start().execute(WHOLE) == found
    assert list(map(sum, backend.paid)) == pytest.approx([1801, 1802], rel=0.05)


def test_an_old_pools_circuits_on_other_members_are_paid_for_only_on_request(start, tmp_path):
    backends = [FindingProvider(tmp_path, name=name) for name in ("left", "right")]
    tapes = [tape_of(turn, x, 0) for x in (0.1, 0.2, 0.3, 0.4)]

    def script(order, extends=False):
        members = list(map(start, backends))
        if extends:
            members[0].journal.extend()
        pool = wc.DevicePool(members)
        return pool.execute(FIRST), pool.execute([tapes[i] for i in order])

    recorded = script([0, 1, 2, 3])
    make_version_1(tmp_path / "journal")
    with pytest.raises(wc.CutError, match=r"by a pool under pl-wirecut 0\.2.*extend"):
        script([0, 2, 1, 3])
    assert script([0, 1, 2, 3]) == recorded
    assert [len(backend.paid) for backend in backends] == [2, 2]
    script([0, 2, 1, 3], extends=True)
    assert [len(backend.paid) for backend in backends] == [3, 3]
