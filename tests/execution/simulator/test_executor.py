"""The built-in simulator changes only the time."""

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane.devices import DefaultQubit, ExecutionConfig
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript
from scipy.stats import chisquare, f

import pl_wirecut as wc
from benchmarks.workloads import chain, ising
from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.execution.simulator import SimulatorExecutor, branching, executor
from pl_wirecut._core.reconstruction.statistics import MeanStatistic, RawBits, TableSection
from pl_wirecut._core.subexperiments.reduction import SampleReduction

DEVICES = ["default.qubit", "lightning.qubit"]
PROTOCOLS = ["static", "dynamic", "adaptive"]
pytestmark = pytest.mark.built_in

MANY = 10**14
CLOSE = 1e-5  # 100 standard errors of a frequency, and far under any fault


class Subclassed(DefaultQubit):
    pass


def frequencies(*groups):
    """The statistic that holds the joint distribution of each group of bits."""
    labels = tuple(range(1 + max(map(max, groups))))
    return MeanStatistic(
        labels, tuple(TableSection(((),), outcome=tuple(group)) for group in groups)
    )


def random_gate(rng, wires):
    a, b, c = (wires[i] for i in rng.permutation(len(wires))[:3])
    x = rng.normal(size=3)
    return [
        qml.RX(x[0], a),
        qml.Rot(*x, a),
        qml.H(a),
        qml.CNOT([a, b]),
        qml.IsingXY(x[0], [a, b]),
        qml.adjoint(qml.S(a)),
        qml.ctrl(qml.RY(x[0], a), [b, c], [0, 1]),
        qml.BasicEntanglerLayers([x], [a, b, c]),
    ][rng.integers(8)]


def random_family(rng, wires, shots):
    """Circuits that share most of their gates, with measurements and conditionals between."""
    shared, tapes = [[random_gate(rng, wires) for _ in range(4)] for _ in range(4)], []
    for _ in range(3):
        operations, outcomes = [], []
        for gates in shared:
            operations += gates[rng.integers(2) :]
            for i in rng.permutation(len(wires))[: rng.choice([0, 1, 1, 3])][: 6 - len(outcomes)]:
                outcomes.append(qml.measure(wires[i], reset=bool(rng.integers(2))))
                operations += outcomes[-1].measurements
            if outcomes:
                condition = outcomes[-1] ^ outcomes[0] if len(outcomes) > 1 else ~outcomes[0]
                operations.append(qml.ops.Conditional(condition, qml.RY(1.1, wires[0])))
        last = [qml.measure(wire).measurements[0] for wire in wires[:2]]
        record = [m.measurements[0] for m in outcomes[::2]] + last
        bits = range(len(record))
        reduction = SampleReduction(frequencies(bits[:2], bits[1:]), record)
        tapes.append(QuantumScript(operations + last, [reduction], shots=shots))
    return tapes


