"""A script is run again against its journal. Each new device starts a new run."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pennylane as qml
import pytest
from qiskit.providers import JobStatus

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit.journal import replay
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.journal.coins import coins, toss
from tests.devices.qiskit.providers import FindingProvider, Provider, ProviderJob, only_counts
from tests.devices.qiskit.support import (
    assert_within_error,
    exact,
    fail,
    one_cut,
    sampled,
    tape_of,
)

X = np.array([1.2, 0.3])


@pytest.mark.parametrize(
    "protocol",
    [
        "static",
        "dynamic",
        "adaptive",
        wc.Dynamic(estimator="monte-carlo"),
        wc.Adaptive("monte-carlo"),
    ],
    ids=str,
)
@pytest.mark.parametrize("jit", [False, True])
def test_values_and_gradients_are_replayed(start, backend, protocol, jit):
    def script(steps):
        qnode = wc.cut_circuit(sampled(one_cut, start(wires=3), 300), protocol=protocol)
        if jit:
            step = jax.jit(jax.value_and_grad(qnode))
            return [np.hstack(step(X)).tolist() for _ in range(steps)]
        return [qml.grad(qnode)(qml.numpy.array(X)).tolist() for _ in range(steps)]

    [first], paid = script(1), backend.paid
    again, second = script(2)
    assert first == again != second
    assert 1.8 < sum(map(sum, backend.paid)) / sum(map(sum, paid)) < 2.2


def test_samples_drawn_on_the_host_are_replayed_and_differ_between_qnodes(start):
    def circuit():
        qml.H(0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CRX(1.0, [1, 2])
        return qml.sample()

    def script():
        device = start()
        assert device.cutting_traits().host_seed() != device.cutting_traits().host_seed()
        return wc.cut_circuit(sampled(circuit, device, 300))().tolist()

    assert script() == script()


def test_equal_calls_and_copies_get_separate_shots_in_every_run(start, backend):
    def script():
        device = start()
        return [tuple(toss(twin)) for twin in (device, device, copy.copy(device))]

    first = script()
    assert len(set(first)) == 3
    assert (script(), len(backend.paid)) == (first, 3)


def test_a_seeded_simulator_goes_on_as_an_unbroken_run_would(start):
    unbroken = qml.device("wirecut.qiskit", wires=1, seed=5)
    toss(start(None, seed=5))
    device = start(None, seed=5)
    with qml.Tracker(device) as tracker:
        assert [toss(device), toss(device)] == [toss(unbroken), toss(unbroken)]
    assert (tracker.totals["replayed_jobs"], tracker.totals["jobs"]) == (1, 1)
    assert tracker.history["transpilations"] == [0, 1]


@pytest.mark.parametrize("files", ["aa", "ab"])
def test_a_pool(tmp_path, files, waits):
    backends = [FindingProvider(tmp_path, only_counts, name) for name in ("left", "right")]

    def script():
        pool = wc.DevicePool(
            qml.device("wirecut.qiskit", wires=2, backend=backend, journal=tmp_path / file)
            for backend, file in zip(backends, files, strict=True)
        )
        qnode = wc.cut_circuit(sampled(one_cut, pool, 3000), protocol=wc.Adaptive("monte-carlo"))
        return wc.estimate(qnode)(X)

    backends[0].faults = [fail(ConnectionError())] * 8
    with pytest.raises(JobError):
        script()
    first = script()
    assert_within_error(first.value, exact(one_cut, X), first.stderr)
    assert script().value == first.value
    assert 2850 <= sum(sum(job) for backend in backends for job in backend.paid) <= 3000


@pytest.mark.parametrize(
    ("call", "where"),
    [
        (lambda d: toss(d, 0.25), "angle 0 of circuit 0 is 0.25, and was 0.2"),
        (lambda d: toss(d, 0.2, qml.RY), "circuit 0 has other gates"),
        (lambda d: toss(d, 0.2, shots=65), "circuit 0 has 65 shots, and had 64"),
        (lambda d: d.execute([tape_of(coins)] * 2), "it has 2 circuits, and had 1"),
    ],
)
def test_a_first_request_that_matches_nothing_says_where(start, backend, call, where):
    recorded = toss(start(), 0.2)
    device = start()
    before = device.journal.path.read_bytes()
    advice = r"unseeded start.*dev\.journal\.extend\(\)"
    for _ in range(2):
        with pytest.raises(wc.CutError, match=f"its journal .* at batch 1: {where}.*{advice}"):
            call(device)
    assert (device.journal.path.read_bytes(), len(backend.paid)) == (before, 1)
    assert toss(device, 0.2 + 1e-15) == recorded
    call(device)
    assert len(backend.paid) == 2


def test_another_backend_diverges(start):
    toss(start())
    with pytest.raises(wc.CutError, match="the backend is aer_simulator, and was provider"):
        toss(start(None))


def test_no_member_of_a_pool_pays_once_another_has_diverged(start, backend, monkeypatch):
    monkeypatch.setattr(replay, "OWN_LANE_SECONDS", 0.1)
    toss(start())
    pool = wc.DevicePool([start(), start()])
    with pytest.raises(wc.CutError, match="diverged"):
        pool.execute([tape_of(coins, 0.1), tape_of(coins, 0.2)])
    assert len(backend.paid) == 1


def test_recorded_batches_may_be_asked_for_in_another_order(start):
    device = start()
    recorded = [toss(device, x) for x in (1.0, 2.0)]
    device = start()
    assert [toss(device, x) for x in (2.0, 1.0)] == recorded[::-1]


def test_a_thread_with_a_new_batch_waits_for_the_one_with_the_recorded_batch(start, backend):
    recorded = toss(start(), 1.0)
    device, tapes = start(), [tape_of(coins, x, shots=64) for x in (2.0, 1.0)]
    with ThreadPoolExecutor(2) as threads:  # As XLA runs independent calls under jax.jit.
        _, replayed = threads.map(device.execute, tapes)
    assert (replayed.ravel().tolist(), len(backend.paid)) == (recorded, 2)


def test_a_refused_submission_leaves_the_script_free_to_change(start, backend):
    backend.hook = fail(RuntimeError("too many shots"))
    with pytest.raises(JobError):
        toss(start())
    backend.hook = lambda event: None
    assert len(toss(start(), shots=5)) == 5


@pytest.mark.parametrize("in_the_same_run", [False, True])
def test_only_the_job_that_failed_is_submitted_again(start, backend, in_the_same_run):
    backend.max_circuits, backend.statuses["provider-001"] = 1, JobStatus.ERROR
    device = start(max_shots=10)
    with pytest.raises(JobError, match="provider-001 failed"):
        toss(device, shots=30)
    samples = toss(device if in_the_same_run else start(), shots=30)
    assert toss(start(), shots=30) == samples
    assert backend.paid == [[10]] * 4


def interrupt(device, backend):
    backend.statuses["provider-000"] = JobStatus.QUEUED
    backend.faults = [fail(KeyboardInterrupt())]
    with pytest.raises(KeyboardInterrupt):
        toss(device)


def test_a_job_that_was_cancelled_meanwhile_is_submitted_again(start, backend):
    interrupt(start(), backend)
    backend.statuses["provider-000"] = JobStatus.CANCELLED
    assert (len(toss(start())), len(backend.paid)) == (64, 2)


def test_a_job_that_cannot_be_found_is_submitted_again_only_on_request(start, backend, waits):
    interrupt(start(), backend)
    backend.retrieve_job = fail(LookupError("no such job"))
    with pytest.raises(JobError, match=r"provider-000 could not be found.*give_up"):
        toss(start())
    assert len(backend.paid) == 1
    device = start()
    with pytest.raises(wc.CutError, match="not waiting for a job 'typo'"):
        device.journal.give_up("typo")
    device.journal.give_up("provider-000")
    assert (len(toss(device)), len(backend.paid)) == (64, 2)


def test_a_provider_that_finds_no_jobs_is_paid_again_with_a_warning(start, tmp_path):
    backend = Provider(tmp_path)
    interrupt(start(backend), backend)
    with pytest.warns(UserWarning, match="no result of job provider-000.*submitted again"):
        toss(start(backend))
    assert len(backend.paid) == 2


def test_a_provider_that_restores_the_jobs_that_were_persisted(start, tmp_path, monkeypatch):
    backend, kept = Provider(tmp_path), {}
    backend.restore_job = kept.__getitem__
    monkeypatch.setattr(ProviderJob, "persist", lambda j: kept.update({j.job_id(): j}), False)
    interrupt(start(backend), backend)
    assert (len(toss(start(backend))), len(backend.paid)) == (64, 1)


def test_no_second_owner_can_hand_out_the_same_samples(start):
    older = start(None)
    toss(older)
    with pytest.raises(wc.CutError, match="cannot be pickled"):
        pickle.dumps(older)
    assert copy.deepcopy(older).journal is older.journal
    start()
    with pytest.raises(wc.CutError, match="busy: a newer device"):
        toss(older)
