"""Noise never passes for a result: the forecast, and the warnings from it and from the samples."""

import warnings

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.forecast import HIGHEST, LOWEST, measured
from benchmarks.forecast_circuits import Case, ladders, ring_layers, strongly_entangling, w_state
from benchmarks.workloads import chain, layered, parity
from pl_wirecut._core import noise_warning
from tests.oracle import assert_same, cut, uncut

TABLES = ["static", "adaptive", "dynamic"]


def noise_warnings(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.block_until_ready(run())
        jax.effects_barrier()
    return [str(warning.message) for warning in caught if "swamps" in str(warning.message)]


@pytest.fixture
def blind_forecast(monkeypatch):
    """Only the samples can warn."""
    monkeypatch.setattr(noise_warning, "FORECAST_LIMIT", np.inf)


def ring(weights):
    qml.BasicEntanglerLayers(weights, range(4))
    return qml.expval(qml.Z(0))


WEIGHTS = np.random.default_rng(0).uniform(0, 6, (4, 4))


def swamped(shots=2000, **options):
    return cut(ring, 3, cutting={"partition": [[0, 1], [2, 3]]}, shots=shots, **options)


@pytest.mark.built_in
@pytest.mark.parametrize("protocol", [*TABLES, "Monte Carlo"])
@pytest.mark.parametrize(
    "case",
    [
        Case(ladders, "local", 5, 3, 20_000, "partition", 1),
        Case(w_state, "global", 6, 3, 20_000, "find_cuts", 2),
        Case(ladders, "projector", 4, 2, 20_000, "partition", 3),
        Case(w_state, "probs", 5, 3, 2_000, "find_cuts", 4),
    ],
    ids=lambda case: case.measurement,
)
def test_the_forecast_is_near_the_real_error(case, protocol):
    assert LOWEST < measured(case, protocol).ratio < HIGHEST


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ring_layers, strongly_entangling])
@pytest.mark.parametrize("cutting", ["partition", "auto_cutter"])
def test_the_forecast_holds_where_products_of_noises_dominate(kind, cutting):
    outcome = measured(Case(kind, "global", 6, 4, 2_000, cutting, 0), "static")
    assert outcome.error > 1 / 4
    assert LOWEST < outcome.ratio < HIGHEST
    assert outcome.warned.all()


def test_a_qnode_warns_once_for_each_budget_and_the_plan_always():
    qnode = swamped()
    assert len(noise_warnings(lambda: [wc.plan(qnode)(WEIGHTS).gamma for _ in range(2)])) == 2
    assert len(noise_warnings(lambda: [qnode(WEIGHTS) for _ in range(2)])) == 1
    assert len(noise_warnings(lambda: qml.set_shots(qnode, 1000)(WEIGHTS))) == 1


def test_the_forecast_warns_before_any_shot():
    qnode = swamped()
    refusal = pytest.raises(UserWarning, match="may be about")
    with qml.Tracker(qnode.device) as tracker, warnings.catch_warnings(action="error"), refusal:
        qnode(WEIGHTS)
    assert not tracker.totals


@pytest.mark.parametrize(
    "call", [lambda f: f, jax.jit, lambda f: jax.jit(jax.grad(f))], ids=["eager", "jit", "grad"]
)
def test_drawn_settings_warn_from_their_samples(blind_forecast, call):
    qnode = swamped(300)
    run = call(lambda x: qnode(x * np.eye(4) + WEIGHTS * (1 - np.eye(4))))
    (message,) = noise_warnings(lambda: [run(0.3) for _ in range(2)])
    assert "the standard error is about" in message


def noisy_chain(protocol, shots, **options):
    circuit, angles = chain(2, 3, 1, lambda n: qml.prod(*map(qml.X, range(n))))
    return cut(circuit, 3, protocol, shots=shots, **options), angles


