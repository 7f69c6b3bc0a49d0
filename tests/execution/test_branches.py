"""The executor for wide fragments, reached with small circuits by lowering its thresholds."""

import pickle
import tracemalloc

import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group

import pl_wirecut as wc
from benchmarks.workloads import chain, ising, layered, round_trip
from pl_wirecut._core.execution.branches import executor, in_numpy, on_lightning
from pl_wirecut._core.protocols.exact import protocol
from tests.circuits import ANGLES, GRAPHS, pair, returning
from tests.oracle import (
    assert_matches,
    assert_same,
    cut,
    flat,
    jacobian,
    uncut,
    value_and_grad_in_torch,
)

pytestmark = pytest.mark.built_in

LIGHTNING = "lightning.qubit"


def treat_as_wide(monkeypatch):
    monkeypatch.setattr(protocol, "MOST_BACKPROPAGATED", 0)
    monkeypatch.setattr(executor, "LIGHTNING_WIRES", 1)
    monkeypatch.setattr(executor, "FEWEST_FOR_DEVICE", 2)


@pytest.fixture(params=["default.qubit", LIGHTNING, f"{LIGHTNING} in chunks"])
def wide(request, monkeypatch):
    """Cuts a circuit for a device, and checks afterwards that the executor under test ran."""
    treat_as_wide(monkeypatch)
    name, _, chunks = request.param.partition(" ")
    if chunks:
        monkeypatch.setattr(executor, "AMPLITUDES_IN_A_CHUNK", 8)
    monkeypatch.setattr(in_numpy, "AMPLITUDES_AT_ONCE", 8)
    kind = on_lightning.OnLightning if name == LIGHTNING else executor.InNumPy
    calls, evolve = [], kind.evolve
    monkeypatch.setattr(kind, "evolve", lambda *args: calls.append(1) or evolve(*args))
    yield lambda circuit, wires, **options: cut(circuit, wires, name=name, **options)
    assert calls


def both_cuts(x):
    """Five wires on three, with a trained cut gate and gates that Lightning has no kernel for."""
    qml.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), ["a", 1])
    qml.Rot(x[0], 0.4, 2 * x[1], "a")
    qml.QubitUnitary(unitary_group.rvs(4, random_state=1), ["a", 1])
    qml.RY(1.1, 2)
    qml.CRY(x[1], [2, 3])
    wc.GateCut(qml.CRX(3 * x[0], [1, 2]))
    qml.adjoint(qml.SX(2))
    qml.IsingXY(x[1], [2, 3])
    qml.GlobalPhase(x[0])
    qml.WireCut(3)
    qml.PhaseShift(x[0], 3)
    qml.H(3)
    qml.CNOT([3, 4])


MEASUREMENTS = {
    "sum": lambda: qml.expval(qml.X("a") - 0.5 * qml.Y(1) + qml.Z(1) @ qml.Y(2) + 2 * qml.Z(4) + 1),
    "several": lambda: (qml.expval(qml.Z(4)), qml.probs([4, "a", 2]), qml.var(qml.X(1) + qml.Z(2))),
    "matrices": lambda: (
        qml.expval(qml.Hermitian(np.array([[1, 2j], [-2j, 0]]), 1) @ qml.Z(4)),
        qml.expval(qml.Projector([1, 0], ["a", 3])),
    ),
}


@pytest.mark.parametrize("graph", GRAPHS)
def test_graphs(wide, graph):
    circuit, wires = GRAPHS[graph]
    assert_matches(wide(circuit, wires), uncut(circuit), ANGLES)


@pytest.mark.parametrize("measured", MEASUREMENTS)
def test_measurements(wide, measured):
    circuit = returning(both_cuts, MEASUREMENTS[measured])
    assert_matches(wide(circuit, 3), uncut(circuit), ANGLES)


@pytest.mark.parametrize(
    ("workload", "wires", "options"),
    [
        (layered(6, 2), 3, {"partition": [range(3), range(3, 6)]}),
        (chain(3, 4, 2, ising), 4, {}),
        (round_trip(3, 2), 5, {}),
    ],
    ids=["layered", "chain", "round trip"],
)
def test_the_benchmark_circuits_under_jit(wide, workload, wires, options):
    circuit, angles = workload
    value, gradient = jax.jit(jax.value_and_grad(wide(circuit, wires, cutting=options)))(angles)
    assert_same(value, uncut(circuit)(angles))
    assert_same(gradient, jacobian(uncut(circuit), angles)[0])


