"""``auto_cutter=True``: parts, the choice among layouts, and what it must keep working."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.light_cones import layered_energy, maxcut
from benchmarks.workloads import chain, ising, layered, parity, round_trip, trotter
from pl_wirecut._core.cut_finding import placement
from pl_wirecut._core.cut_finding.search import CutSearch
from tests.oracle import (
    assert_estimates,
    assert_matches,
    assert_mean_is,
    assert_same,
    cut,
    uncut,
)


def auto(circuit, wires, protocol="auto", name="default.qubit", cutting=(), **options):
    return cut(
        circuit, wires, protocol, name, cutting={"auto_cutter": True, **dict(cutting)}, **options
    )


def cuts_gates(qnode, *args):
    return "gate" in wc.plan(qnode)(*args).choice.partition(";")[0].partition(",")[0]


def measuring(workload, measurements):
    """A workload's gates, with other measurements."""
    gates, angles = workload

    def circuit(x):
        qml.QueuingManager.remove(gates(x))
        return measurements()

    return circuit, angles


def test_the_references_are_right():
    circuit, angles = layered(5, 3)
    assert layered_energy(angles) == pytest.approx(uncut(circuit)(angles))
    circuit, angles, closed_form = maxcut(8)
    assert closed_form(angles) == pytest.approx(uncut(circuit)(angles))


@pytest.mark.parametrize(
    ("n", "layers", "wires", "gamma"), [(100, 2, 6, 1), (44, 4, 10, 1), (36, 3, 6, 7)]
)
def test_many_qubits_in_layers(n, layers, wires, gamma):
    circuit, angles = layered(n, layers)
    qnode = auto(circuit, wires)
    plan = wc.plan(qnode)(angles)
    assert (plan.gamma, plan.width) == (gamma, wires)
    assert plan.num_circuits == sum(part.num_circuits for part in plan.parts)
    assert sum(part.num_terms for part in plan.parts) == 2 * n - 1
    assert len(str(plan).splitlines()) <= 12
    assert qnode(angles) == pytest.approx(layered_energy(angles))


def test_qaoa_on_a_hundred_nodes():
    circuit, angles, closed_form = maxcut(100)
    qnode = auto(circuit, 6)
    assert wc.plan(qnode)(angles).gamma == 1
    assert qnode(angles) == pytest.approx(closed_form(angles))


def test_gradients_of_equal_parts_that_are_cut():
    circuit, angles = layered(26, 2)
    qnode, trained = auto(circuit, 5), qml.numpy.array(angles)
    assert wc.plan(qnode)(trained).gamma == 3
    assert_same(qml.grad(qnode)(trained), np.asarray(jax.grad(layered_energy)(angles)))


def test_gradients_under_jit():
    circuit, angles, closed_form = maxcut(26, seed=3)
    found = jax.jit(jax.value_and_grad(auto(circuit, 6)))(angles)
    assert_same(found, jax.value_and_grad(closed_form)(angles))


def test_equal_parts_are_traced_once():
    def products(n):
        circuit, angles = layered(n, 1)
        return str(jax.make_jaxpr(auto(circuit, 4))(angles)).count("dot_general")

    assert 0 < products(40) == products(20)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_every_measurement_in_parts(name):
    def measurements():
        observable = qml.dot([0.3, -1.2, 2], [qml.Y(0) @ qml.X(1), qml.X(4), qml.Z("idle")])
        return qml.probs([7, 6]), qml.expval(observable + 1.5), qml.var(qml.X(2) + qml.Z(7))

    circuit, angles = measuring(layered(8, 1), measurements)
    qnode = auto(circuit, 4, name=name)
    assert len(wc.plan(qnode)(angles).parts) > 1
    assert_matches(qnode, uncut(circuit), angles)


def test_trained_coefficients_and_a_batch():
    def circuit(x, weights):
        for wire in range(8):
            qml.RY(x * (1 + wire), wire)
        for wire in range(7):
            qml.CZ([wire, wire + 1])
        return qml.expval(qml.Hamiltonian(weights, [qml.X(wire) for wire in range(8)]))

    weights, batch = np.arange(8.0), np.array([0.2, 0.7, 1.1])
    assert_same(auto(circuit, 3)(batch, weights), uncut(circuit)(batch, weights))

    values = [uncut(circuit)(0.3, one_hot) for one_hot in np.eye(8)]
    slopes = qml.grad(auto(circuit, 3), argnums=1)(0.3, qml.numpy.array(weights))
    assert_same(slopes, np.array(values))


