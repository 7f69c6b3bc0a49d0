import copy
import pickle

import numpy as np
import pennylane as qml
import pytest

from pl_wirecut import CutError, designs
from pl_wirecut._core.designs import superoperators
from pl_wirecut.designs import Design

THIRDS = [1 / 3] * 3


def pauli_bases(*extra):
    return [[*extra], [qml.H(0), *extra], [qml.H(0), qml.S(0), *extra]]


def test_tensors_act_as_their_superoperators():
    rng = np.random.default_rng(0)
    rho = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    unitary = np.linalg.qr(rho)[0]
    measured = unitary @ np.diag(np.diag(unitary.conj().T @ rho @ unitary)) @ unitary.conj().T
    for tensor, expected in [
        (superoperators.identity(4), rho),
        (superoperators.depolarising(4), np.trace(rho) * np.eye(4) / 4),
        (superoperators.measure_and_prepare(unitary), measured),
    ]:
        np.testing.assert_allclose(np.tensordot(tensor, rho), expected, atol=1e-12)


def test_residual_measures_the_error_in_the_weights():
    design = Design([1 / 3 + 1e-10, 1 / 3 - 1e-10, 1 / 3], pauli_bases())
    assert design.residual() == pytest.approx(3e-10 * np.sqrt(2), rel=1e-4)


def test_unitaries_agree_with_pennylane():
    design = designs.mub(3, [(2, 0), (0, 1)])
    for circuit, unitary in zip(design.circuits, design.unitaries(), strict=True):
        tape = qml.tape.QuantumScript([qml.Identity(0), *circuit])
        np.testing.assert_allclose(unitary, qml.matrix(tape, wire_order=range(3)), atol=1e-12)


@pytest.mark.parametrize(
    "extra",
    [
        qml.T(0),
        qml.adjoint(qml.S(0)),
        qml.Rot(0.1, 0.2, 0.3, 0),
        qml.RZ(np.pi / 2, 0),
        qml.pow(qml.SX(0), 0.5),
        qml.QubitUnitary(qml.matrix(qml.RX(0.4, 0)), 0),
    ],
    ids=lambda gate: gate.name,
)
def test_any_gate_survives_construction_and_storage(extra, tmp_path):
    design = Design(THIRDS, pauli_bases(extra))
    np.testing.assert_allclose(design.unitaries()[0], qml.matrix(extra), atol=1e-12)
    assert Design(design.weights, design.circuits) == design
    design.save(tmp_path / "design.json")
    assert Design.load(tmp_path / "design.json") == design


def test_negative_weights_raise_gamma():
    design = Design([0.5, 1 / 3, 1 / 3, -1 / 6], [*pauli_bases(), [qml.X(0)]])
    assert design.gamma == pytest.approx(3 * np.abs(design.weights).sum())
    assert design.gamma == pytest.approx(4)


def test_circuits_of_weight_zero_are_dropped():
    assert Design([*THIRDS, 0], [*pauli_bases(), [qml.T(0)]]) == Design(THIRDS, pauli_bases())


def test_a_design_is_a_value():
    design = Design(THIRDS, pauli_bases())
    assert len({design, pickle.loads(pickle.dumps(design)), copy.deepcopy(design)}) == 1
    assert design != Design(THIRDS, pauli_bases()[::-1])
    assert repr(design) == "<Design: 1 wire, 3 circuits, 0 two-qubit gates, gamma 3>"


def test_a_design_cannot_be_changed():
    design = Design(THIRDS, pauli_bases())
    with pytest.raises(AttributeError, match="immutable"):
        design.weights = np.zeros(3)
    for array in (design.weights, design.unitaries()):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_nothing_is_queued():
    with qml.queuing.AnnotatedQueue() as queue:
        design = Design(THIRDS, pauli_bases(qml.adjoint(qml.T(0)), qml.pow(qml.RX(0.7, 0), 2)))
        assert len(design.circuits) == len(design.unitaries()) == 3
        designs.search(2, one_qubit_gates=[qml.H, qml.S(0)], two_qubit_gates=[qml.CZ([0, 1])])
    assert not queue.queue


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0.5, 0.25, 0.25], pauli_bases()), "do not satisfy"),
        ((THIRDS, [[], [qml.H(0)], [qml.H(0), qml.T(0)]]), "do not satisfy"),
        ((THIRDS, [[], [qml.H(0)], [qml.H(0), qml.RZ(np.pi / 2 + 1e-7, 0)]]), "do not satisfy"),
        ((THIRDS, [[], [qml.H(0)], [qml.S(0), qml.H(0)]]), "do not satisfy"),
        ((THIRDS, pauli_bases(), 2), "do not satisfy"),
        (([1, 1, 1], pauli_bases()), "sum to 3"),
        (([np.nan, 0.5, 0.5], pauli_bases()), "sum to nan"),
        (([], []), "sum to 0"),
        (([0.5, 0.5], pauli_bases()), "one weight for each"),
        (([1j, 0, 1], pauli_bases()), "real numbers"),
        ((THIRDS, [qml.H(0)] * 3), "one list of gates"),
        ((THIRDS, pauli_bases("h 0")), "not a gate"),
        ((THIRDS, pauli_bases(qml.H("a"))), "relabel"),
        ((THIRDS, pauli_bases(qml.Toffoli([0, 1, 2]))), "Decompose"),
        ((THIRDS, pauli_bases(qml.RX(np.array([0.1, 0.2]), 0))), "no fixed matrix"),
        ((THIRDS, pauli_bases(qml.BitFlip(0.1, 0))), "no fixed matrix"),
        ((THIRDS, pauli_bases(2 * qml.X(0))), "not unitary"),
        ((THIRDS, pauli_bases(qml.H(1)), 1), "acts on wire 1"),
        ((THIRDS, pauli_bases(qml.T(5))), "at most 5 wires"),
        ((THIRDS, pauli_bases(), 40), "at most 10 wires"),
    ],
)
def test_refusals_name_their_cause(arguments, cause):
    with pytest.raises(CutError, match=cause):
        Design(*arguments)


def test_unitaries_that_would_fill_memory_are_refused():
    with pytest.raises(CutError, match="GiB"):
        designs.mub(9).unitaries()