@pytest.mark.parametrize("protocol", TABLES)
@pytest.mark.parametrize(
    "mode", ["eager", "jit", pytest.param("vmap", marks=pytest.mark.slow), "batch", "autograd"]
)
def test_the_measured_error_is_the_real_one(blind_forecast, monkeypatch, protocol, mode):
    monkeypatch.setattr(noise_warning, "MEASURED_LIMIT", 1e-4)

    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        wc.GateCut(qml.CRY(x[0] if qml.math.ndim(x) else x, [1, 2]))
        qml.CNOT([2, 3])
        return qml.expval(qml.X(0) @ qml.X(1) @ qml.Z(3) + 0.5 * qml.Z(1))

    qnode = cut(circuit, 2, protocol, shots=20_000)
    run = {
        "eager": lambda: qnode(1.0),
        "jit": lambda: jax.jit(qnode)(1.0),
        "vmap": lambda: jax.vmap(qnode)(np.ones(2)),
        "batch": lambda: qnode(np.ones(2)),
        "autograd": lambda: qml.grad(qnode)(qml.numpy.array(1.0)),
    }[mode]
    (message,) = noise_warnings(run)
    found = float(message.split("is about ")[1].split(",")[0])
    assert 0.5 < found / wc.estimate(qnode)(1.0).stderr < 2


@pytest.mark.torch
def test_torch_warns_too(blind_forecast):
    torch = pytest.importorskip("torch")
    qnode, angles = noisy_chain("static", 20)
    assert noise_warnings(lambda: qnode(torch.tensor(angles, requires_grad=True)).backward())


@pytest.mark.parametrize("protocol", ["static", "adaptive"])
def test_measuring_the_error_changes_no_circuit_and_no_result(monkeypatch, protocol):
    def run(limit):
        monkeypatch.setattr(noise_warning, "MEASURED_LIMIT", limit)
        qnode, angles = noisy_chain(protocol, 1000)
        with qml.Tracker(qnode.device) as tracker, warnings.catch_warnings(action="ignore"):
            found = jax.value_and_grad(qnode)(angles)
        return found, [tracker.totals[key] for key in ("shots", "executions", "batches")]

    watched, unwatched = run(1e-4), run(1e4)
    assert_same(watched[0], unwatched[0])
    assert watched[1] == unwatched[1]


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_value_far_outside_its_range_warns(monkeypatch, call):
    monkeypatch.setattr(noise_warning, "MEASURED_LIMIT", np.inf)
    run = call(swamped(300))
    (message,) = noise_warnings(lambda: [run(WEIGHTS) for _ in range(3)])
    assert "outside its range" in message


def test_the_shots_that_it_names_would_do():
    qnode, angles = noisy_chain("static", 20)
    (message,) = noise_warnings(lambda: qnode(angles))
    shots = int(float(message.split("needs about ")[1].split()[0]))
    assert wc.estimate(qml.set_shots(qnode, shots))(angles).stderr < 0.15


def test_one_swamped_result_among_many_warns(blind_forecast):
    def circuit(weights):
        for wire in range(4, 104):
            qml.RY(0.3, wire)
        return ring(weights), *(qml.expval(qml.Z(wire)) for wire in range(4, 104))

    groups = [[0, 1], [2, 3], *zip(range(4, 104))]
    assert noise_warnings(
        lambda: cut(circuit, 3, cutting={"partition": groups}, shots=3000)(WEIGHTS)
    )


def test_a_high_gamma_with_a_small_error_is_silent():
    circuit, angles = chain(12, 3, 1, parity)
    qnode = cut(circuit, 3, shots=5000)
    assert wc.plan(qnode)(angles).gamma > 1e5
    assert not noise_warnings(lambda: qnode(angles))


def test_an_offset_and_a_scale_are_no_noise():
    circuit, angles = layered(4, 1, lambda n: 1e-3 * parity(n) + 50)
    qnode = cut(circuit, 2, cutting={"auto_cutter": True}, shots=10_000)
    assert not noise_warnings(lambda: qnode(angles))
    assert qnode(angles) == pytest.approx(uncut(circuit)(angles), abs=2e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (10, 100), (0.01, 0)])
def test_a_variance_is_held_to_its_own_range(scale, offset):
    def circuit():
        qml.RY(0.5, 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.var(scale * qml.Z(2) + offset * qml.I(2))

    (message,) = noise_warnings(cut(circuit, 2, "static", shots=100))
    assert f"range is {scale**2:.3g} wide" in message
    assert not noise_warnings(cut(circuit, 2, "static", shots=10_000))


def test_one_callback_checks_all_that_is_mapped():
    qnode, angles = noisy_chain("static", 20)
    mapped = jax.jit(jax.vmap(jax.vmap(qnode)))
    batch = np.broadcast_to(angles, (3, 2, *angles.shape))
    assert str(jax.make_jaxpr(mapped)(batch)).count("debug_callback[") == 1
    assert len(noise_warnings(lambda: mapped(batch))) == 1