def random_circuit(seed):
    """Seven wires of gates that often commute, a few of them marked, and a sum of short words."""
    rng = np.random.default_rng(seed)
    kinds = [qml.RX, qml.RY, qml.RZ, qml.CZ, qml.CNOT, qml.IsingZZ, qml.IsingXX, qml.CRY]
    kinds += [qml.Toffoli, qml.SWAP, qml.RY]
    gates = [
        (kind, (rng.integers(7) + rng.permutation(3)[: kind.num_wires]) % 7, rng.random() < 0.05)
        for kind in rng.choice(kinds, 14)
    ]
    observables = [
        qml.pauli.PauliWord({int(w): str(rng.choice(list("XYZ"))) for w in rng.choice(7, 2)})
        for _ in range(4)
    ]

    def circuit(x):
        for wire in range(7):
            qml.Rot(0.5 + wire, x[0] + wire, 0.4, wire)
        for i, (kind, wires, is_marked) in enumerate(gates):
            gate = kind(*[x[1] if i % 2 else 0.3 * i] * kind.num_params, wires=wires.tolist())
            if is_marked:
                wc.GateCut(gate) if i % 3 else qml.WireCut(int(wires[0]))
        return qml.expval(
            qml.dot([1, -0.7, 0.4, 2], [observable.operation() for observable in observables])
        )

    return circuit


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits(seed):
    circuit = random_circuit(seed)
    assert_matches(auto(circuit, 3 + seed % 2), uncut(circuit), np.array([0.7, -0.9]))


def test_parts_share_one_budget_and_one_batch():
    circuit, angles = layered(12, 2)
    qnode = auto(circuit, 6, "static", shots=5000)
    with qml.Tracker(qnode.device) as tracker:
        qnode(angles)
    assert (tracker.totals["shots"], tracker.totals["batches"]) == (5000, 1)
    assert tracker.totals["executions"] == wc.plan(qnode)(angles).num_circuits == 11


def test_the_shots_meet_the_prediction():
    circuit, angles = layered(12, 2)
    qnode = auto(circuit, 6, shots=100_000)
    cost = wc.estimate(qnode)(angles).stderr ** 2 * 100_000
    assert 0.6 * wc.plan(qnode)(angles).variance < cost < 130


@pytest.mark.parametrize("protocol", ["auto", "static", "dynamic", "adaptive"])
def test_cut_parts_with_shots(protocol):
    circuit, angles = layered(8, 1)
    qnode = auto(circuit, 3, protocol, shots=40_000)
    assert wc.plan(qnode)(angles).gamma > 1
    assert_estimates(qnode, uncut(circuit), angles)


def test_identical_parts_get_their_own_samples():
    def circuit():
        for wire in range(40):
            qml.RY(1.0, wire)
        for wire in range(39):
            qml.CZ([wire, wire + 1])
        return tuple(qml.expval(qml.X(wire)) for wire in range(1, 39))

    values = np.array(auto(circuit, 3, shots=38 * 400)())
    exact = np.sin(1.0) * np.cos(1.0) ** 2
    assert_mean_is(values, exact)
    assert 0.6 < values.std() / np.sqrt((1 - exact**2) / 400) < 1.4


@pytest.mark.parametrize("protocol", ["auto", "static"])
def test_a_qiskit_backend_gets_one_job(protocol):
    from qiskit_aer import AerSimulator

    backend, jobs = AerSimulator(), []
    run = backend.run
    backend.run = lambda *args, **kwargs: jobs.append(args) or run(*args, **kwargs)
    circuit, angles = layered(10, 1)
    device = qml.device("wirecut.qiskit", wires=4, backend=backend, seed=0)
    qnode = wc.cut_circuit(
        qml.QNode(circuit, device, shots=20_000), protocol=protocol, auto_cutter=True
    )
    plan = wc.plan(qnode)(angles)
    assert len(plan.fragments) > 1
    assert abs(qnode(angles) - layered_energy(angles)) < 4.5 * (plan.variance / 20_000) ** 0.5
    assert len(jobs) == 1


def test_small_constant_angles_are_cut_and_trained_ones_are_not():
    def circuit(x):
        for wire in range(4):
            qml.RY(0.4, wire)
        for _ in range(3):
            qml.IsingZZ(x, [1, 2])
            qml.RX(0.5, 1)
            qml.CNOT([0, 1])
        for _ in range(3):
            qml.CNOT([2, 3])
        return qml.expval(parity(4))

    assert wc.plan(auto(circuit, 3))(0.1).gamma == pytest.approx((1 + 2 * np.sin(0.1)) ** 3)
    for trained in (jnp.array(0.1), qml.numpy.array(0.0)):
        assert not cuts_gates(auto(circuit, 3), trained)
    qnode = auto(circuit, 3, shots=10**4)
    assert [wc.plan(qnode)(x).gamma for x in (0.0, 1.5, 0.0)] == [1, 3, 1]


