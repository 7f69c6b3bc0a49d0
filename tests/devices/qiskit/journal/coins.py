"""The smallest batch whose samples tell one job from another."""

import numpy as np
import pennylane as qml

from tests.devices.qiskit.support import tape_of


def coins(x=np.pi / 2, gate=qml.RX):
    gate(x, 0)
    return qml.sample(wires=0)


def toss(device, *args, shots=64):
    return device.execute(tape_of(coins, *args, shots=shots)).ravel().tolist()
