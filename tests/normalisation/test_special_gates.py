"""Gates that a fragment, or a method of differentiation, could get silently wrong."""

import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.sparse import csr_matrix
from scipy.stats import unitary_group

import pl_wirecut as wc
from tests.circuits import ANGLES, pair, pair_gates, returning
from tests.oracle import (
    assert_estimates,
    assert_gives,
    assert_matches,
    assert_same,
    cut,
    jacobian,
    uncut,
    value_and_grad_in_torch,
)

UNITARY = unitary_group.rvs(2, random_state=1)
SHOTS = 100_000


def around(gate, measure=lambda: qml.expval(qml.Z(2) + qml.Y(1))):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RX(0.7, 1)
        qml.CNOT([0, 1])
        gate(x)
        qml.RY(x[1], 1)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CRX(2.0, [1, 2])
        return measure()

    return circuit


def differences(circuit, x):
    steps = 1e-5 * np.eye(len(x))
    return np.array([uncut(circuit)(x + s) - uncut(circuit)(x - s) for s in steps]) / 2e-5


def by_jit(node):
    return jax.jit(jax.grad(node))


def by_torch(node):
    return lambda x: value_and_grad_in_torch(node, x)[1]


HIDING = {
    "coefficient": lambda x: qml.evolve(x[1] * qml.X(0) @ qml.Y(1), 0.7),
    "coefficients": lambda x: qml.evolve(x[0] * qml.X(1) + x[1] * qml.Z(1), 0.7),
    "controlled": lambda x: qml.ctrl(qml.evolve(x[0] * qml.X(1) + x[1] * qml.Z(1), 0.7), 0),
    "time": lambda x: qml.evolve(qml.Hamiltonian([0.3, 0.6], [qml.X(1), qml.Z(1)]), x[0]),
    "IQP": lambda x: qml.IQP(x, 2, [[[0]], [[0, 1]]]),
    "matrix": lambda x: qml.QubitUnitary(qml.RY.compute_matrix(x[0] - ANGLES[0]), 1),
    "SpecialUnitary": lambda x: qml.SpecialUnitary(qml.math.stack([x[0], x[1], x[0]]), 1),
    "controlled Rot": lambda x: qml.ctrl(qml.Rot(x[0], x[1], 0.2, 1), 0, control_values=0),
    "scaled": lambda x: qml.ctrl(qml.s_prod(1j, qml.RX(x[1], 1)), 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [by_jit, pytest.param(by_torch, marks=pytest.mark.torch)])
@pytest.mark.parametrize(
    ("name", "shots"),
    [("default.qubit", None), ("lightning.qubit", None), ("default.qubit", SHOTS)],
)
@pytest.mark.parametrize("gate", HIDING)
def test_parameters_that_a_gate_hides_or_has_no_rule_for(gate, name, shots, gradient):
    circuit = around(HIDING[gate])
    found = gradient(cut(circuit, ["u", "v"], name=name, shots=shots))
    assert_gives(lambda: found(ANGLES), differences(circuit, ANGLES), shots, atol=1e-7)


@pytest.mark.torch
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_torch_with_nothing_trained_but_hidden_coefficients(name):
    def circuit(x):
        qml.evolve(x[0] * qml.X(0) + x[1] * qml.Z(0), 0.7)
        return pair(ANGLES)

    assert_same(by_torch(cut(circuit, 2, name=name))(ANGLES), differences(circuit, ANGLES), 1e-7)


@pytest.mark.torch
@pytest.mark.parametrize("protocol", ["exact", "static"])
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit")
def test_torch_transformations(protocol):
    torch = pytest.importorskip("torch")
    node, x, forward = cut(pair, 2, protocol), torch.tensor(ANGLES), torch.autograd.forward_ad
    gradient = jacobian(uncut(pair), ANGLES)[0]
    with forward.dual_level():
        tangent = forward.unpack_dual(node(forward.make_dual(x, torch.ones_like(x)))).tangent
    assert_same(tangent, gradient.sum())
    for transformation in (torch.func.grad, torch.func.jacfwd):
        assert_same(transformation(node)(x), gradient)
    assert_same(torch.vmap(node)(torch.stack([x, 2 * x]))[1], uncut(pair)(2 * ANGLES))
    traced = torch.jit.trace(lambda y: node(y), x.clone().requires_grad_())
    assert_same(traced(2 * x), uncut(pair)(2 * ANGLES))


@pytest.mark.torch
@pytest.mark.parametrize("options", [{"shots": 100}, {"name": "lightning.qubit"}])
def test_a_torch_tangent_is_never_dropped(options):
    torch = pytest.importorskip("torch")
    x, forward = torch.tensor(ANGLES), torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(wc.CutError, match="only with backpropagation"):
        cut(pair, 2, **options)(forward.make_dual(x, x))


MISCOUNTED = {
    "BlockEncode": lambda: qml.BlockEncode(np.array([[0.1, 0.3], [0.2, 0.4]]), [0, 1]),
    "Diagonal": lambda: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), [0, 1]),
    "Rot": lambda: qml.Rot(0.3, 0.5, 0.9, 1),
    "adjoint Rot": lambda: qml.adjoint(qml.Rot(0.3, 0.5, 0.9, 1)),
    "CRot": lambda: qml.CRot(0.3, 0.5, 0.9, [0, 1]),
    "U3": lambda: qml.U3(0.3, 0.5, 0.9, 1),
    "QubitUnitary": lambda: qml.QubitUnitary(UNITARY, 1),
    "ControlledQubitUnitary": lambda: qml.ControlledQubitUnitary(UNITARY, [0, 1], [0]),
}


