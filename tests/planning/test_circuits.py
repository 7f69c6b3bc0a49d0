"""Ordinary circuits, and the odd corners of them."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.circuits import ANGLES, GRAPHS, joint, pair, pair_gates
from tests.oracle import (
    EXACT_PROTOCOLS,
    SAMPLING_PROTOCOLS,
    assert_estimates,
    assert_gives,
    assert_matches,
    assert_same,
    assert_within,
    cut,
    jacobian,
    uncut,
)


class Handover(qml.operation.Operation):
    """A user's template with a marker inside."""

    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.CRY(angle, wires[:2]), qml.WireCut(wires[1]), qml.CNOT(wires[1:])]


def in_template(x):
    def block(weights, wires):
        qml.RY(weights[0], wires[0])
        qml.CNOT(wires)
        qml.WireCut(wires[1])

    qml.MPS(range(3), 2, block, 1, qml.math.reshape(x, (2, 1)))
    return qml.expval(qml.Z(2))


def nested_and_top_level(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    Handover(x[1], wires=[1, 2, 3])
    return qml.expval(qml.Z(3))


def under_adjoint(x):
    qml.RY(x[0], 2)
    qml.adjoint(Handover(x[1], wires=[0, 1, 2]))
    qml.RY(0.5, 1)
    qml.H(0)
    return qml.expval(qml.Z(1) + qml.X(0) @ qml.Z(2))


def under_ctrl(x):
    def subroutine():
        qml.RY(x[1], 1)
        qml.WireCut(1)

    qml.RY(x[0], 0)
    qml.ctrl(subroutine, control=0)()
    qml.CNOT([1, 2])
    return qml.expval(qml.Z(2))


def needless_markers(x):
    qml.WireCut([0, 2])
    qml.RY(0.3, 0)
    qml.CNOT([0, 1])
    qml.WireCut(0)
    pair_gates(x)
    qml.WireCut(1)
    qml.WireCut([1, 2, 7])
    return qml.expval(qml.Z(0) @ qml.Z(2))


def inert_operations(x):
    qml.GlobalPhase(x[0])
    qml.Identity([0, 1, 2])
    qml.Barrier()
    pair_gates(x)
    qml.Barrier([0, 1, 2])
    qml.GlobalPhase(0.3, wires=[0, 2])
    qml.ctrl(qml.GlobalPhase(x[1]), control=2)
    qml.Snapshot()
    return qml.expval(qml.X(2) @ qml.X(1) + qml.Z(2))


def idle_and_disconnected(x):
    pair_gates(x)
    qml.RY(x[1], "apart")
    qml.RX(x[0], "unmeasured")
    return qml.expval(qml.Z(2) @ qml.Z("idle") @ qml.X("apart") + qml.X("idle")), qml.probs(
        ["idle", 2]
    )


def wide_templates(x):
    qml.BasisState(np.array([1, 0, 1]), wires=range(3))
    qml.AngleEmbedding(qml.math.stack([x[0], x[1], x[0]]), wires=range(3))
    qml.prod(qml.H(0), qml.S(2))
    pair_gates(x)
    return qml.expval(qml.Z(2))


def prepared_states(x):
    qml.StatePrep(np.array([0.6, 0.8j]), wires=2)
    qml.StatePrep(np.array([0.5, 0.5, 0.1, 0.7]), wires=[0, 1])
    pair_gates(x)
    return qml.expval(qml.Y(2) + qml.Z(0) @ qml.X(1))


def repeated_parameter(x):
    pair_gates([x[0], x[0]])
    qml.Rot(x[0], x[1], x[1], 2)
    return qml.expval(qml.Z(2))


def leading_partial_state(x):
    qml.AmplitudeEmbedding([0.6, 0.8], wires=0)
    return pair(x)


def exponentials(x):
    pair_gates(ANGLES)
    qml.exp(qml.X(2) @ qml.Y(1), 1j * x[0])
    qml.TrotterProduct(qml.dot([x[1], 0.5], [qml.X(2), qml.Z(2) @ qml.Y(1)]), 0.4)
    return qml.expval(qml.Z(2) + qml.X(1))


CIRCUITS = [
    leading_partial_state,
    in_template,
    nested_and_top_level,
    under_adjoint,
    under_ctrl,
    needless_markers,
    inert_operations,
    idle_and_disconnected,
    wide_templates,
    prepared_states,
    repeated_parameter,
]


def device_for(protocol):
    return "lightning.qubit" if protocol == "dynamic" else "default.qubit"


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
@pytest.mark.parametrize("circuit", CIRCUITS)
def test_circuit_on_two_wires(circuit, protocol):
    assert_matches(cut(circuit, 2, protocol, device_for(protocol)), uncut(circuit), ANGLES)


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
@pytest.mark.parametrize("circuit", [idle_and_disconnected, prepared_states])
def test_circuit_with_shots(circuit, protocol):
    qnode = cut(circuit, 2, protocol, "lightning.qubit", shots=200_000)
    assert_estimates(qnode, uncut(circuit), ANGLES)


@pytest.mark.parametrize(
    ("graph", "protocol"),
    [(g, p) for g in GRAPHS for p in EXACT_PROTOCOLS if (g, p) != ("ring", "dynamic")],
)
def test_fragment_graphs(graph, protocol):
    circuit, width = GRAPHS[graph]
    assert_matches(cut(circuit, width, protocol, device_for(protocol)), uncut(circuit), ANGLES)


@pytest.mark.parametrize(("k", "protocol"), [(6, "exact"), (6, "static"), (3, "dynamic")])
def test_joint_cuts(k, protocol):
    qnode = cut(
        joint(k),
        k + 1,
        protocol,
        "default.qubit" if protocol == "exact" else "lightning.qubit",
        diff_method=None,
    )
    assert wc.plan(qnode)(ANGLES).gamma == 2 ** (k + 1) - 1
    assert_same(qnode(ANGLES), uncut(joint(k))(ANGLES))


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
@pytest.mark.parametrize("wires", [None, ["b", "a"], [7, 3, 1]])
def test_the_device_may_have_any_labels_or_none(protocol, wires):
    qnode = cut(pair, wires, protocol)
    with qml.Tracker(qnode.device) as tracker:
        assert_same(qnode(ANGLES), uncut(pair)(ANGLES))
    assert max(resources.num_allocs for resources in tracker.history["resources"]) == 2


@pytest.mark.parametrize("shots", [None, 100])
def test_nothing_runs_when_no_gate_is_measured(shots):
    def circuit(x):
        pair_gates(x)
        return qml.expval(2.0 * qml.I(0)), qml.expval(qml.Z(9)), qml.probs(wires=[8])

    qnode = cut(circuit, 2, shots=shots)
    with qml.Tracker(qnode.device) as tracker:
        assert_same(qnode(ANGLES), (2.0, 1.0, np.array([1.0, 0.0])))
    assert not tracker.totals


def test_an_unmarked_circuit_that_fits_says_that_it_runs_uncut():
    def circuit(x):
        qml.RY(x[0], "a")
        qml.CRX(x[1], ["a", "b"])
        return qml.expval(qml.Z("b"))

    with pytest.warns(UserWarning, match="runs uncut"):
        assert_matches(cut(circuit, 2), uncut(circuit), ANGLES)


def noisy(x):
    qml.AmplitudeDamping(0.2, 0)
    pair_gates(x)
    qml.DepolarizingChannel(0.1, 1)
    qml.AmplitudeDamping(0.3, 2)
    return qml.expval(qml.Z(0) @ qml.Z(2) + qml.X(1))


def test_noise_channels():
    oracle = uncut(noisy, "default.mixed")
    assert_matches(cut(noisy, 2, name="default.mixed"), oracle, ANGLES)
    for protocol in ("static", "adaptive"):
        assert_estimates(cut(noisy, 2, protocol, "default.mixed", shots=50_000), oracle, ANGLES)


def own_feed_forward(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    qml.RY(x[1], 1)
    outcome = qml.measure(1, reset=True)
    qml.cond(outcome, qml.RX, qml.RY)(0.9, 2)
    qml.cond(outcome, qml.X)(2)
    qml.CNOT([2, 1])
    return qml.expval(qml.Z(1) + 0.5 * qml.Z(0) @ qml.X(2) @ qml.X(1))


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("protocol", ["auto", "dynamic"])
def test_the_users_own_measure_and_cond(protocol, name):
    assert_matches(cut(own_feed_forward, 2, protocol, name), uncut(own_feed_forward), ANGLES)


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
def test_the_users_own_measure_and_cond_with_shots(protocol):
    qnode = cut(own_feed_forward, 2, protocol, "lightning.qubit", shots=100_000)
    assert_estimates(qnode, uncut(own_feed_forward), ANGLES)


def test_the_users_own_measure_on_a_device_that_defers_it():
    qnode = cut(own_feed_forward, 3, name="default.mixed")
    assert_matches(qnode, uncut(own_feed_forward), ANGLES)


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
def test_compile_before_and_after(protocol):
    plain = qml.QNode(pair, qml.device("default.qubit", wires=2))
    assert_matches(wc.cut_circuit(qml.compile(plain), protocol=protocol), uncut(pair), ANGLES)
    assert_matches(qml.compile(wc.cut_circuit(plain, protocol=protocol)), uncut(pair), ANGLES)


DAMPING = qml.NoiseModel(
    {qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.AmplitudeDamping, 0.3)}
)


@pytest.mark.parametrize(
    ("protocol", "shots"), [("auto", None), ("static", 50_000), ("adaptive", 50_000)]
)
def test_add_noise_before_and_after(protocol, shots):
    oracle = qml.add_noise(uncut(pair, "default.mixed"), DAMPING)
    plain = qml.QNode(pair, qml.device("default.mixed", wires=2, seed=1), shots=shots)
    before = wc.cut_circuit(qml.add_noise(plain, DAMPING), protocol=protocol)
    after = qml.add_noise(wc.cut_circuit(plain, protocol=protocol), DAMPING)
    assert abs(oracle(ANGLES) - uncut(pair)(ANGLES)) > 0.05
    for qnode in (before, after):
        (assert_estimates if shots else assert_matches)(qnode, oracle, ANGLES)


def mitigated(qnode):
    folding, extrapolation = qml.noise.fold_global, qml.noise.richardson_extrapolate
    return qml.noise.mitigate_with_zne(qnode, [1, 3, 5], folding, extrapolation)


def test_zero_noise_extrapolation_of_the_fragments():
    weak = qml.NoiseModel(
        {qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.DepolarizingChannel(0.03, op.wires[1])}
    )
    device = qml.add_noise(qml.device("default.mixed", wires=2), weak)
    qnode, ideal = wc.cut_circuit(qml.QNode(pair, device)), uncut(pair)(ANGLES)
    assert abs(mitigated(qnode)(ANGLES) - ideal) < 0.1 * abs(qnode(ANGLES) - ideal)


def test_zero_noise_extrapolation_in_the_exact_protocol_and_with_error_bars():
    assert_same(mitigated(cut(pair, 2))(ANGLES), uncut(pair)(ANGLES), atol=1e-7)
    found = wc.estimate(mitigated(cut(pair, 2, shots=100_000)))(ANGLES)
    assert found.shots == 300_000
    assert_within(found.value, found.stderr, uncut(pair)(ANGLES))


def test_a_branch_that_is_only_rounding_error():
    x = np.array([np.pi, 0.3])
    assert_matches(cut(pair, 2, "dynamic", "lightning.qubit"), uncut(pair), x)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_trainable_exponentials(protocol, transform):
    expected = jax.jit(jax.grad(uncut(exponentials)))(ANGLES)
    assert_same(transform(cut(exponentials, 2, protocol, device_for(protocol)))(ANGLES), expected)


def trained_conditionals(x):
    qml.RY(1.9, 0)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    outcome = qml.measure(1)
    qml.cond(outcome, qml.RY)(x[0], 2)
    qml.cond(outcome, qml.BasicEntanglerLayers)(x[1] * np.ones((1, 2)), [2, 1])
    return qml.expval(qml.Z(2))


@pytest.mark.parametrize(
    ("protocol", "shots"),
    [
        ("static", None),
        ("dynamic", None),
        *((p, 20_000) for p in ("static", "dynamic", "adaptive")),
    ],
)
def test_trainable_gates_under_a_condition(protocol, shots):
    qnode = cut(trained_conditionals, 2, protocol, shots=shots)
    expected = jacobian(uncut(trained_conditionals), ANGLES)[0]
    by_jax = jax.jit(jax.grad(qnode))
    assert_gives(lambda: jacobian(qnode, ANGLES)[0], expected, shots)
    assert_gives(lambda: by_jax(ANGLES), expected, shots)


@pytest.mark.parametrize("protocol", ["exact", "static"])
def test_a_trainable_state_with_a_zero_amplitude_downstream(protocol):
    def circuit(v):
        qml.AmplitudeEmbedding(v, [2, 3], normalize=True)
        pair_gates(ANGLES)
        return qml.expval(qml.Y(2) + qml.Z(2) + qml.X(3))

    assert_matches(cut(circuit, 3, protocol), uncut(circuit), np.array([1.0, 0, 2, 3]))


def test_work_wires_under_adjoint():
    def circuit(x):
        pair_gates(x)
        qml.H(3)
        qml.adjoint(qml.MultiControlledX([1, 2, 3, 4], work_wires=[9], work_wire_type="borrowed"))
        return qml.expval(qml.Z(4))

    assert wc.plan(cut(circuit, 5))(ANGLES).width == 5
    assert_matches(cut(circuit, 5), uncut(circuit), ANGLES)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_a_pool_gets_the_same_care_for_tree_traversal(name):
    pool, x = wc.DevicePool([qml.device(name, wires=2)]), np.array([np.pi, 0.3])
    for circuit in (pair, leading_partial_state):
        found = wc.cut_circuit(qml.QNode(circuit, pool), protocol="dynamic")(x)
        assert_same(found, uncut(circuit)(x))


@pytest.mark.parametrize("circuit", [GRAPHS["join"][0], prepared_states])
def test_several_prepared_states_on_the_mixed_simulator(circuit):
    qnode = cut(circuit, 2, "adaptive", "default.mixed", shots=50_000)
    assert_estimates(qnode, uncut(circuit), ANGLES)


def test_a_pool_keeps_the_wire_order_that_its_members_share():
    def circuit(x):
        pair_gates(x)
        return qml.probs()

    device = qml.device("default.qubit", wires=[2, 0, 1])
    found = wc.cut_circuit(qml.QNode(circuit, wc.DevicePool([device])))(ANGLES)
    assert_same(found, qml.QNode(circuit, device)(ANGLES))
