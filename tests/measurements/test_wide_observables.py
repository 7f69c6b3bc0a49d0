"""Matrices and states on more than six wires, which are diagonal or products."""

from functools import reduce

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.oracle import assert_estimates, assert_matches, assert_same, cut, uncut

N, X = 8, np.array([0.4, 0.9])
WIRES = [3, 0, 1, 2, 7, 6, 5, 4]
rng = np.random.default_rng(0)


def random_state(wires):
    state = rng.normal(size=2**wires) + 1j * rng.normal(size=2**wires)
    return state / np.linalg.norm(state)


def random_matrix(wires):
    matrix = rng.normal(size=(2**wires,) * 2) + 1j * rng.normal(size=(2**wires,) * 2)
    return (matrix + matrix.conj().T) / 3


def diagonal(entries, others=0.0):
    return np.diag([entries.get(i, others) for i in range(2**N)])


PRODUCT = reduce(np.kron, [random_state(1) for _ in range(N)])
PAULI = qml.matrix(qml.pauli.string_to_pauli_word("XYZIYXZY"), wire_order=range(N))
CHAIN = qml.matrix(qml.sum(*(qml.Z(i) @ qml.Z(i + 1) for i in range(N - 1))), wire_order=range(N))
OBSERVABLES = {
    "one entry": qml.Hermitian(diagonal({0: 1.0}), WIRES),
    "few entries": qml.Hermitian(diagonal({1: 2.0, 6: -1.0, 130: 0.5}), WIRES),
    "few entries off a constant": qml.Hermitian(diagonal({0: -1.0, 3: 0.0}, 1.0), WIRES),
    "few Z words": qml.Hermitian(CHAIN, WIRES),
    "zero": qml.Hermitian(diagonal({}), WIRES),
    "a Pauli word": qml.Hermitian(-2 * PAULI, WIRES),
    "a product of blocks": qml.Hermitian(
        reduce(np.kron, [random_matrix(2), random_matrix(1), diagonal({0: 1})[:32, :32]]), WIRES
    ),
    "a projector on a product": qml.Hermitian(np.outer(PRODUCT, PRODUCT.conj()), WIRES),
    "a product state": qml.Projector(PRODUCT, WIRES),
    "an infidelity": qml.I(0) - 0.5 * qml.Projector(PRODUCT, WIRES),
    "a block in the middle": qml.Hermitian(
        qml.matrix(
            qml.Hermitian(random_matrix(2), [1, 2])
            @ qml.Hermitian(np.diag(rng.normal(size=32)), [0, 3, 4, 5, 6]),
            range(7),
        ),
        range(7),
    ),
    "a basis state": qml.Projector(1j * np.eye(2**N)[2], WIRES),
    "a state in blocks": qml.Projector(np.kron(random_state(2), np.eye(64)[0]), WIRES),
}


def measuring(measurements):
    def circuit(x):
        for wire in range(N):
            qml.Rot(x[0], x[1] * (wire + 1) / 5, 0.3, wire)
        for wire in range(N - 1):
            qml.CRY(0.8, [wire, wire + 1])
        return measurements()

    return circuit


def auto(circuit, **options):
    return cut(circuit, 4, cutting={"auto_cutter": True}, **options)


@pytest.mark.parametrize("name", OBSERVABLES)
def test_values_and_gradients(name):
    circuit = measuring(lambda: qml.expval(OBSERVABLES[name]))
    assert_matches(auto(circuit), uncut(circuit), X)


def test_a_product_state_is_one_term():
    circuit = measuring(lambda: qml.var(OBSERVABLES["a product state"]))
    assert wc.plan(auto(circuit))(X).num_terms == 2
    assert (
        wc.plan(auto(measuring(lambda: qml.expval(OBSERVABLES["an infidelity"]))))(X).num_terms == 1
    )
    assert_same(jax.jit(auto(circuit))(X), uncut(circuit)(X))


def test_small_entries_count_in_single_precision():
    matrix = np.diag([0.0] + [1.0] * 63 + [0] * 63 + [2e6]).astype(np.float32)
    circuit = measuring(lambda: qml.expval(qml.Hermitian(matrix, range(7))))
    assert_same(auto(circuit)(X), uncut(circuit)(X), atol=1e-7)


def test_other_measurements_on_its_wires_are_not_disturbed():
    wide = OBSERVABLES["a product state"]
    circuit = measuring(lambda: (qml.expval(wide), qml.expval(qml.Y(1)), qml.probs([2, 7])))
    assert_same(auto(circuit)(X), uncut(circuit)(X))


def test_in_a_sum_with_shots():
    circuit = measuring(lambda: qml.expval(2 * OBSERVABLES["few entries"] + qml.Z(0)))
    assert_estimates(auto(circuit, shots=20_000), uncut(circuit), X)


@pytest.mark.parametrize(
    "observable",
    [qml.Hermitian(random_matrix(7), range(7)), qml.Projector(random_state(7), range(7))],
)
def test_any_other_is_refused(observable):
    with pytest.raises(wc.CutError, match=rf"{observable.name}.*7 wires.*tensor product"):
        auto(measuring(lambda: qml.expval(observable)))(X)


def test_a_trained_matrix_is_refused_and_loses_no_gradient():
    def value(scale):
        matrix = scale * diagonal({0: 1.0})
        return auto(measuring(lambda: qml.expval(qml.Hermitian(matrix, WIRES))))(X)

    with pytest.raises(wc.CutError, match="must be constant"):
        jax.grad(value)(1.0)