@pytest.mark.parametrize(
    ("name", "diff_method"), [("lightning.qubit", "best"), ("default.qubit", "adjoint")]
)
@pytest.mark.parametrize("gate", MISCOUNTED)
def test_gradients_past_gates_that_adjoint_methods_miscount(gate, name, diff_method):
    circuit = around(lambda _: MISCOUNTED[gate](), lambda: qml.var(qml.Z(2)))
    assert_matches(cut(circuit, 2, name=name, diff_method=diff_method), uncut(circuit), ANGLES)


@pytest.mark.parametrize("protocol", ["exact", "static", "dynamic"])
def test_a_sparse_state(protocol):
    def circuit(x):
        qml.StatePrep(csr_matrix([0.6, 0.8]), 0)
        return pair(x)

    assert_same(cut(circuit, 2, protocol)(ANGLES), uncut(circuit)(ANGLES))


@pytest.mark.parametrize(
    "gate",
    [
        lambda t: qml.PCPhase(t, 1, [1]),
        lambda t: qml.evolve(qml.X(1) + qml.Z(1), t),
        lambda t: qml.exp(qml.Y(1), 1j * t),
        lambda t: qml.RX(t, 1) @ qml.H(0),
    ],
)
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_batches_that_pennylane_cannot_take_apart(gate, name):
    circuit = around(lambda _: gate(np.array([0.3, 0.8])))
    expected = [uncut(around(lambda _, t=t: gate(t)))(ANGLES) for t in (0.3, 0.8)]
    assert_same(cut(circuit, 2, name=name)(ANGLES), np.array(expected))


@pytest.mark.parametrize("labels", [[0, 1], [1, 0], ["a", "b"]])
def test_a_density_matrix_that_fills_a_fragment(labels):
    def circuit():
        qml.QubitDensityMatrix(np.diag([0, 0, 1.0, 0]), wires=[1, 0])
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.expval(qml.Z(2))

    assert_same(cut(circuit, labels, name="default.mixed")(), -1.0)
    tapes, finish = wc.cut_circuit(qml.tape.make_qscript(circuit)(), device_wires=labels)
    assert_same(finish(qml.execute(tapes, qml.device("default.mixed"))), -1.0)


UNREAD = {
    "fragment": lambda: qml.expval(qml.Z(0) + qml.Z(2)),
    "cut": lambda: qml.expval(qml.Z(0)),
}


