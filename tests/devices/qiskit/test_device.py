"""The device on its own, under uncut QNodes."""

import copy
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pennylane as qml
import pytest
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2
from scipy.signal import correlate

import pl_wirecut as wc
from pl_wirecut._core import devices
from pl_wirecut._core.devices.qiskit import compiler
from pl_wirecut._core.errors import CutError
from tests.devices.qiskit.support import assert_within_error, exact, sampled, tape_of

SHOTS = 4000
STDERR = SHOTS**-0.5  # Of the mean of outcomes between -1 and 1, at most.


def qiskit(wires=3, **options):
    return qml.device("wirecut.qiskit", wires=wires, **{"seed": 1} | options)


def entangle(x):
    qml.RX(x, 0)
    qml.RY(0.4, 2)
    qml.CRY(1.1, [0, 1])
    qml.CNOT([1, 2])
    qml.RZ(x, 0)


def teleport(x):
    qml.RY(x, 0)
    qml.H(1)
    qml.CNOT([1, 2])
    qml.CNOT([0, 1])
    qml.H(0)
    phase, flip = qml.measure(0, reset=True), qml.measure(1)
    qml.cond(flip, qml.X)(2)
    qml.cond(phase, qml.Z)(2)
    return phase, flip


def coins(dynamic=True):
    qml.H(0)
    if dynamic:
        qml.measure(0, reset=True)
        qml.H(0)
    return qml.sample(wires=0)


@pytest.mark.parametrize(
    "measure",
    [
        lambda: qml.expval(qml.Y(0) @ qml.X(1) @ qml.X(2)),
        lambda: qml.expval(0.5 * qml.Z(0) - 0.3 * qml.Y(0) @ qml.X(1) + 0.2 * qml.I(1)),
        lambda: qml.expval(qml.H(2) @ qml.Z(0)),
        lambda: qml.expval(qml.Projector([1, 0], [0, 2])),
        lambda: qml.expval(qml.Hermitian(np.array([[0.2, 0.5j], [-0.5j, -0.6]]), 0)),
        lambda: qml.var(-0.5 * qml.X(2)),
        lambda: qml.var(0.3 * qml.X(2) + 0.4 * qml.Z(2)),
        lambda: qml.probs(),
        lambda: qml.probs(wires=[2, 0]),
        lambda: qml.probs(op=qml.X(2) @ qml.Y(0)),
        lambda: (qml.expval(qml.X(2)), qml.expval(qml.X(2) @ qml.Z(1)), qml.expval(qml.Z(2))),
    ],
)
@pytest.mark.parametrize("x", [0.9, np.array([0.3, 2.0])], ids=["single", "broadcast"])
def test_statistics_match_the_exact_ones(measure, x, jobs):
    def circuit(x):
        entangle(x)
        return measure()

    assert_within_error(sampled(circuit, qiskit(), SHOTS)(x), exact(circuit, x), STDERR)
    assert len(jobs) == 1


def test_samples_counts_and_shot_vectors_have_every_shot():
    def circuit():
        qml.X("b")
        return qml.sample(), qml.counts(), qml.sample(2 * qml.Z("b")), qml.counts(qml.Z("a"))

    shots = (3, 2500, 2504)  # A prime in all, and more than one binding takes.
    results = sampled(circuit, qiskit(["a", "b"]), shots)()
    for n, (samples, counts, values, value_counts) in zip(shots, results, strict=True):
        np.testing.assert_array_equal(samples, np.tile([0, 1], (n, 1)), strict=True)
        np.testing.assert_array_equal(values, np.full(n, -2.0), strict=True)
        assert (counts, value_counts) == ({"01": n}, {1.0: n})


@pytest.mark.parametrize("mcm_method", [None, "one-shot", "deferred"])
def test_teleportation(mcm_method):
    def circuit(x):
        phase, flip = teleport(x)
        observables = qml.X(2), qml.Z(2), qml.Z(0), phase * flip
        return *map(qml.expval, observables), qml.probs(op=[phase, flip])

    results = sampled(circuit, qiskit(5), SHOTS, mcm_method=mcm_method)(0.7)
    assert_within_error(np.hstack(results), np.hstack(exact(circuit, 0.7)), STDERR)


