"""What is calibrated, when, and out of which shots."""

from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit.mitigation import calibrator
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.ibm_service import Cloud, ibm_backend
from tests.devices.qiskit.providers import Provider
from tests.devices.qiskit.support import (
    assert_within_error,
    circuits_of,
    exact,
    fail,
    misreading_aer,
    misreading_chip,
    mitigating,
    one_cut,
    sampled,
)
from tests.oracle import assert_within

X = np.array([0.9, 0.5])


def flip():
    qml.X(0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(1))


def measured(circuit, name="measure"):
    return {circuit.find_bit(s.qubits[0]).index for s in circuit.data if s.name == name}


def bill(qnode, *args):
    with qml.Tracker(qnode.device) as tracker:
        qnode(*args)
    return (
        tracker.totals["jobs"],
        tracker.totals["shots"],
        tracker.totals.get("calibration_shots", 0),
    )


@pytest.mark.parametrize("protocol", ["static", "dynamic"])
@pytest.mark.parametrize("shots", [300, 5000])
def test_it_is_in_the_same_job_and_budget(protocol, shots):
    qnode = wc.cut_circuit(
        sampled(one_cut, mitigating(misreading_chip()), shots), protocol=protocol
    )
    jobs, spent, calibrating = bill(qnode, X)
    assert jobs == 1
    assert 0.95 * shots <= spent <= shots
    assert calibrating == pytest.approx(max(50, shots / 10), rel=0.1)


def test_the_qubit_that_is_read_after_swaps_is_the_one_calibrated(jobs):
    device = mitigating(misreading_chip(), 2, initial_layout=[4, 0])
    assert sampled(flip, device, 100_000)() == pytest.approx(-1, abs=1e-3)
    circuit, calibration = circuits_of(jobs)
    assert measured(calibration) == measured(circuit) == {circuit.layout.final_index_layout()[1]}


def test_it_grows_until_it_is_good_and_then_serves_for_its_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(calibrator, "time", lambda: now[0])
    device = mitigating(misreading_chip())
    qnode = sampled(flip, device, 240_000)
    assert [bill(qnode)[2] for _ in range(3)] == pytest.approx([24_000, 24_000, 0], rel=0.1)
    now[0] = calibrator.LIFETIME_SECONDS - 1
    assert sampled(flip, device, 10_000)() == pytest.approx(-1, abs=1e-3)
    assert bill(qnode)[2] == 0
    now[0] += 2
    device.backend.confusions, device.backend._known = [np.eye(2)] * 5, {}
    assert qnode() == -1
    device.recalibrate()
    assert not device._calibrator.history


def test_a_qubit_that_reads_too_badly_is_named():
    device = mitigating(misreading_aer([(0, 0), (0, 0), (0.45, 0.5)]), 2, initial_layout=[1, 2])
    with pytest.raises(wc.CutError, match=r"Physical qubit 2 of aer.* too badly.*initial_layout"):
        sampled(flip, device, 2000)()


def test_a_bad_qubit_that_no_result_reads_does_no_harm():
    device = mitigating(misreading_aer([(0.5, 0.5), (0.1, 0.1)]), 2)
    assert_within_error(sampled(flip, device, 10_000)(), -1, 0.04)


def test_too_few_shots_are_refused_before_any_is_spent(jobs):
    with pytest.raises(wc.CutError, match="60 shots is too small for readout mitigation"):
        sampled(flip, mitigating(AerSimulator()), 60)()
    assert not jobs


def test_the_resilience_level(recwarn):
    def device(**options):
        return qml.device("wirecut.qiskit", wires=2, backend=misreading_chip(), **options)

    assert sampled(flip, device(resilience_level=2), 50_000)() == pytest.approx(-1, abs=2e-3)
    assert not device(resilience_level=0).readout_mitigation
    assert not device(resilience_level=1, readout_mitigation=False).readout_mitigation
    assert not [warning for warning in recwarn if "resilience" in str(warning.message)]
    with pytest.warns(UserWarning, match="too small.*not corrected"):
        sampled(flip, device(resilience_level=1), 10)()