@pytest.mark.parametrize("unread", UNREAD)
@pytest.mark.parametrize(
    ("protocol", "name", "shots"),
    [
        ("static", "default.mixed", None),
        ("dynamic", "default.qubit", SHOTS),
        (wc.Adaptive("monte-carlo"), "default.qubit", 20_000),
    ],
    ids=str,
)
def test_what_a_term_does_not_read(unread, protocol, name, shots):
    circuit = returning(pair_gates, UNREAD[unread])
    step = jax.jit(jax.value_and_grad(cut(circuit, 2, protocol, name, shots=shots)))
    expected = uncut(circuit)(ANGLES), jacobian(uncut(circuit), ANGLES)[0]
    assert_gives(lambda: step(ANGLES), expected, shots)


@pytest.mark.parametrize(
    "gate",
    [
        lambda x: qml.exp(qml.X(1), 0.3),
        lambda x: qml.exp(qml.X(1), x[0]),
        lambda x: qml.exp(x[0] * qml.X(1), 0.3),
        lambda x: 0.5 * qml.X(1),
        lambda x: qml.X(0) + qml.X(1),
        lambda x: qml.QubitUnitary(np.ones((2, 2)), 0),
    ],
)
def test_gates_that_change_the_norm_are_refused(gate):
    with pytest.raises(wc.CutError, match="not unitary"):
        jax.jit(cut(around(gate), 2))(ANGLES)


def ghz(_):
    qml.H(0)
    qml.CNOT([0, 1])
    qml.S(1)
    qml.WireCut(1)
    qml.CNOT([1, 2])
    return qml.expval(qml.X(0) @ qml.Y(1) @ qml.X(2)), qml.probs([2, 0])


@pytest.mark.parametrize(
    ("protocol", "shots"), [("auto", None), ("auto", 50_000), (wc.Adaptive("weights"), 50_000)]
)
def test_default_clifford(protocol, shots):
    assert_estimates(cut(ghz, 2, protocol, "default.clifford", shots=shots), uncut(ghz), None)


@pytest.mark.parametrize("shots", [None, SHOTS])
@pytest.mark.parametrize("method", ["hadamard", "reversed-hadamard", "direct-hadamard"])
def test_a_hadamard_test_without_a_spare_wire(method, shots):
    node = cut(pair, 2, diff_method=method, shots=shots)
    assert_gives(lambda: jacobian(node, ANGLES), jacobian(uncut(pair), ANGLES), shots)


def test_deferring_takes_the_spare_wires_or_names_them():
    def circuit(x):
        qml.RY(x[0], 1)
        qml.cond(qml.measure(1, reset=True), qml.X)(0)
        return pair(x)

    with pytest.raises(wc.CutError, match="needs 1 spare, but it has 0"):
        cut(circuit, 2, name="default.mixed")(ANGLES)
    assert_matches(cut(circuit, ["a", "b", "c"], name="default.mixed"), uncut(circuit), ANGLES)


@pytest.mark.parametrize("mark", [lambda op: op, lambda op: wc.GateCut(op)])
def test_the_evolution_of_a_sum_under_autograd(mark):
    circuit = around(lambda x: mark(qml.evolve(0.3 * qml.X(0) + qml.Z(0) @ qml.Y(1), x[0])))
    assert_same(cut(circuit, 2)(qml.numpy.array(ANGLES)), uncut(circuit)(ANGLES))
    assert_same(jacobian(cut(circuit, 2), ANGLES)[0], differences(circuit, ANGLES), 1e-7)


def test_a_cut_gate_without_a_shift_rule_stays_cut():
    def circuit(x):
        qml.RY(0.8, 0)
        qml.RX(1.1, 1)
        wc.GateCut(qml.DiagonalQubitUnitary(qml.math.exp(1j * x[0] * np.arange(4) ** 2), [0, 1]))
        return qml.expval(qml.X(0) @ qml.Y(1) + qml.X(0))

    qnode = cut(circuit, 1, shots=10 * SHOTS)
    assert_gives(lambda: jacobian(qnode, ANGLES)[0], differences(circuit, ANGLES), SHOTS)
    with pytest.raises(wc.CutError, match="cannot differentiate the cut gate"):
        jacobian(cut(circuit, 1, "adaptive", shots=SHOTS), ANGLES)


