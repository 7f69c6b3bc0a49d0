"""Each fault of another library that ``pl_wirecut._compat`` works around, with nothing of ours.

A test here fails once its fault is mended. Its workaround can then go, with the older version.
"""

import pkgutil
import threading

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript
from scipy.stats import unitary_group

from pl_wirecut import _compat


def test_every_workaround_has_a_test():
    modules = {module.name for module in pkgutil.iter_modules(_compat.__path__)}
    assert {name for name in modules if f"test_{name}" not in globals()} == set()


def run(operations, measurement, name="default.qubit", wires=None, shots=None, **options):
    tape = QuantumScript(operations, [measurement], shots)
    return qml.execute([tape], qml.device(name, wires=wires), **options)[0]


def slope(circuit, name="default.qubit", **options):
    return qml.grad(qml.QNode(circuit, qml.device(name, wires=2), **options))(pnp.array(0.4))


def test_adjoint_method():
    def circuit(x):
        qml.RY(x, 0)
        qml.Rot(0.3, 0.5, 0.9, 0)
        qml.RX(2 * x, 0)
        return qml.expval(qml.Z(0))

    options = {"diff_method": "adjoint", "device_vjp": False}
    assert not np.isclose(slope(circuit, **options), slope(circuit))


def test_autograd_broadcasting():
    def circuit(x):
        for wire in range(12):
            qml.CZ([wire, wire + 1])
        qml.Rot(x, 0.1, 0.2, 0)
        qml.RX(x, 0)
        qml.RY(x, 1)
        return qml.state()

    node = qml.QNode(circuit, qml.device("default.qubit"))
    with pytest.raises(ValueError, match="shape-mismatch"):
        qml.grad(lambda x: qml.math.real(node(x).sum()))(pnp.array([0.1, 0.2, 0.3]))


def test_autograd_exponential():
    generator, seen = 0.3 * qml.X(0) + qml.Z(0) @ qml.Y(1), []

    def trace(x):
        seen.append(qml.evolve(generator, x).matrix())
        return x

    qml.grad(trace)(pnp.array(0.4))
    assert not np.allclose(qml.math.toarray(seen[0]), qml.evolve(generator, 0.4).matrix())


@pytest.mark.torch
def test_block_encode():
    torch = pytest.importorskip("torch")

    def corner(x):
        return qml.BlockEncode(x * torch.tensor([[0.1, 0.3], [0.2, 0.4]]), [0, 1]).matrix()[0, 0]

    x = torch.tensor(0.5, requires_grad=True)
    (corner(x).real + 0 * x).backward()
    assert not np.isclose(x.grad, 0.1)


@pytest.mark.plugins
def test_braket_probabilities():
    pytest.importorskip("braket.pennylane_plugin")
    gates, cyclic = [qml.RY(0.5 + wire, wire) for wire in range(3)], qml.probs([1, 2, 0])
    assert not np.allclose(run(gates, cyclic, "braket.local.qubit", 3), run(gates, cyclic))


@pytest.mark.plugins
def test_braket_samples():
    pytest.importorskip("braket.pennylane_plugin")
    with pytest.raises(NotImplementedError):
        run([qml.H(0), qml.H(1)], qml.sample(wires=[0, 1]), "braket.local.qubit", 2, shots=10)


def test_calling_tool():
    calls = []

    @qml.transform
    def watch(tape, *args, **kwargs):
        calls.append((args, kwargs))
        return [tape], lambda results: results[0]

    node = watch(qml.QNode(lambda: qml.expval(qml.Z(0)), qml.device("default.qubit")))
    for tool in (qml.draw, qml.specs, qml.workflow.construct_tape, qml.workflow.construct_batch):
        tool(node)()
    assert calls == [((), {})] * 4


def test_clifford_gates():
    with pytest.raises(qml.exceptions.DeviceError):
        run([qml.QubitUnitary(qml.H(0).matrix(), 0)], qml.expval(qml.X(0)), "default.clifford")


def test_conditional():
    assert qml.ops.Conditional(qml.measure(0), qml.RX(0.3, 1)).grad_method != "A"


def test_constant_matrix():
    def trains_the_matrix(matrix):
        return qml.math.requires_grad(qml.QubitUnitary(matrix, range(3)).data[0])

    assert jax.jit(trains_the_matrix)(unitary_group.rvs(8, random_state=0))


def test_iqp():
    moved = qml.IQP([0.3, 0.4], 2, [[[0]], [[0, 1]]]).map_wires({0: "a", 1: "b"})
    assert {wire for gate in moved.decomposition() for wire in gate.wires} == {0, 1}


def test_jax_keys():
    device = qml.device("default.qubit", seed=jax.random.PRNGKey(0))
    tape = QuantumScript([qml.H(0)], [qml.sample(wires=[0])], shots=64)
    np.testing.assert_array_equal(*(qml.execute([tape], device)[0] for _ in range(2)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_mixed_probabilities():
    def circuit(x):
        qml.RY(x, 0)
        return qml.probs([0, 1])

    node = qml.QNode(circuit, qml.device("default.mixed", wires=2))
    assert np.isnan(qml.jacobian(node)(pnp.array(0.0))).any()


def test_mixed_states():
    reversed_order = qml.QubitDensityMatrix(np.diag([0.0, 1, 0, 0]), [1, 0])
    assert run([reversed_order], qml.expval(qml.Z(0)), "default.mixed", 2) != pytest.approx(-1)
    late = [qml.H(0), qml.StatePrep(np.array([0.6, 0.8]), 1)]
    with pytest.raises(qml.exceptions.MatrixUndefinedError):
        run(late, qml.expval(qml.Z(1)), "default.mixed", 2)


def test_queuing():
    with qml.queuing.AnnotatedQueue() as queue:
        other = threading.Thread(target=qml.X, args=(0,))
        other.start()
        other.join()
    assert len(queue) == 1


def test_rebinding():
    batch = qml.MultiRZ(np.array([0.1, 0.2]), [0, 1])
    assert batch.batch_size == bind_new_parameters(batch, [0.1]).batch_size == 2
    on_zero = qml.ControlledQubitUnitary(np.eye(2), [0, 1], control_values=[0])
    assert bind_new_parameters(on_zero, on_zero.data).control_values == [True]


def test_tree_traversal():
    first, second = (qml.measure(wire).measurements[0] for wire in (0, 1))
    gates = [qml.StatePrep(np.array([0.6, 0.8]), 0), first, qml.CNOT([0, 1]), second]
    with pytest.raises(ValueError, match="State must be of length 4"):
        run(gates, qml.expval(qml.Z(1)), mcm_method="tree-traversal")


def test_state_gradient():
    tape = QuantumScript([qml.RX(0.4, 0)], [qml.state()])
    config = qml.devices.ExecutionConfig(gradient_method="adjoint")
    assert not qml.device("lightning.qubit", wires=1).supports_derivatives(config, tape)
