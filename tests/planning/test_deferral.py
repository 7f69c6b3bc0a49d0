"""A measurement that nothing disturbs is deferred onto its own wire."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.ops import MidMeasure

import pl_wirecut as wc
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.planning.deferral import deferred
from tests.oracle import assert_matches, cut, uncut

X = np.array([1.1, 0.7, 0.4, 0.9])


def random_circuit(rng):
    outcomes = []
    for wire in range(4):
        qml.Rot(*rng.normal(size=3), wire)
    for _ in range(8):
        a, b = rng.permutation(4)[:2].tolist()
        kind, angle = rng.integers(7), rng.normal()
        if kind < 2 and len(outcomes) < 3:
            outcomes.append(qml.measure(a, reset=bool(rng.random() < 0.3)))
        elif kind < 4 and outcomes:
            first, second = (outcomes[i] for i in rng.integers(len(outcomes), size=2))
            condition = [first, ~first, first + second == 1][rng.integers(3)]
            qml.cond(condition, [qml.RY, qml.RZ][kind % 2])(angle, b)
        else:
            [qml.CRX, qml.IsingZZ, qml.CRY][kind % 3](angle, [a, b])


def test_random_circuits_keep_their_values():
    dropped = controlled = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        operations = list(normalise(qml.tape.make_qscript(random_circuit)(rng).operations))
        observable = tuple((wire, "XYZZZ"[rng.integers(5)]) for wire in range(rng.integers(1, 4)))
        shorter = deferred(operations, [observable])
        if shorter is operations:
            continue
        dropped += 1
        controlled += any(op not in operations for op in shorter)
        observed = [qml.expval(qml.pauli.PauliWord(dict(observable)).operation())]
        tapes = [qml.tape.QuantumScript(ops, observed) for ops in (operations, shorter)]
        expected, found = qml.execute(tapes, qml.device("default.qubit"), cache=False)
        assert found == pytest.approx(expected, abs=1e-10), seed
    assert dropped > 40
    assert controlled > 15


def pooling(x):
    for a, b in [(0, 1), (1, 2)]:
        qml.RY(x[0], a)
        qml.IsingXX(x[1], [a, b])
        qml.cond(qml.measure(a, reset=a == 0), qml.RY, qml.RX)(x[2 + a], b)
        qml.WireCut(b)
    return qml.expval(qml.Z(2)), qml.probs([1, 2])


def measurements_run(node):
    tapes, _ = qml.workflow.construct_batch(node, level="user")(X)
    return sum(isinstance(op, MidMeasure) for tape in tapes for op in tape.operations)


@pytest.mark.parametrize(
    ("name", "diff_method"),
    [("default.qubit", "backprop"), ("default.mixed", "best"), ("lightning.qubit", "adjoint")],
)
def test_pooling_needs_no_wire_and_no_measurement(name, diff_method):
    node = cut(pooling, 2, name=name, diff_method=diff_method)
    assert measurements_run(node) == 0
    assert_matches(node, uncut(pooling), X)


def test_pooling_is_exact():
    assert wc.plan(cut(pooling, 2))(X).protocol == "exact"


def test_an_explicit_method_keeps_the_measurements():
    node = cut(pooling, 2, mcm_method="tree-traversal")
    assert measurements_run(node) > 0
    assert_matches(node, uncut(pooling), X)


@pytest.mark.parametrize("shots", [None, 1000])
def test_final_measurements_are_dropped(shots):
    def imported(x):
        for wire in range(2):
            qml.RY(x[wire], wire)
            qml.CNOT([wire, wire + 1])
            qml.WireCut(wire + 1)
        for wire in range(3):
            qml.measure(wire)
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(2))

    node = cut(imported, 2, "static", shots=shots)
    assert measurements_run(node) == 0


def test_a_control_does_not_widen_a_fragment():
    def circuit(x):
        qml.RY(x[0], 0)
        outcome = qml.measure(0)
        qml.cond(outcome, qml.RX)(x[1], "unobserved")
        qml.cond(outcome, qml.RY)(x[2], 1)
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.expval(qml.Z(2))

    assert_matches(cut(circuit, 2), uncut(circuit), X)