@pytest.mark.parametrize("controls", [1, 2, 6])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_a_controlled_rotation_has_its_gradient_at_zero_too(wide, controls, angle):
    def circuit(x):
        qml.RY(0.9, "a")
        qml.CNOT(["a", 0])
        qml.WireCut(0)
        for wire in range(controls + 1):
            qml.RY(0.4, wire)
        qml.ctrl(qml.RY(x, controls), range(controls), [False] * controls)
        return qml.expval(qml.X(controls))

    assert abs(jacobian(uncut(circuit), angle)[0]) > 0.1
    assert_matches(wide(circuit, controls + 1), uncut(circuit), angle)


def test_a_batch_and_trained_coefficients(wide):
    def circuit(x):
        qml.RX(x[0] * np.array([1.0, 2.0, 3.0]), 1)
        qml.QueuingManager.remove(pair(x))
        return qml.expval(qml.Hamiltonian(x, [qml.Z(0), qml.Z(2)]))

    assert_matches(wide(circuit, 2), uncut(circuit), ANGLES)


@pytest.mark.parametrize(
    "transform",
    [jax.jacfwd, jax.hessian, lambda f: lambda x: jax.vmap(jax.grad(f))(np.stack([x, 2 * x]))],
    ids=["jacfwd", "hessian", "vmap"],
)
def test_jax_transformations(monkeypatch, transform):
    treat_as_wide(monkeypatch)
    assert_same(transform(cut(pair, 2, name=LIGHTNING))(ANGLES), transform(uncut(pair))(ANGLES))


def test_a_hessian_on_default_qubit_keeps_to_backpropagation(monkeypatch):
    treat_as_wide(monkeypatch)
    monkeypatch.delattr(executor.BranchExecutor, "_trees")
    expected = jax.hessian(uncut(pair))(ANGLES)
    assert_same(jax.hessian(cut(pair, 2))(ANGLES), expected)
    assert_same(qml.jacobian(qml.grad(cut(pair, 2)))(qml.numpy.array(ANGLES)), expected)


@pytest.mark.torch
def test_torch(wide):
    circuit = returning(both_cuts, MEASUREMENTS["sum"])
    found = value_and_grad_in_torch(wide(circuit, 3), ANGLES)
    assert_same(found, (uncut(circuit)(ANGLES), jacobian(uncut(circuit), ANGLES)[0]))


@pytest.mark.torch
def test_a_vectorised_jacobian_in_torch(wide):
    torch, circuit = pytest.importorskip("torch"), returning(both_cuts, lambda: qml.probs([4, 1]))
    found = torch.autograd.functional.jacobian(
        wide(circuit, 3), torch.tensor(ANGLES), vectorize=True
    )
    assert_same(found.numpy(), jacobian(uncut(circuit), ANGLES))


@pytest.mark.parametrize("differentiate", [qml.jacobian, jax.jacrev], ids=["autograd", "jax"])
def test_a_jacobian_of_many_outputs_takes_few_reverse_passes(differentiate):
    circuit = returning(both_cuts, lambda: qml.probs(["a", 1, 2, 3, 4]))
    qnode = cut(circuit, 3, name=LIGHTNING)
    with qml.Tracker(qnode.device) as tracker:
        found = differentiate(qnode)(
            ANGLES if differentiate is jax.jacrev else qml.numpy.array(ANGLES)
        )
    assert_same(found, jacobian(uncut(circuit), ANGLES))
    assert 0 < tracker.totals["vjp_batches"] < 16


def trained_matrix(x):
    qml.QubitUnitary(qml.RX.compute_matrix(x) @ qml.RZ.compute_matrix(2 * x), 0)
    return pair([0.4, 0.2])


def special_unitary(x):
    qml.SpecialUnitary(x * np.array([1.0, 2.0, 0.0]) + np.array([0, 0, 0.3]), 0)
    return pair([0.4, 0.2])


@pytest.mark.parametrize(
    ("circuit", "max_diff", "message"),
    [(trained_matrix, 1, "needs max_diff=2"), (special_unitary, 2, "only under backpropagation")],
)
def test_a_gate_that_holds_to_first_order_has_no_second_derivative(circuit, max_diff, message):
    qnode = cut(circuit, 2, name=LIGHTNING, max_diff=max_diff)
    assert_same(jax.grad(qnode)(0.3), jax.grad(uncut(circuit))(0.3))
    with pytest.raises(wc.CutError, match=message):
        jax.hessian(qnode)(0.3)


