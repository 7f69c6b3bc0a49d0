"""Folded rzz gates, against the matrix of the circuit as it was."""

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit_ibm_runtime import fake_provider

from pl_wirecut._core.devices.qiskit import native
from tests.devices.qiskit.ibm_service import rzz_angles
from tests.devices.qiskit.support import assert_within_error, exact, sampled

ANGLES = np.array([*np.arange(-4, 5) * np.pi / 2, -9.0, -2.0, -1e-12, 0.3, 2.0, 4.0, 5.5])


@pytest.mark.parametrize("gates", [["rz", "rx"], ["rz", "sx"]])
def test_folding_keeps_the_unitary(gates):
    a, b = ParameterVector("angle", 2)
    for angle in ANGLES:
        circuit = QuantumCircuit(2)
        for given in (a, b - a / 2, angle):
            circuit.rzz(given, 0, 1)
            circuit.sx(1) if "sx" in gates else circuit.rx(1.0, 1)
        folding = native.Folding(Target.from_configuration([*gates, "rzz"], num_qubits=2))
        folded = folding.rewrite(circuit)
        row = np.array([[angle, 0.8]])
        values = np.ravel([native.fold(native.evaluate(e, row)) for e in folding.expressions])
        bound = folded.assign_parameters(dict(zip(folding.parameters, values, strict=True)))
        assert set(bound.count_ops()) == {*gates, "rzz"}
        assert all(0 <= rest <= np.pi / 2 for rest in rzz_angles(bound))
        assert Operator(bound).equiv(circuit.assign_parameters(row[0]))


def test_gates_that_become_rzz_are_folded_inside_conditions_too(jobs):
    def circuit(x):
        qml.H(0)
        qml.RY(0.7, 1)
        qml.IsingXX(x, [0, 1])
        qml.CRZ(-x, [1, 0])
        qml.H(2)
        qml.cond(qml.measure(2), qml.IsingZZ)(x, [0, 1])
        return qml.expval(qml.Y(0))

    gates, line = ["rz", "rx", "rzz"], [[0, 1], [1, 2]]
    backend = GenericBackendV2(3, gates, coupling_map=line, control_flow=True, noise_info=False)
    device = qml.device("wirecut.qiskit", wires=3, backend=backend, seed=1)
    xs = np.array([-2.0, 2.6])
    expected = [exact(circuit, x) for x in xs]
    assert_within_error(sampled(circuit, device, 2000)(xs), expected, 2000**-0.5)
    [pub] = jobs[0].pubs
    angles = [a for bound in pub.parameter_values.bind_all(pub.circuit) for a in rzz_angles(bound)]
    assert len(angles) >= 6
    assert all(0 <= angle <= np.pi / 2 for angle in angles)


def test_a_fake_backend_that_lists_measure_2_still_runs_on_aer():
    backend = getattr(fake_provider, "FakeKingston", lambda: None)()
    if backend is None or "measure_2" not in backend.operation_names:
        pytest.skip("This client has no such fake.")
    backend.sim = pytest.importorskip("qiskit_aer").AerSimulator()  # Skips its slow noise model.

    def circuit():
        qml.X(0)
        qml.cond(qml.measure(0), qml.X)(1)
        return qml.expval(qml.Z(1))

    assert sampled(circuit, qml.device("wirecut.qiskit", wires=2, backend=backend), 5)() == -1
