"""Backpropagation through the cuts: right on every graph, unbiased, cheap, and within budget."""

import jax
import numpy as np
import pennylane as qml
import pytest
from hypothesis import assume, given, settings
from pennylane import numpy as pnp

import pl_wirecut as wc
from benchmarks.workloads import chain, ising, layered, round_trip
from tests.circuits import ANGLES, joint, line, pair, pair_gates, returning
from tests.oracle import SIGMAS, assert_mean_is, assert_same, cut, flat, jacobian, uncut
from tests.test_random_graphs import X, circuits, planned

COUNTLESS = 10**12
"""Shots that leave an error of about 1e-5 in these circuits."""


def turned(x, wires):
    for (y, z), wire in zip(x, wires, strict=True):
        qml.RY(y, wire)
        qml.RZ(z, wire)
    qml.CRX(0.9, wires)


def tree(x):
    """Two fragments join in a third, which forks. One branch has a cut gate to one more."""
    turned(x[0], [0, 1])
    turned(x[1], [3, 2])
    qml.WireCut([1, 2])
    turned(x[2], [1, 2])
    qml.WireCut([1, 2])
    turned(x[3], [1, 4])
    turned(x[4], [2, 5])
    turned(x[5], [6, 7])
    wc.GateCut(qml.IsingXX(x[6, 0, 0], [5, 6]))
    turned(x[7], [5, 2])
    spanning = qml.Z(0) @ qml.X(4) @ qml.Z(5) @ qml.Y(6)
    return qml.expval(spanning + 0.5 * qml.Z(4) - qml.Y(5) + qml.X(3)), qml.probs([0, 4])


def islands(x):
    """Two cut circuits that meet only in the observable."""
    for angles, (a, b, c) in zip((x[:2], x[2:]), ("abc", "def"), strict=True):
        turned(angles[0], [a, b])
        qml.WireCut(b)
        turned(angles[1], [b, c])
    return qml.expval(qml.Z("c") @ qml.X("f"))


WORKLOADS = {
    "islands": (islands, np.random.default_rng(0).normal(size=(4, 2, 2)), 2, {}),
    "tree": (tree, np.random.default_rng(0).normal(size=(8, 2, 2)), 2, {}),
    "chain": (*chain(3, 3, 2), 3, {}),
    "Hamiltonian": (*chain(3, 2, 1, ising), 2, {}),
    "cycle": (*round_trip(2, 1), 3, {}),
    "gates": (*layered(4, 2), 2, {"partition": [range(2), range(2, 4)]}),
}


def gradient(qnode, x):
    return qml.grad(qnode)(pnp.array(x, requires_grad=True))


@pytest.mark.built_in
@pytest.mark.parametrize("protocol", ["auto", wc.Adaptive("weights")], ids=str)
@pytest.mark.parametrize("name", WORKLOADS)
def test_with_countless_shots_it_is_exact(name, protocol):
    circuit, x, width, cutting = WORKLOADS[name]
    qnode = cut(circuit, width, protocol, shots=COUNTLESS, cutting=cutting)
    assert wc.plan(qnode)(x).protocol.name == "adaptive"
    assert_same(flat(qnode(x)), flat(uncut(circuit)(x)), atol=2e-4)
    assert_same(jacobian(qnode, x), jacobian(uncut(circuit), x), atol=2e-4)


@pytest.mark.built_in
@pytest.mark.filterwarnings("ignore:Output seems independent")
@settings(max_examples=20)
@given(circuits(most_wires=6, most_blocks=6, extra="feed-forward"))
def test_with_countless_shots_random_graphs_are_exact(drawn):
    plan = planned(*drawn)
    assume(plan.num_circuits < 400)
    qnode, oracle = cut(drawn[0], plan.width, shots=COUNTLESS), uncut(drawn[0])
    assert_same(flat(qnode(X)), flat(oracle(X)), atol=1e-3)
    assert_same(jacobian(qnode, X), jacobian(oracle, X), atol=1e-3)


@pytest.mark.slow
@pytest.mark.built_in
@pytest.mark.parametrize(("circuit", "shots", "runs"), [(line, 20, 120), (pair, 5, 280)])
def test_the_gradient_is_unbiased_at_small_budgets(circuit, shots, runs):
    """Eigenvectors from so few shots are mostly noise. Five is the least that works."""
    qnode = cut(circuit, 2, shots=shots)
    assert wc.plan(qnode)(ANGLES).protocol == "adaptive"
    found = jax.vmap(jax.grad(qnode))(np.tile(ANGLES, (runs, 1)))
    assert_mean_is(found, gradient(uncut(circuit), ANGLES))


@pytest.mark.built_in
def test_with_one_cut_wire_a_gradient_costs_less_than_uncut():
    circuit, x = chain(2, 4, 1)
    qnode, expected = cut(circuit, 4, shots=10_000), gradient(uncut(circuit), x)
    errors = [np.sum((gradient(qnode, x) - expected) ** 2) for _ in range(16)]
    costs = (1 + 2 * x.size) * 10_000 * np.array(errors)
    shifts = np.pi / 2 * np.concatenate([np.eye(x.size), -np.eye(x.size)]).reshape(-1, *x.shape)
    values = uncut(circuit)(np.moveaxis(x + shifts, 0, -1))
    uncut_cost = len(shifts) * np.sum(1 - values**2) / 4
    assert costs.mean() + SIGMAS * costs.std(ddof=1) / len(costs) ** 0.5 < uncut_cost


