"""What users stored with a release opens whole. The samples are never rewritten."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit_aer import AerSimulator

import pl_wirecut as wc
from tests.oracle import assert_estimates, assert_matches, uncut
from tests.released.stored.scripts import ANGLES, JOURNALS, PICKLES, POOLS, paid_run, pool_run

SAMPLES = Path(__file__).with_name("0.2.0")


@pytest.fixture
def jobs(monkeypatch):
    jobs, run = [], AerSimulator.run
    monkeypatch.setattr(AerSimulator, "run", lambda *a, **k: jobs.append(a) or run(*a, **k))
    return jobs


@pytest.mark.parametrize("name", POOLS)
def test_a_pools_journals_replay_with_no_new_job(name, tmp_path, jobs):
    for path in SAMPLES.glob(f"pool-{name}-*.sqlite"):
        shutil.copy(path, tmp_path)
    expected = json.loads((SAMPLES / "pool-results.json").read_text("utf-8"))[name]
    np.testing.assert_allclose(pool_run(name, tmp_path), expected, atol=1e-9)
    assert not jobs


@pytest.mark.parametrize("name", JOURNALS)
def test_a_journal_replays_with_no_new_job(name, tmp_path, jobs):
    found = paid_run(name, shutil.copy(SAMPLES / f"{name}.sqlite", tmp_path))
    assert not jobs
    expected = json.loads((SAMPLES / "results.json").read_text("utf-8"))[name]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
@pytest.mark.parametrize("folder", ["0.2.0", "pickle-version-2"])
@pytest.mark.parametrize("name", PICKLES)
def test_a_pickled_qnode_runs_as_a_new_one_does(name, folder):
    node = pickle.loads((SAMPLES.with_name(folder) / f"{name}.pickle").read_bytes())
    assert repr(wc.plan(node)(ANGLES)) == repr(wc.plan(PICKLES[name]())(ANGLES))
    check = assert_estimates if node.shots else assert_matches
    check(node, uncut(node.func), ANGLES / 2)
    check(node.update(diff_method="parameter-shift"), uncut(node.func), ANGLES / 2)


@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
@pytest.mark.parametrize("name", PICKLES)
def test_a_new_pickle_names_nothing_private(name):
    node = PICKLES[name]()
    node(ANGLES)
    assert b"pl_wirecut._co" not in pickle.dumps(node)


def test_a_pickle_from_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pl_wirecut._core.qnode.PICKLE_VERSION", 3)
        saved = pickle.dumps(PICKLES["exact"]())
    with pytest.raises(wc.CutError, match="version 3, by a newer"):
        pickle.loads(saved)
