"""A cut gate acts as the gate does, at the least gamma."""

import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group

import pl_wirecut as wc
from benchmarks.workloads import layered, trotter
from tests.oracle import (
    SAMPLING_PROTOCOLS,
    assert_estimates,
    assert_matches,
    assert_mean_is,
    assert_same,
    cut,
    jacobian,
    uncut,
)

X = np.array([0.7, 0.4])
RANDOM = unitary_group.rvs(4, random_state=3)
HALVES = {"partition": [[0, 1], [2, 3]]}
SIN, HALF_SIN = np.sin(X[0]), np.sin(X[0] / 2)


def least_gamma(matrix):
    schmidt = np.linalg.svd(matrix.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4))[1] / 2
    return 2 * schmidt.sum() ** 2 - 1


GATES = {
    "CZ": (lambda t: qml.CZ([1, 2]), 3),
    "CNOT": (lambda t: qml.CNOT([2, 1]), 3),
    "CH": (lambda t: qml.CH([1, 2]), 3),
    "ECR": (lambda t: qml.ECR([1, 2]), 3),
    "SWAP": (lambda t: qml.SWAP([1, 2]), 7),
    "ISWAP": (lambda t: qml.ISWAP([1, 2]), 7),
    "random": (lambda t: qml.QubitUnitary(RANDOM, [2, 1]), least_gamma(RANDOM)),
    "ZZ": (lambda t: qml.IsingZZ(t, [1, 2]), 1 + 2 * SIN),
    "YY": (lambda t: qml.IsingYY(t, [1, 2]), 1 + 2 * SIN),
    "XY": (lambda t: qml.IsingXY(t, [1, 2]), 2 * (1 + HALF_SIN) ** 2 - 1),
    "CRX": (lambda t: qml.CRX(t, [2, 1]), 1 + 2 * HALF_SIN),
    "CRot": (lambda t: qml.CRot(0.0, t, 0.0, [1, 2]), 1 + 2 * HALF_SIN),
    "phase": (lambda t: qml.ControlledPhaseShift(t, [1, 2]), 1 + 2 * HALF_SIN),
    "evolution": (lambda t: qml.evolve(0.5 * qml.X(1) @ qml.Y(2), t), 1 + 2 * SIN),
    "PauliRot": (lambda t: qml.PauliRot(t, "XYZY", [0, 2, 1, 3]), 1 + 2 * SIN),
    "idle PauliRot": (lambda t: qml.PauliRot(t, "XIY", [0, 1, 2]), 1 + 2 * SIN),
    "MultiRZ": (lambda t: qml.MultiRZ(t, [0, 1, 2]), 1 + 2 * SIN),
    "Toffoli": (lambda t: qml.Toffoli([0, 2, 1]), 3),
    "MCX": (lambda t: qml.MultiControlledX([0, 1, 3, 2], control_values=[1, 0, 1]), 3),
    "CCZ": (lambda t: qml.CCZ([1, 2, 3]), 3),
}


def around(gate, measure=None):
    def circuit(x):
        for wire in range(4):
            qml.RY(x[1] + 0.4 * wire, wire)
        qml.CRX(0.8, [0, 1])
        qml.CRX(0.6, [3, 2])
        gate(x[0])
        qml.CRY(0.5, [1, 0])
        qml.RX(0.5, 1)
        qml.RY(-0.9, 2)
        if measure:
            return measure()
        return qml.expval(qml.Z(1) @ qml.Z(2) + qml.X(0) + qml.X(2) - qml.Y(1) @ qml.Z(3))

    return circuit


def marking(gate):
    return lambda t: wc.GateCut(gate(t))


def widest_run(qnode, *arguments):
    with qml.Tracker(qnode.device) as tracker:
        qnode(*arguments)
    return max(resources.num_allocs for resources in tracker.history["resources"])


@pytest.mark.parametrize("name", GATES)
def test_value_gradient_and_gamma(name):
    gate, gamma = GATES[name]
    marked = cut(around(marking(gate)), 2)
    assert_matches(marked, uncut(around(gate)), X)
    assert wc.plan(marked)(X).gamma == pytest.approx(gamma)
    assert (wc.plan(marked)(X).num_circuits, widest_run(marked, X)) == (2, 2)
    with_spare = cut(around(gate), 3, "static", shots=10_000, cutting=HALVES)
    assert wc.plan(with_spare)(X).gamma == pytest.approx(gamma)


@pytest.mark.parametrize("wires", [2, 3], ids=["measuring", "spare wire"])
@pytest.mark.parametrize("name", GATES)
def test_the_settings_add_up_to_the_gate(name, wires):
    circuit = around(GATES[name][0])
    qnode = cut(circuit, wires, "static", cutting=HALVES)
    assert_same(qnode(X), uncut(circuit)(X))
    assert widest_run(qnode, X) == wc.plan(qnode)(X).width == wires


