"""A user's own pennylane-qiskit device keeps its settings."""

import pickle
from unittest.mock import patch

import pennylane as qml
import pytest
from pennylane_qiskit import qiskit_session
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pl_wirecut._core.devices import adopt
from tests.devices.qiskit.support import circuits_of, sampled


def copy_a_bit():
    qml.H(0)
    qml.cond(qml.measure(0), qml.X)(1)
    return qml.sample()


def aer(**options):
    return qml.device("qiskit.aer", wires=2, **options)


def remote(backend=None, **options):
    return qml.device("qiskit.remote", wires=2, backend=backend or AerSimulator(), **options)


@pytest.mark.parametrize("make", [aer, remote])
def test_backend_noise_and_tracker_are_kept(make):
    flips_back = NoiseModel()
    flips_back.add_all_qubit_quantum_error(pauli_error([("X", 1)]), "x")
    original = make(noise_model=flips_back)
    tracker = original.tracker
    device = adopt(original)
    assert device.backend is original.backend
    assert original.tracker is tracker

    with qml.Tracker(original) as tracker:
        samples = sampled(copy_a_bit, device, 50)()
    assert samples[:, 0].any()
    assert not samples[:, 1].any()
    assert (tracker.totals["shots"], tracker.totals["jobs"]) == (50, 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: aer(seed_simulator=seed),
        lambda seed: remote(simulator={"seed_simulator": seed}),
        lambda seed: remote(AerSimulator(seed_simulator=seed)),
    ],
)
def test_the_seed_is_kept(make):
    first, again, other = (sampled(copy_a_bit, adopt(make(seed)), 64)() for seed in (3, 3, 4))
    assert (first == again).all()
    assert (first != other).any()


def test_aer_keeps_its_method_its_run_options_and_its_compile_backend(jobs):
    original = aer(
        method="density_matrix",
        precision="single",
        compile_backend=FakeManilaV2(),
        initial_layout=[4, 2],
    )
    device = adopt(original)
    with patch.object(AerSimulator, "run", autospec=True, side_effect=AerSimulator.run) as run:
        sampled(copy_a_bit, device, 10)()
    assert device.backend.options.method == "density_matrix"
    assert run.call_args.kwargs["precision"] == "single"
    assert circuits_of(jobs)[0].layout.final_index_layout() == [4, 2]


@pytest.mark.filterwarnings("ignore:max_execution_time has no effect")
def test_remote_keeps_its_options_and_warns_of_the_estimators(jobs):
    original = remote(
        FakeManilaV2(), initial_layout=[3, 1], default_precision=0.1, max_execution_time=300
    )
    with pytest.warns(UserWarning, match="default_precision has no effect"):
        device = adopt(original)
    sampled(copy_a_bit, device, 10)()
    assert circuits_of(jobs)[0].layout.final_index_layout() == [3, 1]
    assert jobs[0].options.max_execution_time == 300


def test_the_resilience_level_of_a_remote_turns_on_readout_mitigation():
    assert adopt(remote(FakeManilaV2(), resilience_level=1)).readout_mitigation
    assert not adopt(remote(FakeManilaV2())).readout_mitigation
    assert all(adopt(make(readout_mitigation=True)).readout_mitigation for make in (aer, remote))


@pytest.mark.parametrize("make", [remote, lambda: qml.device("wirecut.qiskit", wires=2)])
def test_a_session_opened_later_is_used_and_none_is_opened_unasked(make, jobs):
    original = make()
    qnode = sampled(copy_a_bit, adopt(original), 10)
    qnode()
    with qiskit_session(original) as session:
        qnode()
        qnode()  # A closed session would refuse this job.
    qnode()
    assert [job.mode for job in jobs] == [None, session, session, None]


def test_a_session_given_to_the_device_is_used_and_left_open(jobs):
    backend = AerSimulator()
    session = Session(backend)
    qnode = sampled(copy_a_bit, adopt(remote(backend, session=session)), 10)
    qnode()
    qnode()
    assert [job.mode for job in jobs] == [session, session]


def test_an_adopted_device_can_be_sent_to_a_worker():
    device = pickle.loads(pickle.dumps(adopt(qml.device("qiskit.aer", wires=1))))
    tape = qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))], shots=10)
    assert qml.execute([tape], device) == (-1,)
