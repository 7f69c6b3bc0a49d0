"""Shared by the tests of the Qiskit device."""

import numpy as np
import pennylane as qml

SIGMAS = 5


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
