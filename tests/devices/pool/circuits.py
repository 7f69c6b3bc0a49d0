"""Circuits and devices that the pool's tests share."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript


def simulator(wires=None, seed=1):
    return qml.device("default.qubit", wires=wires, seed=seed)


def rotation(angle, wires=(0,), shots=None):
    """A tape on these wires whose value is cos(angle)."""
    gates = [qml.RX(angle, wires[0]), *(qml.CNOT([wires[0], wire]) for wire in wires[1:])]
    return QuantumScript(gates, [qml.expval(qml.Z(wires[-1]))], shots=shots)


def coin_flips():
    """A tape of 64 fair bits: two that agree have shared a stream."""
    return QuantumScript([qml.H(0)], [qml.sample(wires=[0])], shots=64)


def distinct(samples):
    return len({np.asarray(sample).tobytes() for sample in samples})


def two_fragments(x):
    qml.RX(x, 0)
    qml.RY(0.9, 1)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    qml.RY(x, 2)
    qml.CNOT([1, 2])
    qml.CRX(0.5, [2, 3])
    return qml.expval(qml.Z(0) @ qml.Z(3))


uncut = qml.QNode(two_fragments, simulator())


def uncut_with_gradient(x):
    return uncut(x), qml.grad(uncut)(qml.numpy.array(x))