@pytest.mark.parametrize("option", [{"readout_mitigation": "on"}, {"resilience_level": "1"}])
def test_bad_options(option):
    with pytest.raises(wc.CutError, match=f"{next(iter(option))}=.* must be"):
        qml.device("wirecut.qiskit", wires=2, **option)


def test_harada_runs_with_its_cut_wires_uncorrected():
    qnode = sampled(one_cut, mitigating(AerSimulator()), 10_000)
    with pytest.warns(UserWarning, match="mitigation cannot undo"):
        value = wc.cut_circuit(qnode, protocol=wc.Dynamic(decomposition="harada"))(X)
    expected = qml.QNode(one_cut, qml.device("default.qubit"))(X)
    assert_within(value, 3 / 9000**0.5, expected)


def test_samples_are_all_there_and_as_read():
    qnode = sampled(lambda: qml.sample(wires=0), mitigating(misreading_chip()), 1000)
    with pytest.warns(UserWarning, match="cannot correct single shots"):
        assert bill(qnode) == (1, 1000, 0)


def test_each_of_ibms_two_measurements_has_its_own():
    def circuit():
        qml.X(0)
        first = qml.measure(0)
        qml.X(0)
        return qml.expval(first), qml.expval(qml.Z(0))

    cloud = Cloud()
    device = mitigating(ibm_backend(cloud, measure_2=True), 1)
    assert sampled(circuit, device, 2000)() == (1, 1)
    kinds = {(len(measured(c, "measure_2")), len(measured(c))) for c in cloud.circuits}
    assert kinds == {(1, 1), (1, 0), (0, 1)}
    assert len(cloud.jobs) == 1
    assert 1900 <= cloud.shots <= 2000


def test_a_provider_that_transpiles_each_binding(tmp_path, monkeypatch):
    monkeypatch.setattr("pl_wirecut._core.devices.qiskit.compiler.adjusts_angles", lambda _: True)
    qnode = wc.cut_circuit(sampled(one_cut, mitigating(Provider(tmp_path), 2), 4000))
    found = wc.estimate(qnode)(X)
    assert_within_error(found.value, exact(one_cut, X), found.stderr)


def train(path, chip, **options):
    device = mitigating(chip, 2, journal=path, **options)
    qnode, x = wc.cut_circuit(sampled(one_cut, device, 2000)), qml.numpy.array(X)
    with qml.Tracker(device) as tracker:
        for _ in range(2):
            x = x - 0.5 * qml.grad(qnode)(x)
    return x.tolist(), tracker.totals.get("jobs", 0)


def test_a_journal_replays_at_any_time_and_when_other_qubits_are_best(tmp_path, monkeypatch):
    first, jobs = train(tmp_path / "run", misreading_chip(seed=0))
    assert jobs == 4
    monkeypatch.setattr(calibrator, "LIFETIME_SECONDS", 0)
    assert train(tmp_path / "run", misreading_chip(), initial_layout=[0, 1]) == (first, 0)


def test_a_job_that_was_lost_runs_again_on_other_qubits(tmp_path, waits):
    def run(layout, is_broken=False):
        chip = misreading_chip()
        device = mitigating(chip, 2, journal=tmp_path / "run", initial_layout=layout)
        if is_broken:
            chip.run = lambda *_, **__: lost
        return device, sampled(flip, device, 50_000)

    lost = SimpleNamespace(job_id=lambda: "lost")
    lost.result, lost.status = fail(ConnectionError()), lambda: "UNKNOWN"
    with pytest.raises(JobError, match="could not be fetched"):
        run([0, 1], is_broken=True)[1]()
    with pytest.warns(UserWarning, match="submitted again"):
        value = run([3, 4])[1]()
    assert value == pytest.approx(-1, abs=2e-3)
    assert run([1, 2], is_broken=True)[1]() == value
