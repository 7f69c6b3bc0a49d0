"""The predicted effect of noise on a parity, against a density matrix with the same errors."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit_aer.noise import depolarizing_error

from benchmarks.clifford_chip import CliffordChip
from pl_wirecut._core.devices.qiskit.pauli_paths import log_fidelities, noise_of

TARGET = CliffordChip().target
READS = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 1]])


def mirrored(angle):
    """Some gates and their inverses, so that every parity is 1 without noise."""
    circuit = QuantumCircuit(3, 3)
    for sign, pairs in ((1, [(0, 1), (1, 2)]), (-1, [(1, 2), (0, 1)])):
        for pair in pairs:
            if sign < 0:
                circuit.cz(*pair)
            for qubit in pair:
                circuit.sx(qubit)
                circuit.rz(np.pi + sign * angle, qubit)
                circuit.sx(qubit)
                circuit.rz(np.pi, qubit)
            if sign > 0:
                circuit.cz(*pair)
    circuit.measure(range(3), range(3))
    return circuit


def parities(circuit):
    """Each product's mean, before its readout."""
    state = DensityMatrix.from_int(0, 8)
    for step in circuit.data[:-3]:
        on = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        strength = (TARGET[step.name][on].error or 0) / (1 - 0.5 ** len(on))
        noise = depolarizing_error(strength, len(on)).to_quantumchannel()
        state = state.evolve(step.operation, list(on)).evolve(noise, list(on))
    return np.real([state.expectation_value(Pauli((row, 0 * row))) for row in READS])


def predicted(circuit, is_mitigated):
    return noise_of(circuit, log_fidelities(circuit, TARGET)[None], READS, is_mitigated)


def test_for_a_clifford_circuit_it_is_exact():
    circuit = mirrored(np.pi / 2)
    of_bits = [1 - 2 * TARGET["measure"][(qubit,)].error for qubit in range(3)]
    readout, gates = np.prod(np.power(of_bits, READS), axis=1), parities(circuit)
    plain, mitigated = predicted(circuit, False), predicted(circuit, True)
    np.testing.assert_allclose([plain.fidelities, mitigated.fidelities], [gates * readout, gates])
    np.testing.assert_allclose(plain.amplification, 1)
    np.testing.assert_allclose(mitigated.amplification, readout**-2)
    np.testing.assert_allclose(plain.signals, 1)
    assert (plain.two_qubit_gates, plain.two_qubit_depth) == (4, 4)


@pytest.mark.parametrize("angle", [0.4, 1.0, 2.2])
def test_at_other_angles_it_is_near(angle):
    circuit = mirrored(angle)
    bias = 1 - predicted(circuit, True).fidelities
    np.testing.assert_allclose(bias, 1 - parities(circuit), rtol=0.3)


def test_a_parity_that_is_zero_has_no_signal_and_a_reset_hides_earlier_gates():
    circuit = QuantumCircuit(3, 3)
    circuit.sx([0, 1])
    circuit.reset(1)
    circuit.measure(range(3), range(3))
    found = predicted(circuit, True)
    assert found.signals.tolist() == [0, 1, 0]
    assert found.fidelities[1] == pytest.approx(1 - 2 * TARGET["measure"][(1,)].error)
