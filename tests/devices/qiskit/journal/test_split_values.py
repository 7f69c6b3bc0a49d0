"""Release 0.2 sent some values as two batches. One batch of the same circuits replays them."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.devices.qiskit.support import misreading_aer, tape_of
from tests.released.stored.scripts import ANGLES, untrained_fragment

RELEASED = Path(__file__).parents[3] / "released" / "stored" / "0.2.0"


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
    with closing(sqlite3.connect(old.journal.path)) as db:
        db.executescript("DROP TABLE tags; DROP TABLE notes; PRAGMA user_version = 1")
    found = start().execute(WHOLE)
    assert (found[1], found[3]) == first
    assert start().execute(WHOLE) == found
    assert list(map(sum, backend.paid)) == pytest.approx([1801, 1802], rel=0.05)


@pytest.mark.parametrize("name", ["untrained-fragment", "mitigated"])
def test_the_pair_in_a_released_journal(tmp_path, monkeypatch, name):
    def start(copy):
        path = shutil.copy(RELEASED / f"{name}.sqlite", tmp_path / copy)
        options = {"journal": path, "readout_mitigation": name == "mitigated"}
        return qml.device("wirecut.qiskit", wires=2, seed=1, **options)

    batches, first = [], start("watched")
    execute = type(first).execute
    with monkeypatch.context() as patch:
        patch.setattr(type(first), "execute", lambda d, t, *_: batches.append(t) or execute(d, t))
        node = qml.QNode(untrained_fragment, first, shots=2000)
        qml.grad(wc.cut_circuit(node, protocol="static"))(qml.numpy.array(ANGLES + 0.2))
    tapes = [tape for batch in batches[:-1] for tape in batch]  # The last batch holds the shifts.
    upstream, downstream = (
        [t for t in tapes if (t.shots.total_shots > 200) == up] for up in (1, 0)
    )
    old = start("in halves")
    halves = old.execute(upstream) + old.execute(downstream)
    expected = dict(zip(upstream + downstream, halves, strict=True))
    mixed = [*downstream[:2], upstream[0], *downstream[2:], *upstream[1:]]
    found, jobs = results_and_jobs(start("whole"), mixed)
    assert jobs == 0
    np.testing.assert_equal(found, [expected[tape] for tape in mixed])
