"""IBM's own client and backend class, over a mock of its service."""

import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Session, __version__
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit import versions
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.ibm_service import TOKEN, flip, ibm_backend, on
from tests.devices.qiskit.support import (
    assert_within_error,
    exact,
    fail,
    one_cut,
    sampled,
    tape_of,
)

# Client 0.45 warns of its own use of RuntimeOptions.
pytestmark = pytest.mark.filterwarnings(
    "error::DeprecationWarning", "ignore:The RuntimeOptions class:DeprecationWarning"
)

X = qml.numpy.array([1.2, 0.3])


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_a_cut_circuit(cloud, protocol):
    device = on(ibm_backend(cloud), wires=3, max_execution_time=60)
    with qml.Tracker(device) as tracker:
        found = wc.estimate(wc.cut_circuit(sampled(one_cut, device, 4000), protocol=protocol))(X)
    assert_within_error(found.value, exact(one_cut, X), found.stderr)
    assert 3800 <= tracker.totals["shots"] == cloud.shots <= 4000
    assert tracker.history["job_ids"] == list(cloud.jobs)
    program = "sampler" if __version__.startswith("0.45") else "executor"
    assert {(job.program, job.max_execution_time) for job in cloud.jobs.values()} == {(program, 60)}


@pytest.mark.parametrize("kind", [Session, Batch])
def test_a_session(cloud, kind):
    backend = ibm_backend(cloud)
    sampled(flip, on(backend, session=kind(backend)), 5)()
    sampled(flip, on(backend), 5)()
    assert [job.session_id for job in cloud.jobs.values()] == ["a-session", None]


def test_a_local_session_does_not_replace_the_processor(cloud):
    device = on(ibm_backend(cloud), session=Session(AerSimulator()))
    with pytest.raises(wc.CutError, match="would simulate"):
        sampled(flip, device, 5)()


@pytest.mark.parametrize(
    ("protocol", "is_mitigated"), [("static", False), ("static", True), ("dynamic", False)]
)
def test_under_autograd_a_value_is_one_job_and_its_gradient_one_more(cloud, protocol, is_mitigated):
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CNOT([1, 2])  # This fragment has no angle to train.
        return qml.expval(qml.Z(2))

    device = on(ibm_backend(cloud), readout_mitigation=is_mitigated)
    qnode = wc.cut_circuit(sampled(circuit, device, 2000), protocol=protocol)
    jobs_for_the_value = []

    def cost(x):
        value = qnode(x)
        jobs_for_the_value.append(len(cloud.jobs))
        return value

    assert qml.grad(cost)(qml.numpy.array(1.2)) == pytest.approx(-np.sin(1.2), abs=0.3)
    assert (jobs_for_the_value, len(cloud.jobs)) == ([1], 2)


@pytest.mark.parametrize("kind", [Session, Batch])
def test_a_session_on_another_chip_is_refused(cloud, kind):
    device = on(ibm_backend(cloud), session=kind(ibm_backend(cloud, backend_name="ibm_other")))
    with pytest.raises(wc.CutError, match=r"runs on ibm_other, but .* transpiles for ibm_mock"):
        sampled(flip, device, 5)()
    assert not cloud.jobs


def test_a_session_on_a_model_of_the_same_chip():
    chip = FakeManilaV2()
    device = on(chip, session=Session(AerSimulator.from_backend(chip, noise_model=None)))
    assert sampled(flip, device, 1)().tolist() == [[1, 0]]


def test_a_device_without_a_backend_takes_its_sessions(cloud):
    assert sampled(flip, on(None, session=Batch(ibm_backend(cloud))), 1)().tolist() == [[1, 0]]
    assert set(cloud.circuits[0].count_ops()) <= {"x", "sx", "rz", "measure"}


def test_the_backends_most_shots(cloud):
    samples = sampled(flip, on(ibm_backend(cloud, max_shots=40)), 100)()
    assert samples.tolist() == [[1, 0]] * 100
    assert cloud.shots == 100


@pytest.mark.parametrize(
    "numbers",
    [
        {},
        {"num_randomizations": 8},
        {"shots_per_randomization": 100},
        {"num_randomizations": 3, "shots_per_randomization": 50},
    ],
    ids=str,
)
def test_twirling_spends_no_more_than_it_is_given(cloud, numbers):
    def copy():
        qml.X(0)
        qml.CNOT([0, 1])
        return qml.sample()

    twirling = {"enable_gates": True, "enable_measure": True} | numbers
    device = on(ibm_backend(cloud), twirling=twirling)
    assert sampled(copy, device, 331)().tolist() == [[1, 1]] * 331  # A prime.
    assert cloud.shots == 331


def test_a_twirled_cut_circuit_keeps_to_its_budget(cloud):
    device = on(
        ibm_backend(cloud), wires=3, twirling={"enable_gates": True, "enable_measure": True}
    )
    found = wc.estimate(wc.cut_circuit(sampled(one_cut, device, 2000)))(X)
    assert_within_error(found.value, exact(one_cut, X), found.stderr)
    assert 1900 <= cloud.shots <= 2000