def lopsided(x):
    """Most of the shots go to the one fragment with a trained gate, and its cut gates are drawn."""
    qml.RY(x[0], 0)
    for _ in range(3):
        wc.GateCut(qml.IsingZZ(0.3, [0, 1]))
        qml.RX(0.4, 0)
        qml.RX(0.4, 1)
    return qml.expval(qml.Z(0) + qml.X(0) + qml.Y(0))


@pytest.mark.parametrize("differentiate", [gradient, lambda f, x: jax.grad(f)(x)])
@pytest.mark.parametrize(
    ("circuit", "protocol", "trained"),
    [(line, "auto", 2), (line, wc.Adaptive("monte-carlo"), 2), (lopsided, "static", 1)],
)
def test_a_step_takes_one_budget_and_one_for_each_shift(circuit, protocol, trained, differentiate):
    qnode = cut(circuit, 2, protocol, shots=120)
    with qml.Tracker(qnode.device) as tracker:
        differentiate(qnode, ANGLES)
    assert 120 < tracker.totals["shots"] <= (1 + 2 * trained) * 120


def test_shifts_whose_budget_cannot_fill_the_tables_are_values_of_their_own():
    qnode = cut(lambda t: joint(2)([t, -0.5]), 3, shots=9)
    with qml.Tracker(qnode.device) as tracker:
        assert np.isfinite(gradient(qnode, 0.6))
    assert tracker.totals["shots"] == tracker.totals["executions"] == 3 * 9


def test_a_shift_reruns_only_the_terms_that_it_can_affect():
    def circuit(x):
        qml.RY(0.3, 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CRY(1.0, [1, 2])
        qml.RZ(x[0], 2)
        return qml.expval(qml.Z(0) + qml.Z(1) @ qml.Z(2) + qml.X(2))

    qnode = cut(circuit, 2, shots=1000)
    with qml.Tracker(qnode.device) as tracker:
        gradient(qnode, ANGLES)
    # Three bases give the state on the cut. Each shift then reads X alone, on two eigenvectors.
    assert tracker.totals["executions"] == wc.plan(qnode)(ANGLES).num_circuits + 3 + 2 * 2


def test_the_value_beside_a_gradient_is_as_good_as_a_plain_one_and_shares_no_shot_with_it():
    qnode, points, runs = cut(pair, 2, shots=300), np.tile(ANGLES, (100, 1)), 100
    values, slopes = jax.vmap(jax.value_and_grad(qnode))(points)
    assert np.std(values) / np.std(jax.vmap(qnode)(points)) < 1 + SIGMAS / runs**0.5
    assert abs(np.corrcoef(values, slopes.T)[0, 1:]).max() < SIGMAS / runs**0.5


def test_one_gate_object_in_two_places_and_a_shift_that_changes_nothing():
    def circuit(x):
        gate = qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.apply(gate)
        qml.BitFlip(x[1], 1)  # its rule runs the circuit at p = 0, which is where it stands
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.expval(qml.Z(0) + qml.Z(2))

    x = [0.7, 0.0]
    qnode = cut(circuit, 2, name="default.mixed", shots=100_000)
    expected = gradient(uncut(circuit, "default.mixed", diff_method="parameter-shift"), x)
    assert_same(gradient(qnode, x), expected, atol=SIGMAS * 0.01)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "adaptive"),
        ({"name": "lightning.qubit"}, "adaptive"),
        ({"name": "default.mixed"}, "adaptive"),
        ({"diff_method": "spsa"}, "static"),
        ({"max_diff": 2}, "static"),
    ],
)
def test_auto_takes_rounds_where_they_help(options, expected):
    assert wc.plan(cut(pair, 2, shots=1000, **options))(ANGLES).protocol == expected


@pytest.mark.parametrize("shots", [9, 50, 191, 192, 5000])
def test_auto_has_an_error_bar_wherever_static_has(shots):
    qnode = cut(returning(pair_gates, lambda: qml.probs(2)), 2, shots=shots)
    with qml.Tracker(qnode.device) as tracker:
        found = wc.estimate(qnode)(ANGLES)
    assert found.shots == tracker.totals["shots"] == shots
    assert np.all(np.isfinite(found.interval()))


@pytest.mark.slow
@pytest.mark.built_in
@pytest.mark.parametrize(
    ("workload", "width", "shots", "cutting"),
    [
        (chain(2, 3, 2), 3, 1000, {}),
        (layered(2, 2), 1, 150, {"partition": [[0], [1]]}),
        (layered(2, 3), 1, 80, {"partition": [[0], [1]]}),
    ],
    ids=["tuned", "listed", "drawn"],
)
def test_rounds_tell_their_own_error(workload, width, shots, cutting):
    (circuit, x), runs = workload, 100
    estimator = wc.estimate(cut(circuit, width, shots=shots, cutting=cutting))
    found = [estimator(x) for _ in range(runs)]
    stated = np.mean([e.stderr**2 for e in found]) ** 0.5
    true = np.mean([(e.value - uncut(circuit)(x)) ** 2 for e in found]) ** 0.5
    assert stated / true == pytest.approx(1, abs=3.5 / (2 * runs) ** 0.5)


def test_a_second_derivative_is_refused_not_zero():
    with pytest.raises(wc.CutError, match="max_diff=2"):
        qml.jacobian(qml.grad(cut(pair, 2, shots=100)))(pnp.array(ANGLES))


@pytest.mark.built_in
def test_auto_draws_circuits_that_run_at_any_budget_and_under_jit():
    qnode, drawings = cut(pair, 2, shots=COUNTLESS), []
    jax.eval_shape(lambda x: drawings.append(qml.draw(qnode)(x)), ANGLES)
    for drawing in (*drawings, qml.draw(qnode)(ANGLES)):
        assert "1: " in drawing
        assert "2: " not in drawing
