"""A broadcast batch is cut once, and gives what its items would."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.oracle import assert_matches, assert_same, cut, uncut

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


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("protocol", ["exact", "static"])
def test_values_and_gradients(protocol, size):
    assert_matches(cut(network, 3, protocol), uncut(network), INPUTS[:size])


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