@pytest.mark.parametrize("name", ["ZZ", "CRX", "XY", "MCX"])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_gradients_through_the_settings(name, angle):
    circuit = around(GATES[name][0])
    assert_matches(cut(circuit, 3, "static", cutting=HALVES), uncut(circuit), [angle, 0.4])


def test_a_marker_is_just_the_gate_in_an_uncut_qnode():
    gate = GATES["CRX"][0]
    for method in ("backprop", "parameter-shift", "adjoint"):
        assert_matches(uncut(around(marking(gate)), diff_method=method), uncut(around(gate)), X)


def mixed(x):
    """Five wires on two: two cut gates, a cut wire, and a term outside each one's cone."""
    qml.RY(x[1], 0)
    qml.CNOT([0, 1])
    qml.RY(1.1, 2)
    qml.CNOT([2, 3])
    wc.GateCut(qml.IsingXX(x[0], [1, 2]))
    qml.WireCut(3)
    qml.RY(0.4, 4)
    qml.CRY(0.9, [3, 4])
    wc.GateCut(qml.CRY(0.5, [0, 4]))
    return qml.expval(qml.Z(1) + qml.Z(4) + qml.Z(0) @ qml.Z(2) + qml.Z(3))


@pytest.mark.slow
@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_gates_and_wires_with_shots(protocol, device):
    if device == "default.mixed" and isinstance(protocol, wc.Dynamic):
        with pytest.raises(wc.CutError, match="no mid-circuit measurement"):
            cut(mixed, 3, protocol, device, shots=1000)(X)
        return
    wires = 2 + (device == "default.mixed")
    assert_estimates(cut(mixed, wires, protocol, device, shots=60_000), uncut(mixed), X)


@pytest.mark.parametrize("protocol", ["exact", "static", "dynamic"])
def test_every_measurement(protocol):
    def measure():
        return qml.probs([2, 0]), qml.var(qml.X(1) + qml.Z(2)), qml.expval(qml.Projector([1], 2))

    circuit = around(GATES["CRX"][0], measure)
    assert_same(cut(circuit, 2, protocol, cutting=HALVES)(X), uncut(circuit)(X))


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
@pytest.mark.parametrize("name", ["ZZ", "CRX"])
def test_its_angle_costs_no_circuit_and_is_right_at_zero(name, protocol):
    circuit = around(GATES[name][0])
    qnode = cut(circuit, 2, protocol, shots=400_000, cutting=HALVES)
    slope = jax.jit(jax.grad(lambda t: qnode([t, 0.4])))
    with qml.Tracker(qnode.device) as tracker:
        slopes = [slope(0.0) for _ in range(12)]
    assert tracker.totals["shots"] <= 12 * 400_000
    assert_mean_is(slopes, jacobian(uncut(circuit), [0.0, 0.4])[0, 0])


@pytest.mark.parametrize("protocol", ["exact", "static", "dynamic", "adaptive"])
def test_jit_and_vmap(protocol):
    circuit, shots = around(GATES["ZZ"][0]), None if protocol == "exact" else 10_000
    qnode = cut(circuit, 2, protocol, shots=shots, cutting=HALVES)
    gradients = jax.jit(jax.vmap(jax.grad(qnode)))(np.tile(X, (12, 1)))
    expected = jacobian(uncut(circuit), X)[0]
    if shots:
        assert_mean_is(gradients, expected)
    else:
        assert_same(gradients[0], expected)


@pytest.mark.parametrize("protocol", ["exact", "static", "dynamic"])
@pytest.mark.parametrize("name", ["ZZ", "CRot", "PauliRot"])
@pytest.mark.torch
def test_torch(name, protocol):
    torch = pytest.importorskip("torch")
    circuit, x = around(GATES[name][0]), torch.tensor(X, requires_grad=True)
    cut(circuit, 2, protocol, cutting=HALVES)(x).backward()
    assert_same(x.grad, jacobian(uncut(circuit), X)[0])


def test_gates_in_a_row_on_one_pair_are_cut_as_one():
    def zz(t):
        qml.CNOT([1, 2])
        qml.RZ(t, 2)
        qml.CNOT([1, 2])

    qnode = cut(around(zz), 2, cutting=HALVES)
    assert [c.gamma for c in wc.plan(qnode)(X).cuts] == [pytest.approx(1 + 2 * SIN)]
    assert_matches(qnode, uncut(around(zz)), X)
    assert_matches(cut(around(zz), 3, "static", cutting=HALVES), uncut(around(zz)), X)


@pytest.mark.parametrize(
    "gate",
    [
        lambda t: qml.CSWAP([1, 2, 3]),
        lambda t: wc.GateCut(qml.pow(qml.CPhaseShift00(t, [1, 2]), -1)),
        lambda t: wc.GateCut(qml.RX(t, 1) @ qml.CZ([1, 2])),
        lambda t: qml.StronglyEntanglingLayers(t * np.ones((1, 4, 3)), range(4)),
        lambda t: qml.adjoint(wc.GateCut(qml.CRX(t, [1, 2]))),
        lambda t: qml.ctrl(wc.GateCut(qml.IsingXX(t, [1, 2])), 0),
    ],
)
def test_other_gates_are_decomposed(gate):
    assert_matches(cut(around(gate), 2, cutting=HALVES), uncut(around(gate)), X)


