"""A device that is not ours gets PennyLane's own measurements, and the gates as written."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pl_wirecut as wc
from tests.circuits import ANGLES, pair, pair_gates, returning
from tests.oracle import (
    SAMPLING_PROTOCOLS,
    assert_estimates,
    assert_gives,
    assert_matches,
    assert_same,
    cut,
    jacobian,
    uncut,
)

EVERY_PROTOCOL = [
    *((protocol, None) for protocol in ("exact", "static", "dynamic")),
    *((protocol, 2000) for protocol in SAMPLING_PROTOCOLS),
]


class Watched(qml.devices.DefaultQubit):
    """Keeps the circuits that it runs."""

    def execute(self, circuits, execution_config=None):
        self.seen = [*getattr(self, "seen", ()), *circuits]
        return super().execute(circuits, execution_config)


class Sampler(qml.devices.QubitDevice):
    """A device of the older interface that can only sample, as plugins for hardware are."""

    name = short_name = "sampler"
    pennylane_requires, version, author = ">=0.45", "0", "tests"
    operations = frozenset(["RX", "RY", "RZ", "Hadamard", "PhaseShift", "PauliX", "CNOT", "CZ"])
    observables = frozenset(["PauliX", "PauliY", "PauliZ", "Identity", "Prod"])

    def __init__(self, wires):
        super().__init__(wires, shots=None)
        self.simulator = qml.device("default.qubit", seed=0)

    def apply(self, operations, rotations=None, **_):
        self.gates = [*operations, *(rotations or ())]

    def generate_samples(self):
        measurements = [qml.sample(wires=self.wires)]
        return self.simulator.execute(qml.tape.QuantumScript(self.gates, measurements, self.shots))


def both_cuts(x):
    pair_gates(x)
    wc.GateCut(qml.CZ([2, 3]))
    qml.RY(x[0], 3)
    return qml.expval(qml.X(0) @ qml.X(1) @ qml.X(2) + qml.Z(2) @ qml.Z(3) + qml.Y(1))


@pytest.mark.parametrize(("protocol", "shots"), EVERY_PROTOCOL, ids=str)
def test_only_pennylanes_measurements_arrive(protocol, shots):
    device, circuit = Watched(2, seed=0), pair if "dynamic" in str(protocol).lower() else both_cuts
    qnode = wc.cut_circuit(qml.QNode(circuit, device, shots=shots), protocol=protocol, seed=0)
    qnode(ANGLES)
    assert sum(tape.shots.total_shots or 0 for tape in device.seen) <= (shots or 0)
    qml.grad(qnode)(pnp.array(ANGLES))
    kinds = {type(m).__module__ for tape in device.seen for m in tape.measurements}
    assert {kind.partition(".")[0] for kind in kinds} == {"pennylane"}
    assert max(len(tape.wires) for tape in device.seen) == 2


@pytest.mark.parametrize(("protocol", "shots"), EVERY_PROTOCOL, ids=str)
def test_a_gate_that_needs_no_change_arrives_as_written(protocol, shots):
    def circuit(x):
        qml.IsingXY(x[1], [0, 1])
        qml.U3(x[0], 0.2, 0.3, 0)
        return pair(x)

    device = Watched(2, seed=0)
    wc.cut_circuit(qml.QNode(circuit, device, shots=shots), protocol=protocol)(ANGLES)
    assert {"IsingXY", "U3", "RX", "CNOT"} <= {op.name for t in device.seen for op in t.operations}


@pytest.mark.parametrize("diff_method", ["best", "backprop", "parameter-shift"])
def test_a_noise_model_on_the_device_sees_the_gates(diff_method):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CRX(x[1], [1, 2])
        return qml.expval(qml.Z(2))

    def on(wires, diff_method):
        model = qml.NoiseModel({qml.noise.op_eq(qml.CRX): lambda op, **_: flip(op.wires[1])})
        device = qml.add_noise(qml.device("default.mixed", wires=wires), model)
        return qml.QNode(circuit, device, diff_method=diff_method)

    def flip(wire):
        qml.BitFlip(0.2, wire)

    qnode = wc.cut_circuit(on(2, diff_method))
    assert_matches(qnode, on(3, "parameter-shift"), ANGLES)
    assert_same(qnode(ANGLES), 0.6 * uncut(circuit)(ANGLES))


@pytest.mark.parametrize("cutting", [{}, {"auto_cutter": True}], ids=["marked", "found"])
def test_a_noise_model_sees_a_wire_idle(cutting):
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.Identity(1)
        qml.WireCut(1)
        qml.CNOT([1, 2])
        qml.Identity(2)
        return qml.expval(qml.Z(2))

    flips = qml.noise.partial_wires(qml.BitFlip, 0.2)
    model = qml.NoiseModel({qml.noise.op_eq(qml.Identity): flips})
    device = qml.add_noise(qml.device("default.mixed", wires=2), model)
    found = wc.cut_circuit(qml.QNode(circuit, device), **cutting)(ANGLES)
    assert_same(found, 0.6**2 * np.cos(ANGLES))
    above = qml.add_noise(cut(circuit, 2, name="default.mixed", cutting=cutting), model)
    assert_same(above(ANGLES), found)


@pytest.mark.parametrize("protocol", ["auto", "static", "adaptive"])
def test_a_device_that_can_only_sample(protocol):
    qnode = wc.cut_circuit(qml.QNode(pair, Sampler(2), shots=2000), protocol=protocol, seed=0)
    assert_gives(lambda: qnode(ANGLES), uncut(pair)(ANGLES), 2000)
    assert_gives(lambda: jacobian(qnode, ANGLES), jacobian(uncut(pair), ANGLES), 2000)


def test_a_cut_gate_on_a_device_that_can_only_sample():
    qnode = wc.cut_circuit(qml.QNode(both_cuts, Sampler(3), shots=50_000), seed=0)
    assert_estimates(qnode, uncut(both_cuts), ANGLES)


@pytest.mark.parametrize(
    "device",
    [
        lambda: qml.device("default.mixed", wires=2, seed=0),
        lambda: wc.DevicePool([qml.device("default.qubit", wires=2, seed=i) for i in range(2)]),
    ],
    ids=["mixed", "pool"],
)
def test_autograd_with_the_static_protocol_where_a_shift_misses_a_circuit(device):
    circuit = returning(pair_gates, lambda: qml.expval(qml.X(0) + qml.Z(2) + qml.Y(1) @ qml.X(2)))
    qnode = wc.cut_circuit(qml.QNode(circuit, device(), shots=5000), protocol="static")
    assert_gives(lambda: jacobian(qnode, ANGLES), jacobian(uncut(circuit), ANGLES), 5000)


@pytest.mark.parametrize("protocol", ["static", wc.Adaptive("weights")], ids=str)
def test_nothing_has_the_size_of_all_outcomes(protocol):
    def circuit(_):
        qml.H(0)
        for wire in range(79):
            if wire == 39:
                qml.WireCut(wire)
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(qml.X, range(80))))

    qnode = cut(circuit, 41, protocol, "default.clifford", shots=5000)
    tracemalloc.start()
    try:
        assert_estimates(qnode, lambda _: np.array(1.0), None)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_a_tree_lists_its_samples_in_one_order(name):
    """We join a shot's mid-circuit bits to its final ones by their place in two lists."""

    @qml.qnode(qml.device(name, wires=2, seed=0), shots=500, mcm_method="tree-traversal")
    def circuit():
        outcomes = []
        for wire in (0, 1):
            qml.RY(1 + wire, wire)
            outcomes.append(qml.measure(wire))
        return qml.sample(outcomes), qml.sample(wires=[0, 1])

    middle, final = circuit()
    assert len(np.unique(middle, axis=0)) == 4
    assert_same(middle, final)


@pytest.mark.parametrize("shots", [None, 1000])
def test_readout_noise_that_would_miss_the_fragments_is_refused(shots):
    flips = qml.noise.partial_wires(qml.BitFlip, 0.2)
    model = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.expval): flips})
    device = qml.add_noise(qml.device("default.mixed", wires=2), model)
    with pytest.raises(wc.CutError, match="meas_map"):
        wc.cut_circuit(qml.QNode(pair, device, shots=shots))(ANGLES)
