"""A broadcast batch is cut once, and gives what its items would."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.oracle import assert_gives, assert_matches, assert_same, assert_within, cut, uncut

INPUTS = np.random.default_rng(0).normal(size=(3, 5))


def network(x):
    qml.AngleEmbedding(x[..., :2], [0, 1], rotation="Y")
    qml.CNOT([0, 1])
    qml.WireCut(1)
    qml.Rot(x[..., 2], 0.3, x[..., 3], 2)
    qml.CRY(0.8, [1, 2])
    qml.RY(0.7, 3)
    wc.GateCut(qml.CRX(0.9, [2, 3]))
    qml.RX(x[..., 4], 5)  # outside every light cone
    hermitian = qml.Hermitian(np.array([[1, 2], [2, 0]]), 3)
    return (
        qml.expval(qml.Z(0) + 0.5 * qml.Y(3) @ qml.Z(4) + 2),
        qml.probs([3, 1]),
        qml.var(qml.X(2) + qml.Z(3)),
        qml.probs(op=hermitian),
    )


@pytest.mark.parametrize(("protocol", "size"), [("exact", 1), ("exact", 3), ("static", 2)])
def test_values_and_gradients(protocol, size):
    assert_matches(cut(network, 3, protocol), uncut(network), INPUTS[:size])


def few(x):
    """Only the first fragment is broadcast."""
    qml.RY(x[..., 0], 0)
    qml.CRY(1.9, [0, 1])
    qml.WireCut(1)
    qml.CNOT([1, 2])
    wc.GateCut(qml.CZ([2, 3]))
    return qml.expval(qml.Z(2) + qml.Z(3))


@pytest.mark.parametrize(
    "protocol", ["static", "dynamic", wc.Dynamic(2, "monte-carlo"), "adaptive"], ids=str
)
@pytest.mark.parametrize(
    "options", [{}, {"mcm_method": "tree-traversal"}], ids=["built-in", "device"]
)
def test_each_item_has_its_own_shots(protocol, options):
    qnode, x = cut(few, 2, protocol, shots=20_000, **options), np.full((3, 1), 1.0)
    with qml.Tracker(qnode.device) as tracker:
        values = qnode(x)
    assert tracker.totals["shots"] == 3 * 20_000
    assert len(set(values)) == 3
    stderr = wc.estimate(cut(few, 2, protocol, shots=20_000))(x).stderr
    assert_within(values, stderr, uncut(few)(x))


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["static", "adaptive"])
@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
@pytest.mark.parametrize(
    "grad",
    [lambda f: jax.jit(jax.grad(f)), lambda f: qml.grad(f, argnums=0)],
    ids=["jax", "autograd"],
)
def test_gradients_with_shots(protocol, name, grad):
    qnode, x = cut(few, 3, protocol, name, shots=4000), np.array([[1.0], [-2.0]])
    found, expected = (grad(lambda y, f=f: f(y).sum()) for f in (qnode, uncut(few)))
    assert_gives(lambda: found(x), expected(x), shots=4000)


@pytest.mark.parametrize(
    ("protocol", "name"),
    [("static", "lightning.qubit"), ("dynamic", "lightning.qubit"), ("static", "default.mixed")],
)
def test_other_simulators(protocol, name):
    assert_matches(cut(few, 3, protocol, name), uncut(few), INPUTS[:, :1])


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_a_program_with_shots_does_not_grow(protocol):
    step = jax.grad(lambda x: cut(few, 2, protocol, shots=5000)(x).sum())
    assert len({len(jax.make_jaxpr(step)(np.ones((size, 1))).eqns) for size in (3, 40)}) == 1


def test_each_fragment_runs_once_and_the_program_does_not_grow():
    qnode = cut(network, 2)
    with qml.Tracker(qnode.device) as tracker:
        qnode(INPUTS)
    assert tracker.totals["simulations"] == 3
    lengths = {len(jax.make_jaxpr(qnode)(np.ones((size, 5))).eqns) for size in (3, 40)}
    assert len(lengths) == 1


def test_a_batch_in_a_cut_gate_or_outside_every_cone():
    def circuit(t, ignored):
        qml.H(0)
        qml.RY(0.4, 1)
        wc.GateCut(qml.IsingZZ(t, [0, 1]))
        qml.RX(ignored, 2)
        return qml.expval(qml.X(0))

    for arguments in [(INPUTS[0], 0.3), (0.3, INPUTS[0])]:
        assert_same(cut(circuit, 1)(*arguments), uncut(circuit)(*arguments))


def test_a_batch_with_nothing_to_estimate():
    def circuit(x):
        qml.RX(x, 0)
        return qml.expval(2 * qml.Identity(0))

    assert_same(cut(circuit, 1)(INPUTS[0]), np.full(5, 2.0))


def test_autograd_on_a_wide_fragment():
    def circuit(x):
        for _ in range(2):
            qml.RY(x, 0)
        for wire in range(11):
            qml.CNOT([wire, wire + 1])
        qml.WireCut(11)
        qml.CNOT([11, 12])
        return qml.expval(qml.Z(12))

    x = qml.numpy.array(INPUTS[0, :2])
    assert_same(qml.grad(lambda y: cut(circuit, 12)(y).sum())(x), -2 * np.sin(2 * x))