def test_twirling_takes_mid_circuit_measurements_that_no_condition_reads(cloud):
    def circuit():
        qml.X(0)
        first = qml.measure(0)
        qml.CNOT([0, 1])
        return qml.expval(first), qml.expval(qml.Z(1))

    twirling = {"enable_gates": True, "enable_measure": True, "num_randomizations": 10}
    device = on(ibm_backend(cloud, measure_2=True), twirling=twirling)
    assert sampled(circuit, device, 20)() == (1, -1)


@pytest.mark.parametrize("fractional", [False, True])
def test_measurement_twirling_takes_a_cut_gate(cloud, fractional):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[0], 2)
        qml.CZ([1, 2])
        qml.RX(x[1], 1)
        qml.IsingZZ(x[1], [1, 0])
        qml.RX(x[1], 0)
        return qml.expval(qml.Z(0) @ qml.Z(2) + qml.X(1))

    twirling = {"enable_measure": True, "num_randomizations": 2}
    device = on(ibm_backend(cloud, fractional), twirling=twirling)
    found = wc.estimate(wc.cut_circuit(sampled(circuit, device, 8000), partition=[[0, 1], [2]]))(X)
    assert_within_error(found.value, exact(circuit, X), found.stderr)
    assert 7600 <= cloud.shots <= 8000


@pytest.mark.skipif(
    not versions.TWIRLS_ON_THE_CLIENT, reason="IBM's servers twirl for client 0.45."
)
def test_twirled_measurements_are_flipped_in_half_the_shots_and_put_right(cloud, waits, tmp_path):
    def circuit():
        qml.X(0)
        ones = [qml.measure(0) for _ in range(8)]  # With the rest, more bits than a byte has.
        qml.CNOT([0, 1])
        qml.measure(0, reset=True)
        return qml.sample(ones), qml.sample(wires=[0, 1])

    def run(**options):
        return sampled(circuit, on(ibm_backend(cloud), journal=tmp_path / "run", **options), 8)()

    raw, simulate = [], cloud._run
    cloud._run = lambda *given: raw.append(simulate(*given)) or raw[-1]
    cloud.faults = [fail(ConnectionError())] * 8
    with pytest.raises(JobError, match="could not be fetched"):
        run(twirling={"enable_measure": True, "num_randomizations": 4})
    midway, final = run()  # The reply itself says which bits were flipped.
    assert (midway.tolist(), final.tolist()) == ([[1] * 8] * 8, [[0, 1]] * 8)
    assert np.mean(raw, axis=(0, 1, 2)).tolist() == [0.5] * 11


def test_isingzz_at_any_angle_and_under_parameter_shifts(cloud):
    def circuit(x):
        qml.H(0)
        qml.RY(0.7, 1)
        qml.IsingZZ(x, [0, 1])
        return qml.expval(qml.Y(0))

    device = on(ibm_backend(cloud, fractional=True))
    qnode = sampled(circuit, device, 2000)
    xs = np.array([-7.0, -2.0, -0.4, 0, 1.0, np.pi / 2, 2.5, np.pi, 4.0])
    x = qml.numpy.array(0.4)
    with qml.Tracker(device) as tracker:
        assert_within_error(qnode(xs), exact(circuit, xs), 2000**-0.5)
        assert_within_error(qml.grad(qnode)(x), np.cos(0.4) * np.cos(0.7), 2000**-0.5)
    assert tracker.totals["transpilations"] == 1
    assert {(c.count_ops()["rzz"], "cz" in c.count_ops()) for c in cloud.circuits} == {(1, False)}


@pytest.mark.parametrize("has_it", [True, False])
def test_measure_2_is_for_mid_circuit_measurements(cloud, has_it):
    def circuit():
        qml.X(0)
        qml.cond(qml.measure(0), qml.X)(1)
        qml.measure(1, reset=True)
        qml.X(1)
        return qml.sample(wires=1)

    assert sampled(circuit, on(ibm_backend(cloud, measure_2=has_it)), 5)().all()
    counts = cloud.circuits[0].count_ops()
    assert (counts.get("measure_2", 0), counts["measure"]) == ((2, 1) if has_it else (0, 3))


def test_a_reply_that_is_lost_empty_or_cut_off_is_fetched_again(cloud, waits):
    cloud.faults = [fail(ConnectionError()), lambda text: "", lambda text: text[: len(text) // 2]]
    assert sampled(flip, on(ibm_backend(cloud)), 5)().tolist() == [[1, 0]] * 5
    assert (waits, len(cloud.jobs)) == ([1, 2, 4], 1)


def test_a_rerun_finds_its_job_and_the_journal_holds_no_token(cloud, waits, tmp_path):
    def run():
        return on(ibm_backend(cloud), journal=tmp_path / "run").execute(tape_of(flip, shots=5))

    cloud.faults = [fail(ConnectionError("no route"))] * 8
    with pytest.raises(JobError, match=r"ibm-job-0 could not be fetched.*Run the script again"):
        run()
    assert run().tolist() == [[1, 0]] * 5
    assert list(cloud.jobs) == ["ibm-job-0"]
    assert TOKEN.encode() not in (tmp_path / "run").read_bytes()
