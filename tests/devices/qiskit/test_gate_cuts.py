"""Cut gates on Qiskit backends, against the uncut circuit."""

import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.devices.qiskit.providers import Provider
from tests.devices.qiskit.support import assert_within_error, circuits_of, exact, sampled

X = qml.numpy.array([0.5, 0.9])
SHOTS = 6000


def circuit(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.H(1)
    qml.RY(0.4, 2)
    qml.IsingZZ(x[1], [1, 2])
    qml.CNOT([2, 3])
    return qml.expval(qml.Y(1) + qml.Z(0) @ qml.X(1) @ qml.Z(3))


def check(device, protocol):
    """The value and the gradient, one of whose angles is the cut gate's own."""
    qnode = sampled(circuit, device, SHOTS)
    qnode = wc.cut_circuit(qnode, partition=[[0, 1], [2, 3]], protocol=protocol, seed=0)
    found = wc.estimate(qnode)(X)
    assert 10 * found.stderr < abs(exact(circuit, X))
    assert_within_error(found.value, exact(circuit, X), found.stderr)
    # The derivative's kernel leans on other settings than the value's, so allow twice the error.
    expected = qml.grad(lambda x: exact(circuit, x))(X)
    assert_within_error(qml.grad(qnode)(X), expected, 2 * found.stderr)


def widest(jobs):
    return max(len({q for step in c.data for q in step.qubits}) for c in circuits_of(jobs))


def measures_midway(circuit):
    names = [step.name for step in circuit.data if step.name != "barrier"]
    seen = [step.qubits for step in circuit.data if step.name == "measure"]
    return "reset" in names or len(seen) > len(set(seen))


@pytest.mark.parametrize("protocol", ["static", "adaptive", "dynamic"])
def test_on_aer(protocol, jobs):
    check(qml.device("wirecut.qiskit", wires=2, seed=1), protocol)
    assert widest(jobs) == 2
    assert any(map(measures_midway, circuits_of(jobs)))


def test_a_backend_without_mid_circuit_measurement_lends_a_spare_wire(tmp_path, jobs):
    check(qml.device("wirecut.qiskit", wires=3, backend=Provider(tmp_path)), "auto")
    assert widest(jobs) == 3
    assert not any(map(measures_midway, circuits_of(jobs)))


@pytest.mark.parametrize("protocol", ["auto", "static"])
def test_in_a_pool(protocol, tmp_path):
    members = [qml.device("wirecut.qiskit", wires=2, seed=seed) for seed in range(2)]
    if protocol == "static":
        members[1] = qml.device("wirecut.qiskit", wires=2, backend=Provider(tmp_path))
    check(wc.DevicePool(members), protocol)
    assert all(member.job_ids for member in members)
