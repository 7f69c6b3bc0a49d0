"""The estimators are unbiased, as bounded as the paper says, and know their own error."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from pl_wirecut._core.execution.device_executor import DeviceExecutor
from pl_wirecut._core.qnode import as_run
from pl_wirecut._core.reconstruction.counts import CountStatistic
from pl_wirecut._core.reconstruction.single_shot_variance import centred
from pl_wirecut._core.reconstruction.statistics import MeanStatistic, RawBits, TableSection
from pl_wirecut._core.subexperiments.reduction import SampleReduction
from tests.circuits import ANGLES, GRAPHS, joint, line, pair, pair_gates, returning
from tests.oracle import (
    SAMPLING_PROTOCOLS,
    assert_estimates,
    assert_mean_is,
    assert_same,
    assert_within,
    cut,
    uncut,
)


def trials(circuit, width, protocol, shots):
    """The value of each single trial, read off the shots of the dynamic circuits."""
    cutter = as_run(cut(circuit, width, protocol)).compile_pipeline[-1].args[0]
    tapes, _ = cutter.cut(qml.tape.make_qscript(circuit, shots)(ANGLES))
    executor = DeviceExecutor(qml.device("lightning.qubit", wires=width, seed=3), "tree-traversal")
    values = []
    for tape in tapes:
        (reduction,) = tape.measurements
        count, columns = tape.shots.total_shots, reduction.bits(tape.operations)
        raw = tape.copy(measurements=[SampleReduction(RawBits(count * len(columns)), columns)])
        bits = executor.run([raw])[0].reshape(count, -1)
        (entries,) = reduction.statistic.read(bits, np.ones(count)).entries
        values.append(entries.values[0])
    return np.concatenate(values)


@pytest.mark.parametrize("algorithm", [1, 2])
@pytest.mark.parametrize(("k", "gamma"), [(1, 3), (2, 7), (3, 15)])
def test_the_papers_estimator(algorithm, k, gamma):
    protocol, shots = wc.Dynamic(algorithm, "monte-carlo"), 400 * gamma**2
    expected = uncut(joint(k))(ANGLES)
    values = trials(joint(k), k + 1, protocol, shots)
    assert set(values) == {-gamma, gamma}
    assert_mean_is(values, expected)
    found = wc.estimate(cut(joint(k), k + 1, protocol, "lightning.qubit", shots=shots))(ANGLES)
    assert_within(found.value, found.stderr, expected)
    assert 0.9 * (gamma**2 - 1) < shots * found.stderr**2 <= gamma**2


@pytest.mark.parametrize(
    ("name", "k", "gamma"),
    [
        *[("pednault", 1, 3), ("harada", 1, 3), ("lowe", 1, 5), ("peng", 1, 4)],
        *[("pednault", 2, 7), ("harada", 2, 7), ("lowe", 2, 9), ("peng", 2, 16)],
    ],
)
def test_each_decomposition_has_the_variance_of_its_gamma(name, k, gamma):
    protocol, shots = wc.Dynamic(2, "monte-carlo", name), 400 * gamma**2
    qnode, expected = cut(joint(k), k + 1, protocol, "lightning.qubit"), uncut(joint(k))(ANGLES)
    assert wc.plan(qnode)(ANGLES).gamma == gamma
    assert_same(qnode(ANGLES), expected)
    values = trials(joint(k), k + 1, protocol, shots)
    assert values.var() == pytest.approx(gamma**2 - expected**2, rel=0.02)


@pytest.mark.parametrize("name", ["harada", "lowe", "peng"])
def test_each_decomposition_with_the_default_estimator(name):
    qnode = cut(line, 2, wc.Dynamic(decomposition=name), "lightning.qubit", shots=100_000)
    assert_estimates(qnode, uncut(line), ANGLES)


@pytest.mark.parametrize("graph", ["line", "fork", "join"])
def test_pooling_beats_the_papers_estimator(graph):
    circuit, width = GRAPHS[graph]
    pooled, plain = (
        wc.estimate(cut(circuit, width, wc.Dynamic(2, e), "lightning.qubit", shots=50_000))(ANGLES)
        for e in ("pooled", "monte-carlo")
    )
    assert_within(pooled.value, pooled.stderr, uncut(circuit)(ANGLES))
    assert pooled.stderr < plain.stderr / 2


def test_too_few_shots_to_pool_fall_back_without_bias():
    qnode = wc.cut_circuit(
        qml.QNode(pair, qml.device("default.qubit", wires=2, seed=0), shots=20), protocol="dynamic"
    )
    assert "pooling needs 180 shots" in wc.plan(qnode)(ANGLES).notes[0]
    assert_mean_is([qnode(ANGLES) for _ in range(150)], uncut(pair)(ANGLES))


@pytest.mark.slow
@pytest.mark.built_in
@pytest.mark.parametrize(("protocol", "least", "runs"), [("static", 9, 1500), ("adaptive", 5, 800)])
def test_the_least_budget_is_unbiased(protocol, least, runs):
    qnode = wc.cut_circuit(
        qml.QNode(pair, qml.device("default.qubit", wires=2, seed=0), shots=least),
        protocol=protocol,
    )
    assert_mean_is([qnode(ANGLES) for _ in range(runs)], uncut(pair)(ANGLES))


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
@pytest.mark.parametrize("shots", [37, 1000, 4321])
def test_the_budget_is_never_passed(protocol, shots):
    qnode = cut(pair, 2, protocol, shots=shots)
    with qml.Tracker(qnode.device) as tracker:
        qnode(ANGLES)
    assert shots - 1 <= tracker.totals["shots"] <= shots


def twins(_):
    qml.H(0)
    qml.H(1)
    return qml.expval(qml.Z(0) @ qml.Z(1))


@pytest.mark.filterwarnings("ignore:No qml.WireCut")
@pytest.mark.filterwarnings("ignore:With . shots this plan")
def test_identical_fragments_share_no_samples_through_the_cache():
    qnode = cut(twins, 1, shots=2, cache=True)
    assert {qnode(None) for _ in range(30)} == {-1, 1}


@pytest.mark.filterwarnings("ignore:No qml.WireCut")
@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
@pytest.mark.filterwarnings("ignore:With . shots this plan")
def test_identical_fragments_share_no_samples_through_a_key(name):
    def value(seed):
        device = qml.device(name, wires=1, seed=jax.random.PRNGKey(seed))
        return float(wc.cut_circuit(qml.QNode(twins, device, shots=2))(None))

    assert {value(seed) for seed in range(20)} == {-1, 1}
    assert len({value(3) for _ in range(5)}) == 1


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_a_traced_key_gives_unbiased_values(protocol):
    @jax.jit
    def value(key, x):
        device = qml.device("default.qubit", wires=2, seed=key)
        return wc.cut_circuit(qml.QNode(pair, device, shots=600), protocol=protocol)(x)

    samples = [value(jax.random.PRNGKey(seed), ANGLES) for seed in range(20)]
    assert_mean_is(samples, uncut(pair)(ANGLES))


def test_shots_follow_the_variance():
    circuit = returning(pair_gates, lambda: qml.expval(10 * qml.Z(2) + qml.Y(2)))
    tapes, _ = qml.workflow.construct_batch(cut(circuit, 2, shots=100_000))(ANGLES)
    shots = sorted({round(tape.shots.total_shots, -1) for tape in tapes[3:]})
    assert shots[-1] == pytest.approx(10 * shots[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "protocol", [wc.Static(), wc.Dynamic(), wc.Dynamic(2, "monte-carlo"), wc.Adaptive()], ids=str
)
def test_the_standard_error_is_the_spread_of_the_value(protocol):
    # The terms are strongly correlated, so leaving out their covariance would fail.
    observable = lambda: qml.Z(0) + qml.Z(1) + qml.Z(2) + qml.Z(0) @ qml.Z(2)  # noqa: E731
    circuit, runs = returning(pair_gates, lambda: qml.expval(observable())), 100
    qnode = qml.QNode(circuit, qml.device("default.qubit", wires=2, seed=0), shots=2000)
    estimator = wc.estimate(wc.cut_circuit(qnode, protocol=protocol))
    found = [estimator(ANGLES) for _ in range(runs)]
    spread = np.std([e.value for e in found], ddof=1)
    stated = np.mean([e.stderr**2 for e in found]) ** 0.5
    assert stated / spread == pytest.approx(1, abs=3.5 / (2 * runs) ** 0.5)


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_a_precision_is_reached_without_the_whole_budget(protocol):
    qnode = cut(pair, 2, protocol, "lightning.qubit", shots=10**7)
    with qml.Tracker(qnode.device) as tracker:
        found = wc.estimate(qnode, precision=0.01)(ANGLES)
    assert 0.004 < found.stderr <= 0.01
    assert found.shots == tracker.totals["shots"]
    assert_within(found.value, found.stderr, uncut(pair)(ANGLES))


def test_a_precision_out_of_reach_stops_at_the_budget_and_warns():
    qnode = cut(pair, 2, shots=9000)
    with (
        qml.Tracker(qnode.device) as tracker,
        pytest.warns(UserWarning, match="9,000 shots ran out"),
    ):
        found = wc.estimate(qnode, precision=1e-200)(ANGLES)
    assert found.shots == tracker.totals["shots"] == 9000


def test_an_estimate_without_shots_is_exact():
    found = wc.estimate(cut(pair, 2), precision=0.1)(jax.numpy.array(ANGLES))
    assert (found.stderr, found.shots) == (0, 0)
    assert_same(found.interval(), (uncut(pair)(ANGLES),) * 2)


def test_intervals_and_printing():
    found = wc.Estimate(0.51234, 0.0123, 1000)
    assert found.interval() == pytest.approx(
        (0.51234 - 1.96 * 0.0123, 0.51234 + 1.96 * 0.0123), abs=1e-5
    )
    assert str(found) == "0.512 ± 0.012 (1,000 shots)"
    assert repr(found) == "Estimate(value=0.51234, stderr=0.0123, shots=1000)"


@pytest.mark.parametrize("protocol", ["static", "adaptive"])
def test_estimates_of_batches_and_shot_vectors(protocol):
    batch = np.stack([ANGLES, -2 * ANGLES], axis=1)
    found = wc.estimate(cut(pair, 2, protocol, shots=[20_000, 40_000]))(batch)
    assert [e.shots for e in found] == [40_000, 80_000]
    for estimate in found:
        assert_within(estimate.value, estimate.stderr, uncut(pair)(batch))


@pytest.mark.built_in
def test_a_product_of_two_noises_counts_once():
    def circuit(_):  # every cell of both tables has a mean of 0
        wc.GateCut(qml.CZ([0, 1]))
        return qml.expval(qml.X(0) @ qml.X(1))

    estimator, runs = wc.estimate(cut(circuit, 1, "static", shots=100)), 200
    stated, true = np.array([(e.stderr**2, e.value**2) for e in map(estimator, range(runs))]).T
    reach = 3.5 * np.std(stated - true) / runs**0.5
    assert abs(np.mean(stated - true)) < reach < np.mean(true)  # so twice the variance would fail


def test_a_lone_shot_is_measured_from_the_mean_of_its_kind():
    means = MeanStatistic(
        (0,),
        (
            TableSection(
                (((0, "Z"),),),
            ),
        ),
    )
    counts = [(CountStatistic(means, n), np.zeros((n, 1), int)) for n in (1, 99, 1)]
    lone, _, apart = centred([c.read(c(bits)) for c, bits in counts], ["a", "a", "b"])
    assert lone.means == apart.means == 1
    assert lone.variance(np.ones(1)) == pytest.approx(0.01**2)
    assert apart.variance(np.ones(1)) == 1
