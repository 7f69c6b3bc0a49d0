"""Every framework, transformation and differentiation method, through every protocol."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pl_wirecut as wc
from pl_wirecut._core.execution.backpropagation.matrices import ROTATIONS
from tests.circuits import ANGLES, GRAPHS, pair, pair_gates
from tests.oracle import (
    EXACT_PROTOCOLS,
    SAMPLING_PROTOCOLS,
    assert_gives,
    assert_matches,
    assert_mean_is,
    assert_same,
    cut,
    jacobian,
    uncut,
    value_and_grad_in_torch,
)

BATCH = np.stack([ANGLES, 2 * ANGLES])
VALUES = np.array([uncut(pair)(x) for x in BATCH])
GRADIENTS = np.array([jacobian(uncut(pair), x)[0] for x in BATCH])
GRADIENT = GRADIENTS[0]
SHOTS = 10_000
TRANSFORMATIONS = {
    "jit": (jax.jit, ANGLES, VALUES[0]),
    "grad": (jax.grad, ANGLES, GRADIENT),
    "vmap": (jax.vmap, BATCH, VALUES),
    "jit-grad": (lambda f: jax.jit(jax.grad(f)), ANGLES, GRADIENT),
    "jit-vmap-grad": (lambda f: jax.jit(jax.vmap(jax.grad(f))), BATCH, GRADIENTS),
    "grad-vmap": (lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum()), BATCH, GRADIENTS),
}


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_jax_without_shots(protocol, name):
    transform, x, expected = TRANSFORMATIONS[name]
    found = transform(cut(pair, 2, protocol))(jnp.array(x))
    assert isinstance(found, jax.Array)
    assert_same(found, expected)


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_jax_with_shots(protocol, name):
    transform, x, expected = TRANSFORMATIONS[name]
    function = transform(cut(pair, 2, protocol, "lightning.qubit", shots=SHOTS))
    assert_gives(lambda: function(jnp.array(x)), expected, SHOTS)


@pytest.mark.parametrize(
    ("protocol", "shots"),
    [
        # With its gates as they are written, default.qubit itself warns of single precision.
        *(pytest.param(p, None, marks=pytest.mark.built_in) for p in EXACT_PROTOCOLS),
        *((p, SHOTS) for p in ("static", "dynamic", "adaptive")),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_single_precision(protocol, shots):
    with jax.enable_x64(False):
        step = jax.jit(jax.value_and_grad(cut(pair, 2, protocol, shots=shots)))
        value, gradient = step(jnp.array(ANGLES))
        assert value.dtype == gradient.dtype == jnp.float32
        assert_gives(lambda: step(jnp.array(ANGLES)), (VALUES[0], GRADIENT), shots, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
def test_a_jitted_value_and_gradient_are_fresh_and_unbiased(protocol):
    step = jax.jit(jax.value_and_grad(cut(pair, 2, protocol, "lightning.qubit", shots=1200)))
    samples = [np.hstack(step(jnp.array(ANGLES))) for _ in range(40)]
    assert_mean_is(samples, np.hstack([uncut(pair)(ANGLES), GRADIENT]))


@pytest.mark.slow
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("rule", ["eigenbasis", "weights", "monte-carlo"])
def test_adaptive_rules_are_unbiased_on_every_graph(graph, rule):
    circuit, width = GRAPHS[graph]
    shots = 30_000 if rule == "monte-carlo" else 3000
    qnode = cut(circuit, width, wc.Adaptive(rule), "lightning.qubit", shots=shots)
    step = jax.jit(jax.value_and_grad(qnode))
    samples = [np.hstack(step(jnp.array(ANGLES))) for _ in range(16)]
    oracle = uncut(circuit)
    assert_mean_is(samples, np.hstack([oracle(ANGLES), jacobian(oracle, ANGLES)[0]]))


@pytest.mark.parametrize(
    ("name", "diff_method"),
    [
        ("default.qubit", "backprop"),
        ("default.qubit", "adjoint"),
        ("default.qubit", "parameter-shift"),
        ("default.qubit", "direct-hadamard"),
        ("default.mixed", "best"),
        ("lightning.qubit", "best"),
        ("lightning.qubit", "adjoint"),
        ("lightning.qubit", "parameter-shift"),
    ],
)
def test_differentiation_methods(name, diff_method):
    circuit, width = GRAPHS["line"]
    qnode = cut(circuit, width, name=name, diff_method=diff_method)
    assert_matches(qnode, uncut(circuit), ANGLES)
    assert_same(jax.jit(jax.grad(qnode))(jnp.array(ANGLES)), jacobian(uncut(circuit), ANGLES)[0])


def test_adjoint_runs_no_shifted_circuit():
    qnode = cut(pair, 2, "static", "lightning.qubit", diff_method="adjoint")
    with qml.Tracker(qnode.device) as tracker:
        assert_same(jax.jit(jax.grad(qnode))(jnp.array(ANGLES)), GRADIENT)
    assert tracker.totals["derivatives"] == tracker.totals["executions"]
    assert "batches" not in tracker.totals


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(("trained", "holders"), [(0, 3), (1, 6)])
def test_a_shift_reruns_only_the_circuits_that_hold_it(jit, trained, holders):
    qnode = cut(pair, 2, "static", shots=1000)
    gradient = jax.grad(lambda a: qnode([a, 0.2] if trained == 0 else [0.2, a]))
    with qml.Tracker(qnode.device) as tracker:
        (jax.jit(gradient) if jit else gradient)(0.3).block_until_ready()
    assert tracker.totals["executions"] == 9 + 2 * holders
    assert tracker.totals["batches"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "options"),
    [
        ("exact", {}),
        ("static", {}),
        ("static", {"diff_method": "parameter-shift", "max_diff": 2}),
        ("dynamic", {"max_diff": 2}),
    ],
)
def test_second_derivatives(protocol, options):
    hessian = jax.hessian(cut(pair, 2, protocol, **options))
    expected = qml.jacobian(qml.grad(uncut(pair)))(pnp.array(ANGLES))
    assert_same((hessian if options else jax.jit(hessian))(jnp.array(ANGLES)), expected)


def hessian_in_torch(qnode, x):
    torch = pytest.importorskip("torch")
    return torch.autograd.functional.hessian(qnode, torch.tensor(x)).numpy()


@pytest.mark.parametrize(
    "hessian",
    [
        pytest.param(lambda f, x: qml.jacobian(qml.grad(f))(pnp.array(x)), id="autograd"),
        pytest.param(hessian_in_torch, marks=pytest.mark.torch),
    ],
)
@pytest.mark.parametrize(
    ("protocol", "shots"), [("static", None), ("dynamic", None), ("static", SHOTS)]
)
def test_second_derivatives_by_shifts_in_the_other_frameworks(hessian, protocol, shots):
    qnode = cut(pair, 2, protocol, shots=shots, diff_method="parameter-shift", max_diff=2)
    assert_gives(lambda: hessian(qnode, ANGLES), hessian(uncut(pair), ANGLES), shots)


def test_device_vjp_runs_no_jacobian():
    qnode = cut(pair, 2, name="lightning.qubit", diff_method="adjoint", device_vjp=True)
    with qml.Tracker(qnode.device) as tracker:
        assert_same(qml.grad(qnode)(pnp.array(ANGLES)), GRADIENT)
    assert "vjps" in tracker.totals
    assert "derivatives" not in tracker.totals


def test_a_second_derivative_by_shifts_asks_for_max_diff():
    with pytest.raises(wc.CutError, match="max_diff=2"):
        jax.hessian(cut(pair, 2, "dynamic"))(jnp.array(ANGLES))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_autograd_with_shots_and_an_untrained_fragment(protocol):
    qnode = cut(pair, 2, protocol, "lightning.qubit", shots=SHOTS)
    gradient = qml.grad(lambda a: qnode([a, ANGLES[1]]))
    assert_gives(lambda: gradient(pnp.array(ANGLES[0])), GRADIENT[0], SHOTS)


def weighted(x):
    pair_gates(x)
    return qml.expval(qml.Hamiltonian([x[0] - 0.6, x[1], 0.5], [qml.Z(2), qml.X(1), qml.Z(0)]))


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
def test_trainable_coefficients_even_at_zero(protocol):
    found = jax.jit(jax.grad(cut(weighted, 2, protocol)))(jnp.array(ANGLES))
    assert_same(found, jacobian(uncut(weighted), ANGLES)[0])
    assert_matches(cut(weighted, 2, protocol), uncut(weighted), ANGLES)


def test_a_trainable_hermitian_even_at_zero():
    def circuit(x):
        pair_gates(x)
        matrix = x[0] * np.diag([1.0, 2, 0, -1]) + (x[1] + 0.5) * np.fliplr(np.eye(4))
        return qml.expval(qml.Hermitian(matrix, [2, 1]))

    assert_matches(cut(circuit, 2), uncut(circuit), ANGLES)


def test_shots_are_fresh_under_jit_with_no_traced_gate():
    qnode = cut(pair, 2, shots=500)
    scaled = jax.jit(lambda c: c * qnode(ANGLES))
    assert len({float(scaled(1.0)) for _ in range(5)}) > 1


@pytest.mark.parametrize(
    ("protocol", "shots"),
    [*((p, None) for p in EXACT_PROTOCOLS), *((p, SHOTS) for p in SAMPLING_PROTOCOLS)],
    ids=str,
)
@pytest.mark.torch
def test_torch(protocol, shots):
    qnode = cut(weighted, 2, protocol, shots=shots)
    expected = (uncut(weighted)(ANGLES), jacobian(uncut(weighted), ANGLES)[0])
    assert_gives(lambda: value_and_grad_in_torch(qnode, ANGLES), expected, shots)


@pytest.mark.parametrize("shots", [None, SHOTS])
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.torch
def test_torch_in_single_precision_with_an_untrained_fragment(name, shots):
    circuit, width = GRAPHS["line"]
    qnode, x = cut(circuit, width, name=name, shots=shots), ANGLES.astype(np.float32)
    expected = jacobian(uncut(circuit), ANGLES)[0]
    assert_gives(lambda: value_and_grad_in_torch(qnode, x)[1], expected, shots, atol=1e-5)


@pytest.mark.torch
def test_torch_layer():
    torch = pytest.importorskip("torch")

    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, wires=range(3))
        pair_gates(weights)
        return [qml.expval(qml.Z(0)), qml.expval(qml.Z(2))]

    outputs = []
    for qnode in (cut(circuit, 2), uncut(circuit)):
        torch.manual_seed(0)
        layer = qml.qnn.TorchLayer(qnode, {"weights": 2})
        output = layer(torch.rand(4, 3))
        output.sum().backward()
        outputs.append((output.detach(), layer.weights.grad))
    assert_same(*outputs, atol=1e-5)


def test_training_reaches_the_minimum():
    qnode, x = cut(pair, 2), jnp.array(ANGLES)
    gradient = jax.jit(jax.grad(qnode))
    for _ in range(200):
        x = x - 0.4 * gradient(x)
    assert uncut(pair)(x) == pytest.approx(-np.cos(0.4) * np.cos(0.3), abs=1e-6)


@pytest.mark.parametrize("gate", sorted(ROTATIONS, key=str), ids=lambda gate: gate.__name__)
def test_each_rotation_that_jax_gets_as_a_matrix(gate):
    def circuit(x):
        pair_gates(x)
        gate(*[x[0], 1, x[1]][: gate.num_params], wires=[2, 1][: gate.num_wires])
        return qml.expval(qml.Y(2) + qml.X(1) @ qml.X(2) + qml.Z(1))

    found = jax.jit(jax.value_and_grad(cut(circuit, 2)))(jnp.array(ANGLES))
    assert_same(found, (uncut(circuit)(ANGLES), jacobian(uncut(circuit), ANGLES)[0]))


def test_broadcast_shifts_are_run_one_by_one():
    options = {"diff_method": "parameter-shift", "gradient_kwargs": {"broadcast": True}}
    gradient = jax.jit(jax.grad(cut(pair, 2, shots=SHOTS, **options)))
    assert_gives(lambda: gradient(ANGLES), GRADIENT, SHOTS)


@pytest.mark.parametrize("protocol", ["static", "adaptive"])
def test_no_finite_differences_of_shots(protocol):
    def circuit(x):
        qml.X(0)
        qml.AmplitudeDamping(x[0], 0)
        return pair(ANGLES)

    qnode = cut(circuit, 2, protocol, "default.mixed", shots=100)
    with (
        qml.Tracker(qnode.device) as tracker,
        pytest.raises(wc.CutError, match="no parameter-shift"),
    ):
        jax.grad(qnode)(ANGLES)
    assert not tracker.totals


@pytest.mark.parametrize(
    "differentiate",
    [jacobian, pytest.param(value_and_grad_in_torch, marks=pytest.mark.torch)],
)
def test_without_a_diff_method_a_gradient_is_refused_not_zero(differentiate):
    qnode = cut(pair, 2, name="lightning.qubit", diff_method=None)
    assert_same(qnode(pnp.array(ANGLES)), VALUES[0])
    with pytest.raises(wc.CutError, match="diff_method=None"):
        differentiate(qnode, ANGLES)
