"""Cut gates on Qiskit backends, against the uncut circuit."""

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.workloads import graph_state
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


def closed_ring(device):
    qnode = sampled(graph_state(nx.cycle_graph(9), marked=[(0, 8)]), device, 40_000)
    return wc.cut_circuit(qnode, seed=0)


def check_ring(qnode):
    values, errors = np.array([(e.value, e.stderr) for e in wc.estimate(qnode)()]).T
    assert errors.max() < 0.05
    assert_within_error(values, np.ones(9), errors)


@pytest.mark.filterwarnings("error:.*separates nothing")
@pytest.mark.parametrize("options", [{}, {"pack": True}, {"readout_mitigation": True}], ids=str)
def test_a_ring_whose_closing_gate_is_cut_needs_no_swap(options):
    chip = CliffordChip(is_noisy=False)
    if "readout_mitigation" in options:
        chip.misreading = dict.fromkeys(range(chip.num_qubits), 0.04)
    check_ring(closed_ring(qml.device("wirecut.qiskit", 9, backend=chip, seed=0, **options)))
    for batch, _ in chip.jobs:
        for own in batch:
            pairs = [frozenset(step.qubits) for step in own.data if step.name == "cz"]
            assert len(pairs) == len(set(pairs))
            assert len(pairs) % 8 == 0


@pytest.mark.filterwarnings("error:.*separates nothing")
def test_a_ring_in_a_pool():
    chips = [CliffordChip(is_noisy=False, seed=seed) for seed in range(2)]
    qnode = closed_ring(wc.DevicePool([qml.device("wirecut.qiskit", 9, backend=c) for c in chips]))
    assert wc.plan(qnode)().gamma == 3
    check_ring(qnode)


@pytest.mark.filterwarnings("error:.*separates nothing")
def test_a_ring_with_a_reset_of_its_own_is_cut_on_a_chip_without_conditions():
    def circuit():
        qml.Hadamard(0)
        qml.measure(0, reset=True)
        return graph_state(nx.cycle_graph(9), marked=[(0, 8)])()

    device = qml.device("wirecut.qiskit", 9, backend=CliffordChip(is_noisy=False), seed=0)
    check_ring(wc.cut_circuit(sampled(circuit, device, 40_000), seed=0))