def test_a_jitted_gradient_is_one_job_and_transpiles_once(jobs):
    def circuit(x):
        teleport(x)
        return qml.expval(qml.Z(2))

    device = qiskit()
    step = jax.jit(jax.grad(sampled(circuit, device, 2000)))
    with qml.Tracker(device) as tracker:
        for x in (0.7, 2.0):
            assert_within_error(step(x), -np.sin(x), STDERR)
    assert tracker.totals["transpilations"] == 1
    assert [[pub.shape for pub in job.pubs] for job in jobs] == [[(3,)], [(3,)]]  # With x itself.


def test_forty_wires_and_seventy_mid_circuit_measurements():
    def wide():
        qml.RY(0.8, 0)
        for wire in range(39):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(qml.X, range(40))))

    def long():
        outcomes = []
        for _ in range(70):
            qml.X(0)
            outcomes.append(qml.measure(0, reset=True))
        qml.cond(outcomes[0] & outcomes[-1], qml.X)(1)
        return qml.expval(sum(outcomes)), qml.expval(qml.Z(1))

    assert_within_error(sampled(wide, qiskit(40), 1000)(), np.sin(0.8), 1000**-0.5)
    assert sampled(long, qiskit(), 5)() == (70, -1)


def largest_correlation(a, b):
    """In standard errors, over every shift of one run of coin tosses against another."""
    a, b = 1 - 2 * a.ravel(), 1 - 2 * b.ravel()
    overlaps = correlate(np.ones(len(a)), np.ones(len(b)), method="fft")
    return np.max(np.abs(correlate(a, b, method="fft")) / np.sqrt(overlaps))


@pytest.mark.parametrize("dynamic", [True, False])
def test_tapes_jobs_and_copies_get_independent_samples(dynamic):
    device = qiskit(1, seed=None, backend=AerSimulator(seed_simulator=7))
    tape = tape_of(coins, dynamic, shots=5000)
    twins = copy.copy(device), copy.deepcopy(device), pickle.loads(pickle.dumps(device))
    runs = [*device.execute([tape, tape]), *(twin.execute(tape) for twin in (device, *twins))]
    runs.append(pickle.loads(pickle.dumps(device)).execute(tape))
    for i, run in enumerate(runs):
        assert largest_correlation(run[:2500], run[2500:]) < 6
        assert all(largest_correlation(run, other) < 6 for other in runs[:i])


@pytest.mark.parametrize(
    "options",
    [
        lambda seed: {"seed": seed},
        lambda seed: {"seed_simulator": seed},
        lambda seed: {"options": {"simulator": {"seed_simulator": seed}}},
        lambda seed: {"backend": AerSimulator(seed_simulator=seed)},
    ],
)
def test_a_seed_reproduces_the_samples(options):
    first, again, other = (
        sampled(coins, qml.device("wirecut.qiskit", wires=1, **options(seed)), 64)()
        for seed in (0, 0, 1)
    )
    assert (first == again).all()
    assert (first != other).any()


def test_copies_run_from_threads():
    device = qiskit()

    def circuit(x):
        entangle(x)
        return qml.expval(qml.Z(1))

    xs = np.linspace(0, 3, 4)
    with ThreadPoolExecutor(4) as threads:
        values = list(threads.map(lambda x: sampled(circuit, copy.copy(device), SHOTS)(x), xs))
    assert_within_error(values, exact(circuit, xs), STDERR)


@pytest.mark.parametrize("backend", [BasicSimulator, lambda: GenericBackendV2(3, noise_info=False)])
def test_other_backends(backend):
    def circuit():
        entangle(0.9)
        return qml.probs()

    result = sampled(circuit, qiskit(backend=backend()), SHOTS)()
    assert_within_error(result, exact(circuit), STDERR)


