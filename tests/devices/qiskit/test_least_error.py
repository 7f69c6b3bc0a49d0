"""``minimize="error"``: what it chooses on a model of a chip, and that the results are right."""

import copy
import pickle

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.clifford_workloads import ghz
from benchmarks.workloads import graph_state
from tests.devices.qiskit.support import assert_within_error, exact, recalibrated
from tests.oracle import assert_estimates, assert_gives, assert_mean_is, jacobian, uncut

SHOTS = 100_000
RING = graph_state(nx.cycle_graph(13))
X = np.array([0.5, 0.9])


def on(backend, wires=13, **options):
    return qml.device("wirecut.qiskit", wires=wires, backend=backend, seed=1, **options)


def least(circuit, device, shots=SHOTS, **options):
    qnode = qml.QNode(circuit, device, shots=shots)
    return wc.cut_circuit(qnode, auto_cutter=True, minimize="error", seed=1, **options)


def is_uncut(plan):
    return len(plan.parts) == 1 and not plan.cuts


def mean_error(qnode):
    return abs(1 - np.array(qnode())).mean()


def sizes(chip):
    """The most CZ gates, and the most layers of them, in a circuit that the chip received."""
    circuits = [circuit for batch, _ in chip.jobs for circuit in batch]
    gates = max(circuit.count_ops().get("cz", 0) for circuit in circuits)
    return gates, max(circuit.depth(lambda step: step.name == "cz") for circuit in circuits)


