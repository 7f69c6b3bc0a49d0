"""Tapes become Qiskit circuits that do the same."""

import itertools

import numpy as np
import pennylane as qml
import pytest
from pennylane.ops import MeasurementValue
from qiskit.quantum_info import Operator, Statevector
from scipy.stats import unitary_group

from pl_wirecut._core.devices.qiskit.gates import GATES
from pl_wirecut._core.devices.qiskit.structure import circuit_of, experiments_of
from pl_wirecut._core.errors import CutError
from tests.devices.qiskit.support import assert_within_error, exact, sampled, tape_of

WIRES = qml.wires.Wires(["c", 0, "a"])
RNG = np.random.default_rng(0)


def translated(*operations):
    """The structure, and the bound circuit in PennyLane's order of wires."""
    tape = qml.tape.QuantumScript(operations, [qml.probs()], shots=1)
    [(structure, angles, *_)] = experiments_of([tape], WIRES)
    circuit = circuit_of(structure, len(WIRES)).assign_parameters(angles)
    return structure, circuit.remove_final_measurements(inplace=False).reverse_bits()


def mapped_gates():
    for name in sorted(GATES.keys() - {"Barrier", "Identity"}):
        if name.startswith("Adjoint"):
            if name != "Adjoint(GlobalPhase)":
                yield qml.adjoint(getattr(qml, name[8:-1])(0))
        else:
            gate = getattr(qml, name)
            yield gate(*RNG.normal(size=gate.num_params), wires=["a", "c", 0][: gate.num_wires])


@pytest.mark.parametrize(
    "op",
    [
        *mapped_gates(),
        qml.Identity(["a", 0]),
        qml.Rot(0.1, 0.2, 0.3, "a"),
        qml.QFT([0, "a", "c"]),
        qml.ctrl(qml.GlobalPhase(0.4), "a"),
        qml.ctrl(qml.RY(0.4, 0), "a", control_values=0),
        qml.QubitUnitary(unitary_group.rvs(4, random_state=1), ["a", "c"]),
        qml.QubitUnitary(unitary_group.rvs(8, random_state=2), ["a", "c", 0]),
    ],
    ids=lambda op: op.name,
)
def test_a_gate_keeps_its_matrix(op):
    _, circuit = translated(op)
    assert Operator(circuit).equiv(qml.matrix(op, wire_order=WIRES))


@pytest.mark.parametrize("wires", [[0], ["a", "c"], [0, "a", "c"]])
def test_all_states_are_prepared_by_one_structure(wires):
    size = 2 ** len(wires)
    states = [*np.eye(size), -np.ones(size) / size**0.5, *unitary_group.rvs(size, random_state=3)]
    structures = set()
    for state in states:
        op = qml.StatePrep(state, wires)
        structure, circuit = translated(op)
        structures.add(structure)
        assert Statevector(circuit).equiv(op.state_vector(wire_order=WIRES).ravel())
    assert len(structures) == 1


def test_basis_states_share_a_structure():
    (first, circuit), (second, _) = (
        translated(qml.BasisState(np.array(bits), WIRES)) for bits in ([1, 1, 0], [0, 0, 1])
    )
    assert first == second
    assert Statevector(circuit).equiv(np.eye(8)[0b110])


@pytest.mark.parametrize(
    ("num_bits", "tables"),
    [
        (1, list(itertools.product((0, 1), repeat=2))),
        (2, list(itertools.product((0, 1), repeat=4))),
        (4, [*RNG.integers(2, size=(3, 16)), np.eye(16)[0], 1 - np.eye(16)[5]]),
    ],
)
def test_a_condition_is_any_boolean_function(num_bits, tables):
    def circuit(table):
        for wire in range(num_bits):
            qml.H(wire)
        bits = [qml.measure(wire).measurements[0] for wire in range(num_bits)]
        lookup = np.reshape(table, (2,) * num_bits)
        qml.cond(MeasurementValue(bits, lambda *outcome: lookup[outcome]), qml.RX)(np.pi, num_bits)
        qml.RZ(0.3, num_bits)
        return qml.sample()

    device = qml.device("wirecut.qiskit", wires=num_bits + 1, seed=0)
    results = qml.execute(
        [tape_of(circuit, table, shots=40 * num_bits) for table in tables], device
    )
    for table, samples in zip(tables, results, strict=True):
        rows = samples[:, :-1] @ 2 ** np.arange(num_bits)[::-1]
        assert set(rows) == set(range(2**num_bits))
        np.testing.assert_array_equal(samples[:, -1], np.asarray(table)[rows])