@pytest.mark.parametrize("framework", ["autograd", pytest.param("torch", marks=pytest.mark.torch)])
def test_a_cut_exponential_keeps_a_trained_term_that_is_zero(framework):
    def circuit(x):
        qml.RY(0.5, 0)
        qml.RX(0.7, 1)
        wc.GateCut(qml.exp(qml.s_prod(x, qml.X(0) @ qml.Y(1)) + 0.4 * qml.Z(0), 0.6j))
        qml.RY(-1.2, 0)
        return qml.expval(qml.Z(0) + qml.Z(1))

    if framework == "autograd":  # PennyLane has no matrix for it, so the uncut circuit fails too
        with pytest.raises(ValueError, match="array element"):
            qml.grad(cut(circuit, 1))(qml.numpy.array(0.0))
        return
    torch = pytest.importorskip("torch")
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    expected = (uncut(circuit)(1e-5) - uncut(circuit)(-1e-5)) / 2e-5
    assert abs(expected) > 0.05
    assert_same(torch.autograd.grad(cut(circuit, 1)(x), x)[0].item(), expected, 1e-7)


@pytest.mark.torch
def test_a_block_encoding_that_torch_cannot_train_warns():
    torch = pytest.importorskip("torch")
    circuit = around(lambda x: qml.BlockEncode(0.3 * qml.math.stack([x, x**2]), [0, 1]))
    x = np.array([0.4, 0.9])
    with pytest.warns(UserWarning, match="drops the gradient"):
        cut(circuit, 2)(torch.tensor(x, requires_grad=True))
    step = 1e-5 * np.eye(2)
    expected = [(uncut(circuit)(x + s) - uncut(circuit)(x - s)) / 2e-5 for s in step]
    assert_same(jax.grad(cut(circuit, 2))(x), np.array(expected), 1e-7)  # the way out


@pytest.mark.parametrize("wrap", [lambda op: qml.pow(op, 2), qml.adjoint])
def test_a_batch_in_a_wrapped_exponential_that_is_cut(wrap):
    def with_time(t):
        generator = lambda: 0.3 * qml.X(1) + 0.6 * qml.Z(1) @ qml.Y(3)  # noqa: E731
        return around(lambda _: wc.GateCut(wrap(qml.evolve(generator(), t))))

    expected = [uncut(with_time(t))(ANGLES) for t in (0.3, 0.8)]
    assert_same(cut(with_time(np.array([0.3, 0.8])), 2)(ANGLES), np.array(expected))


@pytest.mark.torch
def test_the_finder_prices_an_exponential_with_computed_torch_coefficients():
    torch = pytest.importorskip("torch")

    def circuit(x):
        qml.RY(0.5, 0)
        qml.adjoint(qml.exp(qml.s_prod(2 * x, qml.X(0) @ qml.Y(1)) + 0.4 * qml.Z(0), 0.6j))
        qml.CRY(1.1, [1, 2])
        return qml.expval(qml.Z(0) @ qml.Z(2))

    x = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    node = wc.cut_circuit(qml.QNode(circuit, qml.device("default.qubit", 2)), auto_cutter=True)
    found, expected = node(x), uncut(circuit)(x)
    assert_same(found.item(), expected.item())
    assert_same(*(torch.autograd.grad(value, x)[0].item() for value in (found, expected)))


def test_autograd_is_told_that_it_cannot_train_terms_that_do_not_commute():
    circuit = around(lambda x: qml.exp(qml.s_prod(x[0], qml.X(1)) + 0.4 * qml.Z(1), 0.6j))
    with pytest.raises(wc.CutError, match="Use JAX or Torch"):
        jacobian(cut(circuit, 2, shots=1000), ANGLES)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_a_scaled_sum_that_is_unitary(name):
    circuit = around(lambda x: qml.s_prod(2**-0.5, qml.X(1) + qml.Z(1)))
    assert_matches(cut(circuit, 2, name=name), uncut(around(lambda x: qml.H(1))), ANGLES)
