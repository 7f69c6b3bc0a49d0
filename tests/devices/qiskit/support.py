"""Shared by the tests of the Qiskit device."""

import numpy as np
import pennylane as qml
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.noisy_chip import NoisyChip

SIGMAS = 5
MANILA = FakeManilaV2()


def exact(circuit, *args):
    """The oracle: the same quantum function, uncut and without shots."""
    return qml.QNode(circuit, qml.device("default.qubit"))(*args)


def sampled(circuit, device, shots, **options):
    return qml.set_shots(qml.QNode(circuit, device, **options), shots)


def assert_within_error(actual, expected, stderr):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_array_less(np.abs(np.asarray(actual) - expected), SIGMAS * stderr + 1e-9)


def tape_of(circuit, *args, shots=100):
    return qml.tape.make_qscript(circuit, shots=shots)(*args)


def circuits_of(jobs):
    return [pub.circuit for job in jobs for pub in job.pubs]


def basis_changes(circuit):
    """For each pair of barriers, the two-qubit gates between them that touch their qubits."""
    opened, found = {}, []
    for instruction in circuit.data:
        qubits = frozenset(instruction.qubits)
        if instruction.name == "barrier":
            if qubits in opened:
                found.append(opened.pop(qubits))
            else:
                opened[qubits] = []
        elif len(qubits) == 2:
            for fence, gates in opened.items():
                if fence & qubits:
                    gates.append(instruction)
    assert not opened
    return found


def one_cut(x):
    """Three wires on two, with outcomes that change if their bits are read in the wrong base."""
    qml.RX(x[0], "a")
    qml.RY(0.5, "b")
    qml.CNOT(["a", "b"])
    qml.WireCut("b")
    qml.RY(x[1], "c")
    qml.CNOT(["b", "c"])
    return qml.expval(qml.Z("a") @ qml.Z("c"))


def fail(error):
    """A function that raises ``error``, whatever it is given."""

    def raising(*_):
        raise error

    return raising


def misreading_aer(rates):
    """Aer, where qubit q misreads a 0 and a 1 with the chances ``rates[q]``."""
    model = NoiseModel()
    for qubit, (up, down) in enumerate(rates):
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return AerSimulator(noise_model=model)


def misreading_chip(seed=None):
    """A line of five with large and uneven readout errors. Without a seed it has no shot noise."""
    chip = NoisyChip(MANILA, range(5), ["readout"], seed)
    rates = [(0.03, 0.10), (0.08, 0.05), (0.06, 0.14), (0.02, 0.09), (0.10, 0.04)]
    chip.confusions = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]
    return chip


def recalibrated(backend, factor, names=("sx", "x", "cz", "measure")):
    """The backend, whose calibration now shows some instructions' errors times ``factor``."""
    for name in names:
        for qubits, own in list(backend.target[name].items()):
            changed = InstructionProperties(own.duration, own.error * factor)
            backend.target.update_instruction_properties(name, qubits, changed)
    return backend


def mitigating(backend, wires=3, **options):
    options = {"seed": 1, "readout_mitigation": True} | options
    return qml.device("wirecut.qiskit", wires=wires, backend=backend, **options)