def test_a_ring_comes_out_better_cut_and_as_predicted():
    chip, whole = CliffordChip(), CliffordChip()
    qnode = least(RING, on(chip))
    plan, error = wc.plan(qnode)(), mean_error(qnode)
    before = mean_error(qml.QNode(RING, on(whole), shots=SHOTS // 3))
    assert error < 0.8 * before
    for prediction, found, backend in [
        (plan.prediction, error, chip),
        (plan.uncut_prediction, before, whole),
    ]:
        assert prediction.error == pytest.approx(found, rel=0.2)
        assert (prediction.two_qubit_gates, prediction.two_qubit_depth) == sizes(backend)
        assert str(prediction) in str(plan)


def test_with_few_shots_it_cuts_nothing():
    plan = wc.plan(least(RING, on(CliffordChip()), shots=200))()
    assert is_uncut(plan)
    assert plan.prediction == plan.uncut_prediction


def test_on_a_good_chip_it_cuts_nothing():
    assert is_uncut(wc.plan(least(RING, on(recalibrated(CliffordChip(), 0.001))))())


def test_by_default_a_circuit_that_fits_is_not_cut():
    qnode = wc.cut_circuit(qml.QNode(RING, on(CliffordChip()), shots=SHOTS), auto_cutter=True)
    plan = wc.plan(qnode)()
    assert is_uncut(plan)
    assert plan.prediction is None
    assert "predicted" not in str(plan)


@pytest.mark.slow
def test_a_global_observable_on_a_ring_loses_its_swaps():
    def circuit():
        for wire in range(15):
            qml.Hadamard(wire)
        for wire in range(15):
            qml.CZ([wire, (wire + 1) % 15])
        return qml.expval(qml.prod(*map(qml.X, range(15))))

    qnode = least(circuit, on(chip := CliffordChip(), 15, readout_mitigation=True), 400_000)
    plan, found = wc.plan(qnode)(), wc.estimate(qnode)()
    assert plan.cuts
    assert sizes(chip)[0] < 15 < plan.uncut_prediction.two_qubit_gates
    assert_within_error(found.value, plan.prediction.bias - 1, found.stderr)


def test_mitigation_moves_the_readouts_error_from_the_bias_to_the_variance():
    plain, mitigated = (
        wc.plan(least(ghz(8, True), on(CliffordChip(), 8, readout_mitigation=flag), 500))()
        for flag in (False, True)
    )
    assert mitigated.uncut_prediction.bias < plain.uncut_prediction.bias / 2
    assert mitigated.uncut_prediction.stderr > plain.uncut_prediction.stderr


def test_packing_gives_ordinary_qubits_and_the_prediction_knows():
    line = graph_state(nx.path_graph(6))
    qnodes = [least(line, on(CliffordChip(), 6, pack=pack)) for pack in (False, True)]
    predicted = [wc.plan(qnode)().prediction.error for qnode in qnodes]
    assert predicted[1] > 1.3 * predicted[0]
    np.testing.assert_allclose(list(map(mean_error, qnodes)), predicted, rtol=0.2)


def test_a_circuit_that_does_not_fit_is_cut_and_has_no_uncut_figures():
    qnode = least(RING, on(CliffordChip(is_noisy=False), 5))
    plan = wc.plan(qnode)()
    assert plan.width <= 5
    assert plan.prediction
    assert plan.uncut_prediction is None
    assert_gives(qnode, np.ones(13), shots=True)


def ansatz(x, is_marked=False):
    """A ring of five, which a heavy-hex chip cannot hold without SWAPs."""
    for wire in range(5):
        qml.RY(x[0] + 0.1 * wire, wire)
    for wire in range(4):
        qml.CZ([wire, wire + 1])
    gate = qml.IsingZZ(x[1], [4, 0])
    if is_marked:
        wc.GateCut(gate)
    return qml.expval(qml.prod(*map(qml.Z, range(1, 4)), qml.X(0), qml.Z(4)) + qml.X(2))


def noiseless_guadalupe():
    """It shows poor couplers, and runs without noise, at any angles."""
    return on(AerSimulator(target=recalibrated(FakeGuadalupeV2(), 6, ["cx"]).target), 5)


def test_values_and_gradients_are_the_uncut_circuits():
    qnode = least(ansatz, noiseless_guadalupe(), 20_000)
    assert not is_uncut(wc.plan(qnode)(X))
    assert_estimates(qnode, uncut(ansatz), X)
    step = jax.jit(jax.grad(qnode))
    assert_mean_is([step(X) for _ in range(6)], jacobian(uncut(ansatz), X)[0])


def test_a_batch():
    qnode, batch = least(ansatz, noiseless_guadalupe(), 20_000), np.array([[0.5, 1.1], [0.9, 0.2]])
    assert wc.plan(qnode)(batch).cuts
    found = wc.estimate(qnode)(batch)
    assert_within_error(found.value, exact(ansatz, batch), found.stderr)


def test_probabilities():
    def bits():
        qml.Hadamard(0)
        for wire in range(5):
            qml.CNOT([wire, (wire + 1) % 5])
        return qml.probs(wires=[0, 1, 4])

    found = wc.estimate(least(bits, noiseless_guadalupe(), 20_000))()
    assert_within_error(found.value, exact(bits), found.stderr + 1e-3)


def test_a_condition_on_a_chip_that_must_defer_it():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.cond(qml.measure(0, reset=True), qml.RX)(x[1], 1)
        qml.CNOT([1, 0])
        return qml.expval(qml.Z(0))

    found = wc.estimate(least(circuit, noiseless_guadalupe(), 4000))(X)
    assert_within_error(found.value, exact(circuit, X), found.stderr)


def test_a_constant():
    assert least(lambda: qml.expval(2 * qml.I(0)), noiseless_guadalupe())() == 2


def test_a_call_with_constants_does_not_bind_the_training():
    qnode, flat = least(ansatz, noiseless_guadalupe(), 20_000), np.array([-0.2, np.pi / 2])
    assert is_uncut(wc.plan(qnode)(flat))
    assert not is_uncut(wc.plan(qnode)(jax.numpy.array(flat)))


def test_the_users_own_markers_stay():
    plan = wc.plan(least(ansatz, noiseless_guadalupe(), 300))(X, is_marked=True)
    assert [each.wires for each in plan.cuts] == [(4, 0)]
    assert plan.prediction.two_qubit_gates < plan.uncut_prediction.two_qubit_gates


def test_the_choice_stands_through_training_and_copies():
    qnode = least(ansatz, noiseless_guadalupe(), 20_000)
    first = wc.plan(qnode)(X)
    assert wc.plan(pickle.loads(pickle.dumps(qnode)))(X).choice == first.choice
    flat = np.array([-0.2, np.pi / 2])  # here the result is 0, and so has no bias to remove
    assert is_uncut(wc.plan(least(ansatz, noiseless_guadalupe(), 20_000))(flat))
    for same in (qnode, copy.deepcopy(qnode), qnode.update(max_diff=2)):
        assert wc.plan(same)(flat).choice == first.choice
    assert is_uncut(wc.plan(qml.set_shots(qnode, 50))(X))


@pytest.mark.parametrize(
    "device",
    [
        lambda: qml.device("default.qubit", wires=13),
        lambda: qml.device("wirecut.qiskit", wires=13),
        lambda: wc.DevicePool([on(CliffordChip()), on(CliffordChip())]),
    ],
    ids=["a simulator", "plain Aer", "a pool"],
)
def test_a_device_without_error_rates_is_refused_at_once(device):
    with pytest.raises(wc.CutError, match=r'needs the error rates.*minimize="shots"'):
        least(RING, device())


def test_bad_options():
    qnode = qml.QNode(RING, on(CliffordChip()), shots=10)
    with pytest.raises(wc.CutError, match="Add auto_cutter=True"):
        wc.cut_circuit(qnode, minimize="error")
    with pytest.raises(wc.CutError, match='must be "shots" or "error"'):
        wc.cut_circuit(qnode, auto_cutter=True, minimize="time")
    with pytest.raises(wc.CutError, match="a bare tape gives none"):
        wc.cut_circuit(qnode.construct((), {}), auto_cutter=True, minimize="error", device_wires=5)
    with pytest.raises(wc.CutError, match="shots"):
        least(RING, on(CliffordChip()), shots=None)()
