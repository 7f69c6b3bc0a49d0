"""What an error advises works with a journal too, and costs only the jobs that were lost."""

import re

import numpy as np
import pennylane as qml
import pytest
from qiskit.providers import JobStatus

import pl_wirecut as wc
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.journal.coins import toss
from tests.devices.qiskit.support import misreading_aer, one_cut, sampled, tape_of

GOOD, STUCK = [(0.05, 0.1)] * 4, [(0, 1), *[(0.05, 0.1)] * 3]


def value(device, x):
    def turn():
        qml.RX(x, 0)
        return qml.expval(qml.Z(0))

    return device.execute(tape_of(turn, shots=2000))


def job_named_in(error):
    return re.search(r"give_up\('(.*)'\)", str(error.value))[1]


def test_a_lower_max_shots_after_a_failed_job(start, backend):
    backend.statuses["provider-000"] = JobStatus.ERROR
    with pytest.raises(JobError, match="failed"):
        toss(start(), shots=30)
    samples = toss(start(max_shots=10), shots=30)
    assert (toss(start(), shots=30), backend.paid) == (samples, [[30], [10, 10, 10]])


def test_a_lower_max_shots_keeps_the_batchs_other_jobs(start, backend):
    backend.max_circuits = 1
    backend.statuses = dict.fromkeys(["provider-001", "provider-002"], JobStatus.ERROR)
    with pytest.raises(JobError, match="provider-001 failed"):
        toss(start(max_shots=10), shots=40)
    samples = toss(start(max_shots=5), shots=40)
    assert (len(samples), toss(start(), shots=40)) == (40, samples)
    assert backend.paid == [[10]] * 4 + [[5]] * 4


@pytest.fixture
def went_bad(start):
    """The first step's value, and the error of the second, in which qubit 0 was stuck."""
    device = start(misreading_aer(GOOD), 1, readout_mitigation=True, initial_layout=[0])
    first = value(device, 1.0)
    device.backend.set_options(noise_model=misreading_aer(STUCK).options.noise_model)
    with pytest.raises(wc.CutError, match=r"qubit 0 .* too badly") as error:
        value(device, 2.0)
    return first, error


def two_steps(device):
    with qml.Tracker(device) as tracker:
        return value(device, 1.0), value(device, 2.0), tracker.totals.get("jobs", 0)


@pytest.mark.filterwarnings("ignore:Readout mitigation is off")
@pytest.mark.parametrize("is_mitigated", [True, False])
def test_another_layout_after_a_qubit_went_bad(start, went_bad, is_mitigated):
    def run():
        options = {"readout_mitigation": is_mitigated, "initial_layout": [2], "seed": 1}
        return two_steps(start(misreading_aer(STUCK), 1, **options))

    first, second, jobs = run()
    assert (first, jobs) == (went_bad[0], 1)
    assert second == pytest.approx(np.cos(2) if is_mitigated else 0.85 * np.cos(2) + 0.05, abs=0.15)
    assert run() == (first, second, 0)


def test_turning_mitigation_off_says_that_earlier_steps_keep_it(start, went_bad):
    with pytest.warns(UserWarning, match="replayed with their correction"):
        assert value(start(misreading_aer(STUCK), 1), 1.0) == went_bad[0]


def test_turning_mitigation_off_when_the_first_batch_had_the_bad_qubit(start):
    with pytest.raises(wc.CutError, match="too badly"):
        value(start(misreading_aer(STUCK), 1, readout_mitigation=True, initial_layout=[0]), 1.0)
    assert value(start(misreading_aer(STUCK), 1, initial_layout=[0]), 1.0) == 1  # It reads only 0.


@pytest.mark.filterwarnings("ignore:Readout mitigation is off")
@pytest.mark.parametrize("protocol", ["static", wc.Adaptive("monte-carlo")], ids=str)
def test_turning_mitigation_off_keeps_the_steps_of_a_cut_circuit(start, protocol):
    def model_on(device):
        return wc.cut_circuit(sampled(one_cut, device, 3000), protocol=protocol)

    device = start(misreading_aer(GOOD), readout_mitigation=True, initial_layout=[0, 1])
    model = model_on(device)
    first = model([1.2, 0.3])
    device.backend.set_options(noise_model=misreading_aer(STUCK).options.noise_model)
    with pytest.raises(wc.CutError, match="too badly"):
        model([0.2, 0.3])
    model = model_on(device := start(misreading_aer(STUCK)))
    with qml.Tracker(device) as tracker:
        assert (model([1.2, 0.3]), tracker.totals.get("jobs", 0)) == (first, 0)
        model([0.2, 0.3])
    assert tracker.totals["jobs"] > 0


def test_the_same_qubit_is_paid_for_again_only_on_request(start, went_bad):
    device = start(misreading_aer(GOOD), 1, readout_mitigation=True, initial_layout=[0])
    with pytest.raises(wc.CutError, match="too badly"):
        two_steps(device)
    with pytest.raises(wc.CutError, match="not waiting"):
        device.journal.give_up(device.job_ids[0])  # The good step's.
    device.journal.give_up(job_named_in(went_bad[1]))
    assert value(device, 2.0) == pytest.approx(np.cos(2), abs=0.25)


@pytest.mark.parametrize("was_on", [True, False])
def test_otherwise_mitigated_and_plain_results_do_not_stand_in_for_each_other(start, was_on):
    value(start(readout_mitigation=was_on), 1.0)
    with pytest.raises(
        wc.CutError, match=f"mitigation is o.*, and was {'on' if was_on else 'off'}"
    ):
        value(start(readout_mitigation=not was_on), 1.0)


def test_one_calibration_never_serves_jobs_on_two_layouts(start, backend):
    def device_on(qubit):
        return start(wires=1, readout_mitigation=True, initial_layout=[qubit])

    backend.max_circuits, backend.statuses["provider-001"] = 10, JobStatus.ERROR
    with pytest.raises(JobError, match="provider-001 failed"):
        value(device_on(0), np.pi)
    device = device_on(1)
    with pytest.raises(wc.CutError, match="on other qubits") as error:
        value(device, np.pi)
    assert len(backend.paid) == 2
    device.journal.give_up(job_named_in(error))
    assert (value(device, np.pi), value(device_on(2), np.pi), len(backend.paid)) == (-1, -1, 4)