def test_the_evolution_of_a_sum():
    """Under Autograd the uncut circuit's own gradient is wrong, so its differences stand in."""
    circuit = around(
        lambda t: wc.GateCut(qml.evolve(0.3 * qml.X(1) @ qml.Y(2) + 0.4 * qml.Z(1), t))
    )
    slopes = [(uncut(circuit)(X + h) - uncut(circuit)(X - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_same(jacobian(cut(circuit, 2), X)[0], np.array(slopes), atol=1e-8)


@pytest.mark.parametrize("protocol", ["exact", "static"])
@pytest.mark.parametrize("name", ["PauliRot", "MCX"])
def test_a_gate_among_three_fragments(name, protocol):
    def circuit(x):
        for wire in range(4):
            qml.RY(x[1] + 0.5 * wire, wire)
        GATES[name][0](x[0])
        return qml.probs([0, 1, 2, 3])

    qnode = cut(circuit, 3, protocol, cutting={"partition": [[0, 1], [2], [3]]})
    assert_matches(qnode, uncut(circuit), X)


@pytest.mark.parametrize(("workload", "gamma"), [(layered(12, 3), 27), (trotter(12, 6), 7.44)])
def test_layered_circuits(workload, gamma):
    circuit, angles = workload
    qnode = cut(circuit, 6, cutting={"partition": [range(6), range(6, 12)]})
    assert wc.plan(qnode)(angles).gamma == pytest.approx(gamma, abs=0.01)
    assert_same(qnode(angles), uncut(circuit)(angles))


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS[:5], ids=str)
def test_terms_with_none_some_or_all_of_the_gates_in_their_cones(protocol):
    circuit, angles = layered(6, 2)
    qnode = cut(circuit, 3, protocol, shots=10**6, cutting={"partition": [range(3), range(3, 6)]})
    assert_estimates(qnode, uncut(circuit), angles)


def test_a_term_pays_only_for_the_links_in_its_cone():
    def stderr(observable):
        circuit, angles = layered(8, 2, lambda _: observable)
        halves = {"partition": [range(4), range(4, 8)]}
        qnode = cut(circuit, 4, "static", shots=10_000, cutting=halves)
        return wc.estimate(qnode)(angles).stderr

    # The second term brings the cuts into the circuit, and is too small to count.
    assert stderr(qml.X(0) + 1e-3 * qml.X(3)) < 1.05 / 100 < stderr(qml.X(3)) / 2


def feed_forward(t):
    qml.cond(qml.measure(0), qml.X)(2)
    qml.CZ([1, 2])


@pytest.mark.parametrize(
    ("gate", "options", "message"),
    [
        (
            GATES["CZ"][0],
            {"name": "default.mixed", "shots": 1000},
            "spare wire.*Give the device 3 wires",
        ),
        (feed_forward, {}, "Feed-forward"),
        (lambda t: qml.cond(qml.measure(0), qml.CZ)([1, 2]), {}, "depends on a mid-circuit"),
        (lambda t: qml.PauliError("XX", 0.1, [1, 2]), {}, "cannot be cut"),
        (lambda t: qml.X(7), {}, "no group for wire 7"),
        (lambda t: wc.GateCut(qml.CZ), {}, "takes a gate on its wires"),
        (GATES["CZ"][0], {"cutting": {"partition": [[0, 1], [1, 2]]}}, "two groups"),
        (GATES["CZ"][0], {"cutting": {"partition": [0, 1]}}, "not a list of groups"),
    ],
)
def test_refusals(gate, options, message):
    with pytest.raises(wc.CutError, match=message):
        cut(around(gate), 2, **{"cutting": HALVES} | options)(X)


@pytest.mark.parametrize(
    ("protocol", "shots"), [("exact", None), ("static", None), ("dynamic", None), ("auto", 10**6)]
)
def test_a_plan_past_a_limit_is_refused_with_its_cost(protocol, shots):
    circuit, angles = layered(4, 40)
    with pytest.raises(wc.CutError, match=r"gamma = 1\.21577e\+19"):
        cut(circuit, 2, protocol, shots=shots, cutting=HALVES)(angles)


def test_a_cut_product_that_holds_an_evolution():
    def gate(t):
        return qml.S(2) @ qml.evolve(0.8 * qml.X(2) @ qml.Y(1) + 0.4 * qml.Z(2), t)

    circuit = around(lambda t: wc.GateCut(gate(t)))
    assert_same(cut(circuit, 2)(X), uncut(circuit)(X))
