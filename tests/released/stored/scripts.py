"""The scripts whose journals and pickled QNodes are stored beside this file.

Each folder holds what one release wrote, and is never rewritten. The pickles name the circuits
below, so those keep their names and their gates.
"""

import jax
import numpy as np
import pennylane as qml

import pl_wirecut as wc

ANGLES = np.array([1.1, 0.7, 0.3])


def wire_cut(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.CRX(x[1], [0, 1])
    qml.WireCut(1)
    qml.CNOT([1, 2])
    qml.RX(x[2], 1)
    return qml.expval(qml.Z(0) + qml.Z(2) + 0.5 * qml.Y(1) @ qml.Z(2))


def untrained_fragment(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    qml.WireCut(1)
    qml.CNOT([1, 2])
    return qml.expval(qml.Z(2))


def gate_cut(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RY(x[1], 2)
    wc.GateCut(qml.CZ([1, 2]))
    qml.RY(x[2], 2)
    qml.CNOT([2, 3])
    return qml.expval(qml.Z(0) @ qml.Z(3))


def unmarked(x):
    for wire in range(5):
        qml.RY(x[wire % 3], wire)
    for wire in range(4):
        qml.CNOT([wire, wire + 1])
    return qml.expval(qml.Z(4) + qml.Z(0) @ qml.Z(1))


JOURNALS = {
    "static": (wire_cut, "static", {}),
    "dynamic": (wire_cut, "dynamic", {}),
    "adaptive": (wire_cut, "adaptive", {}),
    "trials": (untrained_fragment, wc.Adaptive("monte-carlo"), {}),
    "untrained-fragment": (untrained_fragment, "static", {}),
    "gate-cut": (gate_cut, "static", {}),
    "mitigated": (untrained_fragment, "static", {"readout_mitigation": True}),
}


def paid_run(name, path):
    """A value, a gradient in JAX and in Autograd, and an error bar, on a journalled device."""
    circuit, protocol, options = JOURNALS[name]
    device = qml.device("wirecut.qiskit", wires=2, seed=1, journal=path, **options)
    node = wc.cut_circuit(qml.QNode(circuit, device, shots=2000), protocol=protocol)
    found = [node(ANGLES), jax.grad(node)(ANGLES + 0.1)]
    if circuit is untrained_fragment or protocol != "static":  # 0.2.0 failed on the others
        found.append(qml.grad(node)(qml.numpy.array(ANGLES + 0.2)))
    error_bar = wc.estimate(node)(ANGLES + 0.3)
    return np.hstack([*found, error_bar.value, error_bar.stderr]).tolist()


def _node(circuit, name="default.qubit", shots=None, **options):
    device = qml.device(name, wires=2, seed=1)
    return wc.cut_circuit(qml.QNode(circuit, device, shots=shots), seed=2, **options)


PICKLES = {
    "exact": lambda: _node(wire_cut),
    "shots": lambda: _node(wire_cut, shots=200_000, design=wc.designs.mub),
    "dynamic": lambda: _node(wire_cut, shots=200_000, protocol=wc.Dynamic(algorithm=1)),
    "mixed": lambda: _node(wire_cut, "default.mixed", design=wc.designs.pednault(1)),
    "found": lambda: _node(unmarked, shots=200_000, auto_cutter=True),
    "partition": lambda: _node(unmarked, partition=[[0, 1], [2, 3], [4]]),
    "qiskit": lambda: _node(gate_cut, "wirecut.qiskit", shots=20_000),
}


POOLS = ("untrained-fragment", "broadcast")


def pool_run(name, folder):
    """Gradients on a pool of two backends, each with a journal of its own in the folder."""
    members = [
        qml.device("wirecut.qiskit", wires=2, seed=i, journal=folder / f"pool-{name}-{i}.sqlite")
        for i in range(2)
    ]
    qnode = qml.QNode(untrained_fragment, wc.DevicePool(members), shots=2000)
    node = wc.cut_circuit(qnode, protocol="static")
    x = np.stack([ANGLES, ANGLES + 1], axis=1) if name == "broadcast" else ANGLES

    def loss(y):
        return qml.math.sum(node(y) ** 2)

    found = [jax.grad(loss)(x), qml.grad(loss)(qml.numpy.array(x + 0.1))]
    return np.ravel(found).tolist()


def _on_chip(**options):
    line = [[0, 1], [1, 0], [1, 2], [2, 1]]
    options |= {"coupling_map": line, "basis_gates": ["u", "cx", "if_else"]}
    return qml.device("wirecut.qiskit", wires=3, seed=1, **options)


def _on(device, **options):
    return wc.cut_circuit(qml.QNode(wire_cut, device, shots=20_000), seed=2, **options)


PICKLES |= {
    "pool": lambda: _on(wc.DevicePool([qml.device("default.qubit", wires=2, seed=1)])),
    "mitigated": lambda: _on(_on_chip(readout_mitigation=True), protocol="dynamic"),
}