@pytest.mark.plugins
def test_kokkos(monkeypatch):
    pytest.importorskip("pennylane_lightning.lightning_kokkos_ops")
    treat_as_wide(monkeypatch)
    circuit = returning(both_cuts, MEASUREMENTS["several"])
    qnode = cut(circuit, 3, name="lightning.kokkos")
    assert wc.plan(qnode)(ANGLES).protocol == "exact"
    assert on_lightning._has_state_gradient("lightning.kokkos")
    assert_matches(qnode, uncut(circuit), ANGLES)


def test_the_tools_still_work():
    qnode = cut(pair, 2, name=LIGHTNING)
    with qml.Tracker(qnode.device) as tracker:
        assert_same(pickle.loads(pickle.dumps(qnode))(ANGLES), qnode(ANGLES))
    assert tracker.totals["simulations"] >= 2
    assert "RY" in qml.draw(qnode)(ANGLES)


def test_without_fast_simulation_lightning_gets_plain_circuits():
    qnode = cut(pair, 2, name=LIGHTNING, cutting={"fast_simulation": False})
    assert wc.plan(qnode)(ANGLES).protocol == "static"
    assert wc.plan(cut(pair, 2, name=LIGHTNING))(ANGLES).protocol == "exact"


def test_the_memory_of_a_gradient_does_not_grow_with_depth():
    circuit, _ = chain(2, 15, 1)
    qnode, peaks = cut(circuit, 15, diff_method="adjoint"), []
    for depth in (1, 1, 6):
        angles = qml.numpy.array(np.full((2, depth, 15, 2), 0.3))
        tracemalloc.start()
        qml.grad(qnode)(angles)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    states = (peaks[2] - peaks[1]) / (16 * 2**15)
    assert states < 10  # backpropagation would keep 2 more for each of the 220 further gates


def past_the_limit(asked):
    circuit, angles = layered(52, 6)
    halves = {"partition": [range(26), range(26, 52)]}
    return cut(circuit, 26, asked, LIGHTNING, cutting=halves), angles


def test_branches_past_the_limit_are_refused_at_once():
    qnode, angles = past_the_limit("exact")
    with pytest.raises(wc.CutError, match="states of a fragment would take 64 GiB, past the limit"):
        qnode(angles)


@pytest.mark.filterwarnings("error:The static protocol runs")
def test_past_the_limit_auto_plans_static_as_released_and_warns_before_it_runs():
    qnode, angles = past_the_limit("auto")
    assert wc.plan(qnode)(angles).protocol == "static"
    with pytest.raises(UserWarning, match=r"64 GiB, past the limit.*takes far longer"):
        qnode(angles)


def noisy(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.AmplitudeDamping(0.3, 1)
    qml.WireCut(1)
    qml.RX(x[1], 1)
    qml.CNOT([1, 2])
    qml.DepolarizingChannel(x[0] / 3, 2)
    qml.RY(0.8, 3)
    wc.GateCut(qml.CRY(2 * x[1], [2, 3]))
    qml.PhaseDamping(0.2, 3)
    return qml.expval(qml.Z(0) @ qml.Z(2) + qml.X(3)), qml.probs([3, 1])


def test_noise_channels_on_the_mixed_simulator_take_one_circuit_for_each_fragment():
    qnode, oracle = cut(noisy, 2, name="default.mixed"), uncut(noisy, "default.mixed")
    plan = wc.plan(qnode)(ANGLES)
    assert (plan.protocol, plan.num_circuits) == ("exact", 3)
    assert_matches(qnode, oracle, ANGLES)
    found = jax.jit(jax.jacobian(lambda x: flat(qnode(x))))(ANGLES)
    assert_same(found, jacobian(oracle, ANGLES))


def test_readout_errors_keep_the_mixed_simulator_on_the_static_protocol():
    device = qml.device("default.mixed", wires=2, readout_prob=0.1)
    plan = wc.plan(wc.cut_circuit(qml.QNode(pair, device)))(ANGLES)
    assert plan.protocol == "static"
    assert "readout errors" in plan.reason