@pytest.mark.parametrize("backend", [AerSimulator, FakeManilaV2])
def test_a_noise_model_applies_and_leaves_the_backend_alone(backend):
    always_wrong = NoiseModel()
    always_wrong.add_all_qubit_readout_error(ReadoutError([[0, 1], [1, 0]]))
    backend = backend()
    device = qiskit(backend=backend, noise_model=always_wrong)
    assert sampled(lambda: qml.expval(qml.Z(0)), device, 50)() == -1
    assert backend.options.noise_model != always_wrong  # A fake sets its own when it first runs.
    assert device.backend is backend


def test_traits_follow_the_backend():
    aer, manila, lima = (
        qiskit(backend=backend).cutting_traits() for backend in (None, FakeManilaV2(), FakeLimaV2())
    )
    assert [traits.mcm_method for traits in (aer, manila, lima)] == ["device", "device", None]
    assert [traits.prefers_dynamic for traits in (aer, manila, lima)] == [True, True, False]
    assert aer.needs_shots
    assert aer.cut_coupling is None
    assert manila.cut_coupling(3) == [(0, 1), (1, 2)]


def test_dynamical_decoupling_rules_out_dynamic_circuits_by_default():
    with pytest.warns(UserWarning, match="dynamical_decoupling has no effect"):
        device = qiskit(backend=FakeManilaV2(), dynamical_decoupling={"enable": True})
    assert not device.cutting_traits().prefers_dynamic


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wires": None}, "how many wires"),
        ({"wires": 6, "backend": FakeManilaV2()}, "5 qubits, too few for 6 wires"),
        ({"backend": "ibm_torino"}, "must be a Qiskit BackendV2"),
        ({"optimisation_level": 1}, "Unknown option optimisation_level"),
        ({"twirling": {"enable_everything": True}}, "SamplerOptions refuses"),
        ({"execution": {"meas_type": "kerneled"}}, "reads bits"),
        ({"max_shots": 0}, "positive integer"),
        ({"max_shots": 2.5}, "positive integer"),
        ({"shots": 100}, "qml.set_shots"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(CutError, match=message):
        qiskit(**options)


@pytest.mark.parametrize(
    ("qnode", "message"),
    [
        (lambda: qml.QNode(coins, qiskit()), "needs shots"),
        (lambda: jax.jit(qml.QNode(coins, qiskit())), "needs shots"),
        (lambda: sampled(coins, qiskit(), 9, mcm_method="tree-traversal"), 'not "tree-traversal"'),
        (lambda: sampled(lambda: qml.state(), qiskit(), 9), "cannot be computed"),
        (
            lambda: sampled(lambda: qml.var(qml.sum(*map(qml.X, range(7)))), qiskit(7), 9),
            "sum on more than 6 wires",
        ),
        (lambda: sampled(coins, qiskit(initial_layout=[0]), 9), "could not transpile"),
        (
            lambda: sampled(lambda: qml.expval(teleport(1)[0]), qiskit(backend=FakeLimaV2()), 9),
            "needs if_else, which fake_lima lacks",
        ),
    ],
)
def test_bad_circuits(qnode, message, jobs):
    with pytest.raises(CutError, match=message):
        qnode()()
    assert not jobs


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_ibm_runtime", None)
    with pytest.raises(CutError, match=r'pip install "\.\[ibm\]".*pip install "\.\[qiskit\]"'):
        qiskit()


def test_other_devices_are_not_adopted_and_need_no_qiskit(monkeypatch):
    others = qml.device("default.qubit"), qml.device("default.mixed", wires=1), qiskit()
    monkeypatch.setitem(sys.modules, "pl_wirecut._core.devices.qiskit", None)
    assert all(devices.adopt(device) is device for device in others)


def test_the_members_of_a_pool_do_not_transpile_at_once(monkeypatch):
    transpile, inside, most = compiler.transpile, [], []

    def slowly(*args, **kwargs):
        inside.append(None)
        time.sleep(0.2)
        most.append(len(inside))
        inside.pop()
        return transpile(*args, **kwargs)

    monkeypatch.setattr(compiler, "transpile", slowly)
    pool = wc.DevicePool([qml.device("wirecut.qiskit", wires=1) for _ in range(2)])
    tape = qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))], shots=5)
    assert pool.execute([tape, tape]) == (-1, -1)
    assert most == [1, 1]