def exactly(tapes):
    return qml.execute([t.copy(shots=None) for t in tapes], Runner(Subclassed()), cache=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_distributions_are_those_of_pennylane(seed, monkeypatch):
    monkeypatch.setattr(branching, "MOST_AMPLITUDES", [2**18, 16][seed % 2])
    wires = [[0, 1, 2], ["b", 7, "a", 0]][seed // 2 % 2]
    tapes = random_family(np.random.default_rng(seed), wires, MANY)
    device = qml.device(DEVICES[seed // 6], wires=wires, seed=seed)
    assert Runner(device).simulates(tapes, ExecutionConfig())
    for found, expected in zip(SimulatorExecutor(device).run(tapes), exactly(tapes), strict=True):
        np.testing.assert_allclose(found, expected, atol=CLOSE)


@pytest.mark.parametrize("seed", range(4))
def test_exact_gradients_are_those_of_pennylane(seed):
    """Both ways: the walk back for one cotangent, and shifts for a whole Jacobian."""

    def results(x, device):
        tapes = random_family(np.random.default_rng(seed), [0, 1, 2], None)
        kinds = (qml.RX, qml.Rot, qml.IsingXY)
        gates = [op for tape in tapes for op in tape.operations if type(op) in kinds]
        moved = {id(op): bind_new_parameters(op, [p + x for p in op.data]) for op in gates}
        tapes = [t.copy(operations=[moved.get(id(op), op) for op in t.operations]) for t in tapes]
        found = qml.math.concatenate(qml.execute(tapes, Runner(device), "best", cache=False))
        return np.cos(np.outer([1, 2], range(len(found)))) @ found

    x, h = qml.numpy.array(0.3), 1e-5
    expected = (results(0.3 + h, Subclassed()) - results(0.3 - h, Subclassed())) / (2 * h)
    found = qml.jacobian(results, 0)(x, qml.device(DEVICES[seed % 2], wires=3))
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"partition": [[0, 1], [2, 3]]}])
def test_exact_batches_on_lightning(options):
    def circuit(inputs, w):
        qml.AngleEmbedding(inputs, range(4), rotation="Y")
        qml.Rot(w[0], inputs[:, 0], w[0], 1)
        qml.CRX(w[1], [0, 1])
        if not options:
            qml.WireCut(1)
        qml.IsingZZ(0.8, [1, 2])
        for wire in (2, 3, 2):
            qml.RY(w[2], wire)
            qml.CNOT([wire, 5 - wire])
        return qml.expval(qml.Z(0) @ qml.X(2)), qml.expval(qml.Z(3))

    def gradient(node):
        return qml.grad(lambda *x: np.arange(40) @ qml.math.concatenate(node(*x)))(*arguments)

    rng = np.random.default_rng(0)
    arguments = qml.numpy.array(rng.normal(size=(20, 4))), qml.numpy.array([0.3, 0.0, 0.9])
    device = qml.device("lightning.qubit", wires=2 if options else 3)
    node = wc.cut_circuit(qml.QNode(circuit, device), **options)
    pairs = zip(gradient(node), gradient(qml.QNode(circuit, DefaultQubit())), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_distributions_are_those_of_aer():
    aer = pytest.importorskip("qiskit_aer")
    shots, tapes = 4000, random_family(np.random.default_rng(3), [0, 1, 2], MANY)
    backend = qml.device("wirecut.qiskit", wires=3, backend=aer.AerSimulator(seed_simulator=1))
    counted = qml.execute([t.copy(shots=shots) for t in tapes], Runner(backend))
    for p, seen in zip(SimulatorExecutor(DefaultQubit(seed=0)).run(tapes), counted, strict=True):
        assert np.all(abs(seen - p) <= 4.5 * np.sqrt(p * (1 - p) / shots) + 2 / shots)


def test_counts_are_multinomial_and_independent_between_equal_circuits():
    gates = [qml.RY(1.0, 0), *qml.measure(0).measurements, qml.CRY(2.0, [0, 1]), qml.RX(0.5, 1)]
    last = qml.measure(1).measurements
    reduction = SampleReduction(frequencies([0, 1]), [gates[1], *last])
    tape = QuantumScript(gates + last, [reduction], shots=2)
    p = exactly([tape])[0]
    counts = 2 * np.array(SimulatorExecutor(DefaultQubit(seed=0)).run([tape] * 4000))
    pairs = [(i, j) for i in range(4) for j in range(i + 1)]
    seen = [(counts == np.bincount(pair, minlength=4)).all(axis=1).sum() for pair in pairs]
    expected = [4000 * p[i] * p[j] * (1 + (i != j)) for i, j in pairs]
    assert chisquare(seen, expected).pvalue > 1e-3


def test_raw_shots_come_in_random_order():
    tape = QuantumScript([qml.H(0)], [SampleReduction(RawBits(1000), [0])], shots=1000)
    bits = SimulatorExecutor(DefaultQubit(seed=0)).run([tape])[0]
    assert abs(np.mean(bits[1:] == bits[:-1]) - 0.5) < 4 * 0.5 / 1000**0.5


def test_a_state_prepared_on_used_wires_is_decomposed_as_on_the_device():
    vector, reduction = (
        np.array([0.6, 0, 0, 0.8j]),
        SampleReduction(frequencies([0, 1, 2]), [0, 1, 2]),
    )
    starts = [[], [qml.H(0)], [qml.H(1)]]
    tapes = [QuantumScript([*s, qml.StatePrep(vector, [2, 1])], [reduction], MANY) for s in starts]
    found = SimulatorExecutor(DefaultQubit(seed=0)).run(tapes)
    np.testing.assert_allclose(found, exactly(tapes), atol=CLOSE)


def cut(circuit, device, shots, protocol, fast=True, **settings):
    node = qml.QNode(circuit, device, shots=shots, **settings)
    return wc.cut_circuit(node, protocol=protocol, fast_simulation=fast)


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_value_and_gradient_with_more_shots_than_memory(name, protocol):
    circuit, x = chain(3, 3, 1, ising)
    x, whole = qml.numpy.array(x), qml.QNode(circuit, DefaultQubit())
    node = cut(circuit, qml.device(name, wires=3, seed=0), MANY, protocol)
    np.testing.assert_allclose(node(x), whole(x), atol=10 * CLOSE)
    np.testing.assert_allclose(qml.grad(node)(x), qml.grad(whole)(x), atol=10 * CLOSE)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_error_bars_with_more_shots_than_memory(protocol):
    circuit, x = chain(3, 3, 1, ising)
    few, many = (
        wc.estimate(cut(circuit, DefaultQubit(3, seed=0), shots, protocol))(x)
        for shots in (10**6, 10**12)
    )
    assert many.shots == 10**12
    assert abs(many.value - qml.QNode(circuit, DefaultQubit())(x)) < 4.5 * many.stderr
    assert 500 < few.stderr / many.stderr < 2000


def test_a_long_dynamic_circuit_factorises():
    """Its record has more than 63 bits, and its joint distribution would fill any memory."""
    circuit, x = chain(14, 4, 1, ising)
    exact = wc.cut_circuit(qml.QNode(circuit, DefaultQubit(4)))
    assert abs(cut(circuit, DefaultQubit(4, seed=0), MANY, "dynamic")(x) - exact(x)) < 10 * CLOSE


def small(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    qml.WireCut(1)
    qml.CNOT([1, 2])
    qml.RY(x[0], 2)
    qml.RX(x[2], 1)
    return qml.expval(qml.Z(0) @ qml.Z(2))


X = np.array([1.1, 0.7, 0.3])


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_tracker_counts_what_the_device_would(name, protocol):
    def history(fast):
        node = cut(small, qml.device(name, wires=2, seed=0), 2000, protocol, fast)
        with qml.Tracker(node.device) as tracker:
            qml.grad(node)(qml.numpy.array(X))
            node(np.stack([X, -X], axis=1))
            jax.grad(node)(X)
        names = ("batches", "simulations", "executions", "shots")
        gates = sorted(resources.num_gates for resources in tracker.history["resources"])
        return [tracker.totals[name] for name in names], gates

    assert history(fast=True) == history(fast=False)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_spread_is_that_of_the_device(protocol):
    def variance(device, repeats):
        node = cut(small, device, 2000, protocol)
        return np.var([node(X) for _ in range(repeats)], ddof=1)

    ratio = variance(DefaultQubit(2, seed=0), 60) / variance(Subclassed(2, seed=0), 20)
    assert 1e-3 < f.cdf(ratio, 59, 19) < 1 - 1e-3


@pytest.mark.parametrize("name", DEVICES)
def test_the_seed_decides_with_or_without_a_tracker(name):
    def twice(seed, is_tracked=False):
        node = cut(small, qml.device(name, wires=2, seed=seed), 2000, "static")
        node.device.tracker.active = is_tracked
        return [qml.grad(node)(qml.numpy.array(X))[0] for _ in range(2)]

    first = twice(0)
    assert first == twice(0, is_tracked=True) != twice(1)
    assert first[0] != first[1]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    ("device", "settings"),
    [
        (Subclassed(2), {}),
        (qml.device("default.mixed", wires=2), {}),
        (DefaultQubit(2), {"mcm_method": "tree-traversal"}),
    ],
)
def test_other_devices_and_methods_run_every_circuit(device, settings, protocol, monkeypatch):
    if protocol == "dynamic" and device.name == "default.mixed":
        pytest.skip("It has no mid-circuit measurement.")
    monkeypatch.setattr(executor, "FragmentSampler", None)
    value = cut(small, device, 20_000, protocol, **settings)(X)
    assert abs(value - qml.QNode(small, DefaultQubit())(X)) < 0.2


def test_vmap_is_one_job_on_qiskit(monkeypatch):
    backend, jobs = pytest.importorskip("qiskit_aer").AerSimulator(seed_simulator=0), []
    run = type(backend).run
    monkeypatch.setattr(type(backend), "run", lambda *a, **k: jobs.append(a) or run(*a, **k))
    node = cut(small, qml.device("wirecut.qiskit", wires=2, backend=backend), 40_000, "static")
    xs = X + np.arange(3)[:, None] / 2
    with qml.Tracker(node.device) as tracker:
        node(X)
        alone = len(jobs)
        found = jax.vmap(node)(xs)
    assert (tracker.totals["batches"], len(jobs)) == (2, 2 * alone)
    np.testing.assert_allclose(found, jax.vmap(qml.QNode(small, DefaultQubit()))(xs), atol=0.06)


def test_a_second_derivative_is_refused_or_asked_for():
    x = qml.numpy.array(X)
    with pytest.raises(wc.CutError, match="max_diff=2"):
        qml.jacobian(qml.grad(cut(small, DefaultQubit(2), 1000, "static")))(x)


@pytest.mark.torch
def test_torch():
    torch = pytest.importorskip("torch")
    x = torch.tensor(X, requires_grad=True)
    node = cut(small, DefaultQubit(2, seed=0), MANY, "static")
    (gradient,) = torch.autograd.grad(node(x), x, create_graph=True)
    expected = jax.grad(qml.QNode(small, DefaultQubit()))(X)
    np.testing.assert_allclose(gradient.detach(), expected, atol=10 * CLOSE)
    with pytest.raises(wc.CutError, match="max_diff=2"):
        gradient.sum().backward()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_vmap_is_one_batch(protocol):
    xs, whole = X + np.arange(2).reshape(1, 2, 1) / 2, qml.QNode(small, DefaultQubit())
    node = cut(small, DefaultQubit(2, seed=0), MANY, protocol)
    with qml.Tracker(node.device) as one:
        jax.grad(node)(X)
    batches = one.totals["batches"]
    with qml.Tracker(node.device) as tracker:
        found = jax.jit(jax.vmap(jax.vmap(jax.grad(node))))(xs)
    assert tracker.totals["batches"] == batches
    np.testing.assert_allclose(found, jax.vmap(jax.vmap(jax.grad(whole)))(xs), atol=10 * CLOSE)