def test_arithmetic_in_a_condition_and_an_else_branch():
    def circuit():
        for wire in range(3):
            qml.H(wire)
        total = sum(qml.measure(wire) for wire in range(3))
        qml.cond(total == 2, lambda: qml.X(3), lambda: qml.X(4))()
        return qml.sample()

    device = qml.device("wirecut.qiskit", wires=5, seed=0)
    with qml.Tracker(device) as tracker:
        for _ in range(4):
            samples = sampled(circuit, device, 100)()
    np.testing.assert_array_equal(samples[:, 3], samples[:, :3].sum(axis=1) == 2)
    np.testing.assert_array_equal(samples[:, 4], 1 - samples[:, 3])
    assert tracker.totals["transpilations"] == 1


def nested():
    m = qml.measure(0)
    qml.ops.Conditional(m, qml.ops.Conditional(m, qml.X(1)))


def measured_inside():
    qml.ops.Conditional(qml.measure(0), qml.ops.MidMeasure(1, reset=True))


def too_many_bits():
    qml.cond(sum(qml.measure(0) for _ in range(33)) == 0, qml.X)(1)


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        (nested, "only gates inside a condition"),
        (measured_inside, "only gates inside a condition"),
        (too_many_bits, "depends on 33 measurements"),
        (lambda: qml.measure(0, postselect=1), "cannot postselect"),
        (lambda: qml.RX(np.nan, 0), "NaN or infinite"),
        (lambda: qml.BitFlip(0.1, 0), "BitFlip.* not supported"),
        (lambda: qml.X("elsewhere"), "uses wires .'elsewhere'."),
    ],
)
def test_what_cannot_run_is_refused_before_any_job(gates, message, jobs):
    def circuit():
        gates()
        return qml.probs(0)

    sound = qml.tape.QuantumScript([], [qml.probs(0)], shots=10)
    with pytest.raises(CutError, match=message):
        qml.execute([sound, tape_of(circuit)], qml.device("wirecut.qiskit", wires=2))
    assert not jobs


def test_a_circuit_on_which_the_transpiler_panics():
    def circuit(x):
        qml.H(0)
        qml.S(0)
        qml.CH([0, 1])
        qml.RY(x, 0)
        qml.CNOT([1, 0])
        qml.H(1)
        qml.CNOT([1, 0])
        qml.RY(2 * x, 0)
        return qml.probs([0, 1])

    found = sampled(circuit, qml.device("wirecut.qiskit", wires=2, seed=1), 10_000)(0.6)
    assert_within_error(found, exact(circuit, 0.6), 0.5 / 100)


@pytest.mark.parametrize(
    "gate",
    [
        lambda: qml.DoubleExcitationMinus(1.1, [2, 0, 3, 1]),
        lambda: qml.exp(qml.X(0) @ qml.Y(1) + 0.4 * qml.Z(0), 0.6j),
        lambda: qml.BlockEncode([[0.3, 0.2], [-0.1, 0.5]], [1, 0]),
    ],
)
def test_a_gate_that_has_only_a_matrix(gate):
    def circuit():
        for wire in range(4):
            qml.RY(0.6 + 0.5 * wire, wire)
        gate()
        qml.Hadamard(0)
        return qml.probs(range(4))

    found = sampled(circuit, qml.device("wirecut.qiskit", wires=4, seed=1), 40_000)()
    assert_within_error(found, exact(circuit), 0.5 / 200)
