"""Settings that are too many to list are drawn, without bias."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.workloads import trotter
from pl_wirecut._core.protocols.static import one_round
from pl_wirecut._core.protocols.static.qpd_sampling import draw
from tests.oracle import assert_mean_is, cut, jacobian, uncut

HALVES = {"partition": [[0, 1], [2, 3]]}


@pytest.mark.parametrize("most", [1, 4, 12, 27])
def test_masses_are_unbiased(most):
    probabilities, rng = [np.array([0.8, 0.15, 0.05])] * 3, np.random.default_rng(0)
    totals = np.zeros((600, 3, 3, 3))
    for total in totals:
        terms, masses, _ = draw(probabilities, most, rng)
        assert len(masses) <= most
        np.add.at(total, tuple(terms.T), masses)
    expected = np.einsum("i,j,k", *probabilities)
    assert np.allclose(totals.sum(axis=(1, 2, 3)), 1)
    assert np.all(abs(totals.mean(0) - expected) < 4.5 * (expected / most / len(totals)) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_values(device):
    (circuit, _), angles = trotter(4, 4), np.array([0.5, 0.6])
    shots, repeats = (400, 30) if device == "default.qubit" else (160, 12)
    qnode = cut(
        circuit, 2 + (device == "default.mixed"), "static", device, shots=shots, cutting=HALVES
    )
    assert "drawn" in str(wc.plan(qnode)(angles))
    with qml.Tracker(qnode.device) as tracker:
        values = [qnode(angles) for _ in range(repeats)]
    assert tracker.totals["shots"] == repeats * shots
    error = np.std(values, ddof=1) / repeats**0.5
    assert abs(np.mean(values) - uncut(circuit)(angles)) < 4.5 * error


@pytest.mark.built_in
def test_gradients_beside_a_cut_wire_and_fresh_draws_under_jit():
    def circuit(x):
        qml.RY(x[1], 0)
        qml.CNOT([0, 1])
        for _ in range(4):
            qml.RX(0.4, 1)
            qml.RY(0.3, 2)
            wc.GateCut(qml.IsingXX(x[0], [1, 2]))
            qml.CRZ(0.3, [2, 3])
            qml.CRZ(0.3, [1, 0])
        qml.WireCut(2)
        qml.CNOT([2, 4])
        return qml.expval(qml.Z(4) + qml.Z(0))

    x, qnode = np.array([0.15, 0.9]), cut(circuit, 2, "static", shots=3000)
    assert "drawn" in str(wc.plan(qnode)(x))
    step = jax.jit(jax.grad(qnode))
    assert_mean_is([step(x) for _ in range(25)], jacobian(uncut(circuit), x)[0])


def test_max_circuits_bounds_the_draws():
    circuit, angles = trotter(4, 4)
    qnode = cut(circuit, 2, "static", shots=10**5, cutting=HALVES | {"max_circuits": 400})
    with qml.Tracker(qnode.device) as tracker:
        qnode(angles)
    assert 100 < tracker.totals["executions"] <= wc.plan(qnode)(angles).num_circuits <= 400


@pytest.mark.built_in
@pytest.mark.slow
def test_shifts_on_a_sample_of_the_draws_are_unbiased(monkeypatch):
    (circuit, _), angles = trotter(4, 4), np.array([0.3, 0.6])
    qnode = cut(circuit, 2, "static", shots=1500, cutting=HALVES)
    assert "drawn" in str(wc.plan(qnode)(angles))

    def circuits():
        with qml.Tracker(qnode.device) as tracker:
            jacobian(qnode, angles)
        return tracker.totals["executions"]

    every = circuits()
    monkeypatch.setattr(one_round, "MOST_RERUNS", 0)
    monkeypatch.setattr(one_round, "FEWEST_DRAWS", 8)
    assert circuits() < every / 2
    assert_mean_is([jacobian(qnode, angles) for _ in range(16)], jacobian(uncut(circuit), angles))
