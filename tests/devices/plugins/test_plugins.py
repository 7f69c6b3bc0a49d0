"""Other vendors' plugins, held to the uncut circuit. Their shots cannot all be seeded."""

import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.stats import t as student

import pl_wirecut as wc
from tests.circuits import ANGLES, returning
from tests.oracle import REPEATS, assert_same, clipping_bias, flat, jacobian, uncut

pytestmark = pytest.mark.plugins

PLUGINS = {
    "cirq.simulator": "pennylane_cirq",
    "braket.local.qubit": "braket.pennylane_plugin",
    "qulacs.simulator": "pennylane_qulacs",
}
SHOTS = 4000
SIGMAS = student.isf(1e-8, REPEATS - 1)


def wire_cut(x):
    for wire, angle in enumerate([x[0], 1.1, 0.9, 0.5]):
        qml.RY(angle, wire)
    qml.CNOT([1, 2])
    qml.CNOT([0, 1])
    qml.WireCut(0)
    qml.RX(x[1], 0)
    qml.CNOT([0, 3])


def gate_cut(x):
    for wire, angle in enumerate([x[0], 1.1, 0.9, 0.5]):
        qml.RY(angle, wire)
    qml.CNOT([0, 1])
    wc.GateCut(qml.CRX(4 * x[1], [1, 2]))
    qml.CNOT([2, 3])


def means():
    return qml.expval(qml.Z(0) @ qml.Z(3) + 0.5 * qml.X(1) - qml.Y(3)), qml.probs([3, 0, 2])


@pytest.fixture(params=PLUGINS)
def cut(request):
    """Cuts a circuit of four wires for a device of three, which refuses any more."""
    pytest.importorskip(PLUGINS[request.param])

    def on_plugin(circuit, shots=None, **options):
        qnode = qml.QNode(circuit, qml.device(request.param, wires=3), shots=shots)
        return wc.cut_circuit(qnode, seed=0, **options)

    return on_plugin


def assert_mean_is(runs, expected, bias=0):
    """The runs differ, and their mean is right to a tolerance that exposes a wrong weight."""
    tolerance = SIGMAS * np.std(runs, axis=0, ddof=1) / REPEATS**0.5 + bias
    assert np.all(abs(np.mean(runs, axis=0) - expected) <= tolerance + 1e-6)
    assert np.any(abs(np.mean(runs, axis=0) - expected / 2) > tolerance)
    assert tolerance.max() > 1e-3


CUTS = pytest.mark.parametrize("gates", [wire_cut, gate_cut])


@CUTS
def test_values_and_gradients_without_shots(cut, gates):
    circuit = returning(gates, means)
    qnode, expected = cut(circuit), jacobian(uncut(circuit), ANGLES)
    assert_same(qnode(ANGLES), uncut(circuit)(ANGLES), atol=1e-5)  # Cirq has single precision
    assert_same(jacobian(qnode, ANGLES), expected, atol=1e-5)
    assert_same(jax.jit(jax.jacobian(lambda x: flat(qnode(x))))(ANGLES), expected, atol=1e-5)


@CUTS
def test_the_probabilities_of_all_wires(cut, gates):
    circuit = returning(gates, lambda: qml.probs(range(4)))
    assert_same(cut(circuit)(ANGLES), uncut(circuit)(ANGLES), atol=1e-5)


@CUTS
@pytest.mark.parametrize("protocol", ["auto", "adaptive"])
def test_values_with_shots(cut, gates, protocol):
    circuit = returning(gates, means)
    qnode = cut(circuit, SHOTS, protocol=protocol)
    assert_mean_is([flat(qnode(ANGLES)) for _ in range(REPEATS)], flat(uncut(circuit)(ANGLES)))


@CUTS
@pytest.mark.parametrize("grad", [qml.grad, lambda f: jax.jit(jax.grad(f))], ids=["qml", "jax"])
def test_gradients_with_shots(cut, gates, grad):
    circuit = returning(gates, lambda: qml.expval(qml.Z(0) @ qml.Z(3) + qml.Z(3)))
    gradient = grad(cut(circuit, SHOTS))
    x = qml.numpy.array(ANGLES) if grad is qml.grad else ANGLES
    assert_mean_is([gradient(x) for _ in range(REPEATS)], jacobian(uncut(circuit), ANGLES)[0])


@CUTS
def test_samples(cut, gates):
    qnode = cut(returning(gates, lambda: qml.sample(wires=[3, 0])), SHOTS)
    bits = np.array([qnode(ANGLES) for _ in range(REPEATS)])
    assert bits.shape == (REPEATS, SHOTS, 2)
    seen = np.array([np.bincount(run @ [2, 1], minlength=4) for run in bits]) / SHOTS
    expected = uncut(returning(gates, lambda: qml.probs([3, 0])))(ANGLES)
    assert_mean_is(seen, expected, clipping_bias(seen, expected))


def test_the_budget_is_spent_and_no_more(cut):
    qnode = cut(returning(wire_cut, means), SHOTS)
    with qml.Tracker(qnode.device) as tracker:
        qnode(ANGLES)
    assert tracker.totals["shots"] == SHOTS
    assert wc.plan(qnode)(ANGLES).executor == qnode.device.name
