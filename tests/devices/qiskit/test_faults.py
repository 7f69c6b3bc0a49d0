"""Faults, staged with a stand-in around a real local job."""

import logging
import time

import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError

from pl_wirecut._core import progress
from pl_wirecut._core.devices.qiskit import backends
from pl_wirecut._core.devices.qiskit import jobs as jobs_module
from pl_wirecut._core.devices.qiskit.batching import JobLimits
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.providers import Provider

TAPES = [qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))], shots=10)] * 3


class StandIn:
    """A job that raises each of ``faults`` in turn before it gives its result."""

    def __init__(self, faults=(), status="DONE", alter=lambda result: result):
        self.faults, self.final_status, self.alter = list(faults), status, alter

    def job_id(self):
        return self.name

    def status(self):
        if isinstance(self.final_status, Exception):
            raise self.final_status
        return self.final_status

    def result(self):
        if self.faults:
            raise self.faults.pop(0)
        return self.alter(self.real.result())


@pytest.fixture
def run(monkeypatch, waits):
    """Run a batch with one job for each stand-in. A further submission fails."""
    monkeypatch.setattr(backends, "limits_of", lambda _: JobLimits(executions=10))
    real_run = AerSimulator.run

    def run_with(*stand_ins):
        queue = enumerate(stand_ins)

        def submit(backend, circuits, **options):
            number, job = next(queue)
            if isinstance(job, Exception):
                raise job
            job.name, job.real = f"job-{number}", real_run(backend, circuits, **options)
            return job

        monkeypatch.setattr(AerSimulator, "run", submit)
        return qml.device("wirecut.qiskit", wires=1).execute(TAPES[: len(stand_ins)])

    return run_with


def test_job_ids_are_logged_at_submission(run, caplog):
    with caplog.at_level(logging.INFO, "pl_wirecut"), pytest.raises(JobError):
        run(StandIn([RuntimeError()], "ERROR"), StandIn())
    assert "Submitted job job-0" in caplog.text
    assert "Submitted job job-1" in caplog.text


@pytest.mark.parametrize("status", ["DONE", ConnectionError("no route")])
def test_a_failed_fetch_is_retried_with_backoff_and_not_resubmitted(run, waits, status):
    assert run(StandIn([ConnectionError("reset")] * 3, status)) == (-1,)
    assert waits == [1, 2, 4]


def test_a_fetch_that_keeps_failing_names_the_job(run, waits):
    with pytest.raises(JobError, match=r"job-0 could not be fetched in 8 attempts \(reset\)") as e:
        run(StandIn([ConnectionError("reset")] * 99))
    assert e.value.job_ids == ("job-0",)
    assert len(waits) == 7


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (StandIn([RuntimeJobFailureError("too hot")], "ERROR"), "job-1 failed .*too hot"),
        (StandIn([RuntimeInvalidStateError("gone")], "CANCELLED"), "job-1 was cancelled"),
    ],
)
def test_one_bad_job_gives_an_error_and_no_partial_value(run, waits, job, message):
    with pytest.raises(JobError, match=f"{message}.*job-0, job-1, job-2") as caught:
        run(StandIn(), job, StandIn())
    assert caught.value.job_ids == ("job-0", "job-1", "job-2")
    assert not waits


def test_a_reply_that_stays_short_is_an_error_and_no_partial_value(run, waits):
    with pytest.raises(JobError, match=r"job-1 returned only part.*job-0, job-1, job-2"):
        run(StandIn(), StandIn(alter=lambda result: []), StandIn())
    assert len(waits) == 7


def test_a_job_that_is_seen_in_the_queue_is_never_given_up(run, waits):
    assert run(StandIn([ConnectionError("reset")] * 20, "QUEUED")) == (-1,)
    assert waits == [1] * 20


def test_the_count_of_retries_starts_again_after_an_outage(run, waits):
    class TwoOutages(StandIn):
        def status(self):
            if len(waits) == 6 and len(self.faults) == 6:
                return "RUNNING"
            raise ConnectionError("no route")

    assert run(TwoOutages([ConnectionError("reset")] * 12)) == (-1,)
    assert waits == [1, 2, 4, 8, 16, 32] * 2


def test_a_refused_submission_names_the_jobs_before_it(run):
    with pytest.raises(JobError, match=r"could not be submitted \(quota\).*job-0") as caught:
        run(StandIn(), RuntimeError("quota"))
    assert caught.value.job_ids == ("job-0",)


class ShortQueue(Provider):
    """It takes only so many jobs whose results were not yet fetched."""

    max_circuits, room, pending, refusals = 1, 2, 0, 0

    def run(self, circuits, **options):
        if self.pending >= self.room:
            self.refusals += 1
            raise RuntimeError(f"You have reached the limit of {self.room} pending jobs.")
        self.pending += 1
        self.hook = lambda event: setattr(self, "pending", self.pending - (event == "waiting"))
        return super().run(circuits, **options)


def test_a_batch_keeps_to_a_limit_on_pending_jobs(tmp_path, waits):
    backend = ShortQueue(tmp_path)
    tapes = [TAPES[0].copy(operations=[qml.RX(qml.numpy.pi * n, 0)]) for n in range(6)]
    assert qml.device("wirecut.qiskit", wires=1, backend=backend).execute(tapes) == (1, -1) * 3
    assert (len(backend.paid), backend.refusals, waits) == (6, 1, [])


def test_a_queue_that_other_jobs_fill_is_waited_for_and_then_named(tmp_path, waits):
    backend = ShortQueue(tmp_path)
    backend.pending = backend.room
    with pytest.raises(JobError, match=r"could not be submitted in 8 attempts .*2 pending jobs"):
        qml.device("wirecut.qiskit", wires=1, backend=backend).execute(TAPES)
    assert (backend.paid, len(waits)) == ([], 7)


def test_an_interrupt_names_the_jobs_still_running(run, caplog):
    with pytest.raises(KeyboardInterrupt) as caught:
        run(StandIn(), StandIn([KeyboardInterrupt()], "RUNNING"), StandIn())
    [note] = caught.value.__notes__
    assert note.endswith("still running: job-1, job-2.")
    assert note in caplog.text


def test_a_long_wait_shows_progress(run, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(jobs_module, "TICK_SECONDS", 0.01)

    def until_progress_shows(result):
        for _ in range(1000):
            if "Waiting for job job-0" in capsys.readouterr().err:
                return result
            time.sleep(0.01)
        pytest.fail("Nothing was shown during the wait.")

    assert run(StandIn(alter=until_progress_shows)) == (-1,)


def test_a_simulation_that_runs_out_of_memory_is_an_error_not_zeros(waits):
    backend = AerSimulator(method="statevector", max_memory_mb=1)
    wide = qml.tape.QuantumScript(
        [qml.RX(1.0, wire) for wire in range(20)], [qml.sample()], shots=10
    )
    with pytest.raises(JobError) as caught:
        qml.device("wirecut.qiskit", wires=20, backend=backend).execute([TAPES[0], wide])
    assert len(caught.value.job_ids) == 1
    assert not waits
