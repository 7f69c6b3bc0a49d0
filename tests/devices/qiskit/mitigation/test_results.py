"""With readout errors alone, corrected results have no bias, and their intervals hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from scipy import stats

import pl_wirecut as wc
from tests.devices.qiskit.support import (
    assert_within_error,
    exact,
    misreading_aer,
    misreading_chip,
    mitigating,
    sampled,
)

X = np.array([0.5, 2.6])
MANY = 200_000
ROUNDED = 2e-3
"""What rounding the expected counts of that many shots may leave."""


def one_wire(x, measure=lambda: qml.expval(qml.Z(0) @ qml.Z(2) + qml.Z(2))):
    qml.RY(x[0], 0)
    qml.RX(0.3, 1)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    qml.RX(x[1], 2)
    qml.RY(0.4, 1)
    qml.CNOT([1, 2])
    return measure()


def two_wires(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RX(x[1], 2)
    qml.CNOT([1, 2])
    qml.WireCut([1, 2])
    qml.RY(0.5, 2)
    qml.CNOT([1, 3])
    qml.CZ([2, 3])
    return qml.expval(qml.Z(2) @ qml.Z(0) - qml.Z(3))


def a_gate(x):
    """Y on wire 1 comes wholly from the terms in which the other side measures at the gate."""
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.H(1)
    qml.RY(0.4, 2)
    wc.GateCut(qml.IsingZZ(x[1] - 1.6, [1, 2]))
    qml.CNOT([2, 3])
    return qml.expval(qml.Y(1) + qml.Z(0) @ qml.X(1) @ qml.Z(3))


def cut(circuit, device, shots, protocol, **options):
    return wc.cut_circuit(sampled(circuit, device, shots), protocol=protocol, seed=0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("circuit", [one_wire, two_wires, a_gate])
@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_no_bias_is_left(circuit, protocol):
    chip, expected = misreading_chip(), exact(circuit, X)
    raw = cut(circuit, mitigating(chip, readout_mitigation=False), MANY, protocol)(X)
    assert abs(raw - expected) > 20 * ROUNDED
    assert abs(cut(circuit, mitigating(chip), MANY, protocol)(X) - expected) < ROUNDED


@pytest.mark.parametrize(
    "protocol",
    [
        wc.Dynamic(1, "monte-carlo"),
        wc.Dynamic(2, "monte-carlo"),
        wc.Dynamic(2, "monte-carlo", "lowe"),
        wc.Dynamic(2, "monte-carlo", "peng"),
        wc.Dynamic(1),
    ],
    ids=str,
)
def test_misread_coins_and_states_leave_no_bias(protocol):
    circuit = one_wire if protocol.decomposition == "peng" else two_wires
    found = cut(circuit, mitigating(misreading_chip()), 4 * MANY, protocol)(X)
    assert abs(found - exact(circuit, X)) < 2 * ROUNDED


@pytest.mark.parametrize("circuit", [one_wire, a_gate])
def test_trials_on_the_host_leave_no_bias(circuit):
    device = mitigating(misreading_chip(seed=0))
    with qml.Tracker(device) as tracker:
        found = cut(circuit, device, 2 * MANY, wc.Adaptive("monte-carlo"))(X)
    assert 0.95 * 2 * MANY < tracker.totals["shots"] <= 2 * MANY
    # Two terms of size gamma = 3, which the correction enlarges by less than a half.
    assert_within_error(found, exact(circuit, X), 0.8 * 9 / MANY**0.5)


@pytest.mark.parametrize("protocol", ["static", "dynamic", wc.Dynamic(2, "monte-carlo")], ids=str)
def test_distributions_and_projectors(protocol):
    def circuit(x):
        return one_wire(
            x, lambda: (qml.probs([2, 0, 1]), qml.expval(qml.Projector([0, 1], [0, 2])))
        )

    found = cut(circuit, mitigating(misreading_chip()), MANY, protocol)(X)
    for value, expected in zip(found, exact(circuit, X), strict=True):
        np.testing.assert_allclose(value, expected, atol=ROUNDED)


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_gradients_under_jit(protocol):
    qnode = cut(one_wire, mitigating(misreading_chip()), MANY // 4, protocol)
    found = jax.jit(jax.grad(qnode))(jnp.array(X))
    expected = jax.grad(lambda x: exact(one_wire, x))(jnp.array(X))
    np.testing.assert_allclose(found, expected, atol=2 * ROUNDED)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "runs"),
    [("static", 100), ("dynamic", 100), ("adaptive", 60), (wc.Adaptive("monte-carlo"), 30)],
    ids=str,
)
def test_intervals_hold(protocol, runs):
    """Near an eigenstate, where the calibration makes most of the variance."""

    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.expval(qml.Z(2))

    estimate = wc.estimate(cut(circuit, mitigating(misreading_chip(seed=1)), 8000, protocol))
    found, expected = [estimate(0.3) for _ in range(runs)], np.cos(0.3)
    values, variances = np.array([(e.value, e.stderr**2) for e in found]).T
    assert_within_error(values.mean(), expected, (variances.mean() / runs) ** 0.5)
    held = sum(low <= expected <= high for low, high in (e.interval() for e in found))
    assert held >= stats.binom.ppf(1e-3, runs, 0.95)
    low, high = stats.chi2.interval(0.9995, runs - 1)
    assert low < (runs - 1) * values.var(ddof=1) / variances.mean() < high


def test_every_measurement_of_an_uncut_circuit():
    matrix = np.array([[1, 2, 0, 1], [2, 0, 1, 0], [0, 1, -1, 0], [1, 0, 0, 3]]) / 3

    def circuit():
        qml.RY(0.7, 0)
        qml.RX(2.4, 2)
        qml.CNOT([0, 1])
        qml.CRY(0.9, [1, 2])
        return (
            qml.expval(2 * qml.Z(2) @ qml.Z(0) + qml.X(1)),
            qml.var(3 * qml.Z(2)),
            qml.probs([2, 0]),
            qml.probs(op=qml.Y(2)),
            qml.expval(qml.Hermitian(matrix, [2, 0])),
            qml.var(qml.Hermitian(matrix, [1, 2])),
            qml.expval(qml.Projector([0, 1], [0, 2])),
        )

    found = sampled(circuit, mitigating(misreading_chip()), MANY)()
    for value, expected in zip(found, exact(circuit), strict=True):
        np.testing.assert_allclose(value, expected, atol=ROUNDED)


def test_a_shot_vector():
    def circuit():
        qml.X(0)
        return qml.expval(qml.Z(0))

    device = mitigating(misreading_chip(seed=0))
    with qml.Tracker(device) as tracker:
        found = sampled(circuit, device, [40_000, 60_001])()
    assert tracker.totals["shots"] <= 100_001
    assert_within_error(found, np.full(2, -1), 0.01)


@pytest.mark.parametrize("mcm_method", ["device", "deferred"])
def test_mid_circuit_measurements_of_an_uncut_circuit(mcm_method):
    def circuit():
        qml.RY(0.7, 0)
        qml.RY(2.0, 1)
        first, second = qml.measure(0), qml.measure(1)
        return qml.expval(first + 2 * second), qml.var(first), qml.probs(op=[second, first])

    found = sampled(circuit, mitigating(misreading_chip(), 4), MANY, mcm_method=mcm_method)()
    for value, expected in zip(found, exact(circuit), strict=True):
        np.testing.assert_allclose(value, expected, atol=ROUNDED)


@pytest.mark.parametrize("protocol", ["static", "dynamic"])
def test_on_aer_and_in_a_pool_of_unlike_members(protocol):
    rates = [(0.02, 0.2), (0.15, 0.05)], [(0.2, 0.1), (0.05, 0.03)]
    pool = wc.DevicePool([mitigating(misreading_aer(own), 2) for own in rates])
    found = wc.estimate(cut(one_wire, pool, 30_000, protocol))(X)
    assert found.stderr < 0.06
    assert_within_error(found.value, exact(one_wire, X), found.stderr)


def ghz(width, measure):
    def circuit(x):
        qml.RY(x, 0)
        for wire in range(width - 1):
            if wire == width // 2:
                qml.WireCut(wire)
            qml.CNOT([wire, wire + 1])
        return measure()

    return circuit


def test_a_parity_of_wide_fragments():
    backend = misreading_aer([(0.005, 0.015)] * 41)
    backend.set_options(method="matrix_product_state")
    circuit = ghz(80, lambda: qml.expval(qml.prod(*map(qml.Z, range(80)))))
    found = wc.estimate(cut(circuit, mitigating(backend, 41), 30_000, "static"))(0.3)
    assert 4 * found.stderr < 1 - 0.99**80  # the bias without mitigation
    assert_within_error(found.value, 1.0, found.stderr)


@pytest.mark.parametrize("protocol", ["dynamic", "adaptive"])
def test_a_function_of_a_wide_bitstring(protocol):
    device = mitigating(misreading_aer([(0.01, 0.05)] * 10), 10, method="matrix_product_state")
    qnode = cut(ghz(18, qml.sample), device, 12_000, protocol, classical_processing_fn=all)
    # Uncorrected, it is under 0.4. Each of 5,400 trials has a variance of about 12.
    assert_within_error(qnode(3.0), np.sin(1.5) ** 2, (12 / 5400) ** 0.5)