def test_new_numbers_start_no_new_search(monkeypatch):
    placement._cheapest.cache_clear()
    searches, run = [], CutSearch.run
    monkeypatch.setattr(CutSearch, "run", lambda search: searches.append(search) or run(search))
    circuit, angles = trotter(6, 2)
    qnode = auto(circuit, 3)
    qnode(angles)
    first = len(searches)
    for x in (2 * angles, 0 * angles, qml.numpy.array(angles)):
        assert_same(qnode(x), uncut(circuit)(x))
    jax.make_jaxpr(qnode)(angles)
    assert len(searches) == first > 0


def test_weak_gates_are_cut_sooner_than_running_many_cones():
    circuit, angles = trotter(12, 6)
    plan = wc.plan(auto(circuit, 6, shots=10**6))(angles)
    assert (len(plan.parts), plan.gamma) == (1, pytest.approx(7.44, abs=0.01))


def test_it_prices_for_the_protocol_that_will_run():
    circuit, angles = chain(2, 4, 1)
    bare = qml.tape.make_qscript(circuit)(angles)
    gates = [op for op in bare.operations if not isinstance(op, qml.WireCut)]

    def unmarked():
        return [qml.apply(op) for op in (*gates, *bare.measurements)][-1]

    few = {"max_circuits": 3}
    assert_same(auto(unmarked, 4, cutting=few)(), uncut(unmarked)())
    with pytest.raises(wc.CutError, match="max_circuits=3"):
        auto(unmarked, 4, "static", cutting=few)()


@pytest.mark.parametrize(
    "options", [{"name": "default.mixed"}, {"name": "lightning.qubit", "diff_method": "adjoint"}]
)
def test_without_mid_circuit_measurement_a_wire_is_left_spare(options):
    circuit, angles = layered(4, 2, lambda n: qml.prod(*map(qml.X, range(n))))
    qnode = auto(circuit, 3, "static", **options)
    assert cuts_gates(qnode, angles)
    assert [f.width for f in wc.plan(qnode)(angles).fragments] == [2, 2]
    assert_matches(qnode, uncut(circuit), angles)


def test_the_dynamic_protocol_gets_no_cycle():
    def circuit():
        for pair in [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (0, 2), (1, 2), (0, 1)]:
            qml.RY(0.7, pair[0])
            qml.ISWAP(pair)
        return qml.expval(parity(5))

    with pytest.raises(wc.CutError, match="cycle"):
        wc.cut_circuit(wc.find_cuts(uncut(circuit), max_wires=4), protocol="dynamic")()
    assert wc.plan(auto(circuit, 4, "dynamic", shots=10**6))().protocol == "dynamic"


def test_each_part_needs_a_shot():
    def circuit():
        for wire in range(30):
            qml.RY(0.3, wire)
        for wire in range(29):
            qml.CZ([wire, wire + 1])
        return qml.expval(qml.sum(*map(qml.X, range(30))))

    assert len(wc.plan(auto(circuit, 3, "static", shots=28))().parts) == 28
    assert (
        "28 parts with no cuts would need a larger"
        in wc.plan(auto(circuit, 3, "static", shots=27))().choice
    )
    with pytest.raises(wc.CutError, match="at least 10"):
        auto(circuit, 3, "static", shots=9)()


def test_markers_that_fit_are_left_alone():
    circuit, angles = round_trip(4, 2, ising)
    assert str(wc.plan(auto(circuit, 6))(angles)) == str(wc.plan(cut(circuit, 6))(angles))


def test_a_hopeless_budget_warns_with_the_shots_it_needs():
    circuit, angles = layered(4, 3, lambda n: qml.prod(*map(qml.X, range(n))))
    with pytest.warns(UserWarning, match=r"swamps.*needs about \d.\de\+05 shots"):
        wc.plan(auto(circuit, 2, "static", shots=300))(angles)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wc.plan(auto(circuit, 2, "static", shots=10_000))(angles)
        long_chain, angles = chain(20, 3, 1, ising)
        wc.plan(cut(long_chain, 3, shots=10_000))(angles)


def test_equal_parts_under_jit_on_another_device():
    circuit, angles = layered(20, 1)
    found = jax.jit(jax.grad(auto(circuit, 4, name="lightning.qubit")))(angles)
    assert_same(found, jax.grad(layered_energy)(angles))
