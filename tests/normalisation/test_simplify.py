"""Simplification keeps the state and its derivatives, and ``auto_cutter`` uses it where it pays."""

from itertools import combinations

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.workloads import parity
from pl_wirecut._core.normalisation import normalise, simplified
from tests.oracle import (
    assert_estimates,
    assert_matches,
    assert_same,
    cut,
    uncut,
    value_and_grad_in_torch,
)

ANGLES = np.linspace(0.1, 0.9, 5)
KINDS = [qml.RZ, qml.RX, qml.PhaseShift, qml.H, qml.S, qml.Rot, qml.CNOT, qml.CNOT, qml.CZ, qml.CY]
KINDS += [qml.SWAP, qml.IsingZZ, qml.IsingXX, qml.IsingXY, qml.CRX, qml.CRZ, qml.CH, qml.Toffoli]
KINDS += [qml.ControlledPhaseShift, qml.SingleExcitation, qml.ISWAP, qml.CCZ]


def auto(circuit, wires, **options):
    return cut(circuit, wires, cutting={"auto_cutter": True}, **options)


def simpler(*gates):
    return simplified(list(normalise(gates, keep_barriers=True)))


def random_gates(rng):
    """A few kinds of gate on three wires, which often meet again, followed by a near inverse."""

    def gate(kind):
        wires = rng.permutation(3)[: kind.num_wires].tolist()
        op = kind(*rng.choice([0.4, -0.4, 1.1], kind.num_params), wires=wires)
        return qml.adjoint(op) if rng.random() < 0.3 else op

    kinds = rng.choice(KINDS, 4)
    gates = [gate(kind) for kind in rng.choice(kinds, 10)]
    return gates + [qml.adjoint(op) for op in gates[::-1] if rng.random() < 0.7]


def test_random_circuits_keep_their_state():
    start, saved = [qml.Rot(0.3 + wire, 1.0 - wire, 0.5, wire) for wire in range(3)], 0
    for seed in range(200):
        gates = start + random_gates(np.random.default_rng(seed))
        found = simpler(*gates) or gates
        ours, theirs = (
            qml.matrix(qml.tape.QuantumScript(g), range(3))[:, 0] for g in (found, gates)
        )
        assert abs(np.vdot(ours, theirs)) == pytest.approx(1), seed
        saved += len(gates) - len(found)
    assert saved > 1500


@pytest.mark.parametrize(
    ("gates", "expected"),
    [
        ([qml.H(0), qml.RX(0.3, 1), qml.Permute([1, 2, 0], range(3))], [qml.H(2), qml.RX(0.3, 0)]),
        (
            [qml.IsingZZ(0.5, [0, 1]), qml.CNOT([1, 2]), qml.MultiRZ(0.25, [1, 0])],
            [qml.IsingZZ(0.75, [0, 1]), qml.CNOT([1, 2])],
        ),
        (
            [qml.CNOT([0, 1]), qml.RX(0.2, 1), qml.T(0), qml.CNOT([0, 1])],
            [qml.RX(0.2, 1), qml.T(0)],
        ),
        ([qml.QFT(range(3)), qml.adjoint(qml.QFT(range(3)))], []),
        (
            qml.MultiRZ(0.5, [0, 1, 2]).decomposition(),
            [qml.PauliRot(0.5, "ZZZ", [0, 1, 2])],
        ),
        ([qml.CZ([0, 1]), qml.Barrier([0, 1], only_visual=True), qml.CZ([1, 0])], []),
    ],
)
def test_what_is_simplified(gates, expected):
    assert simpler(*gates) == expected


@pytest.mark.parametrize("gate", [qml.IsingZZ(0.3, [0, 1]), qml.CZ([0, 1]), qml.SWAP([0, 1])])
@pytest.mark.parametrize(
    "between",
    [
        qml.Barrier([1]),
        qml.Barrier(),
        qml.WireCut(0),
        wc.GateCut(qml.CZ([1, 2])),
        qml.PhaseFlip(0.1, 2),
        qml.measure(1).measurements[0],
        qml.MultiControlledX([2, 3, 4, 5], work_wires=[1]),
    ],
    ids=lambda op: op.name,
)
def test_what_is_left_alone(gate, between):
    assert simpler(gate, between, gate) is None


def kernel(x, between=lambda: None):
    qml.IQPEmbedding(x, range(5))
    between()
    qml.adjoint(qml.IQPEmbedding)(ANGLES, range(5))
    return qml.expval(qml.Projector([0] * 5, range(5)))


@pytest.mark.parametrize("x", [ANGLES[::-1], ANGLES], ids=["apart", "equal"])
def test_a_kernel_has_its_gradient_even_where_the_angles_cancel(x):
    def circuit(y):
        qml.QueuingManager.remove(kernel(y))
        return qml.expval(qml.prod(qml.Y(0), *map(qml.Z, range(1, 5))))

    assert "simplified" in wc.plan(auto(circuit, 3))(qml.numpy.array(x)).choice
    with jax.disable_jit(False):
        expected = jax.jit(jax.value_and_grad(uncut(circuit)))(x)
        assert_same(jax.jit(jax.value_and_grad(auto(circuit, 3)))(x), expected)
    assert abs(expected[1]).max() > 0.01
    assert_same(qml.grad(auto(circuit, 3))(qml.numpy.array(x)), np.asarray(expected[1]))


@pytest.mark.torch
def test_a_tensor_merges_with_a_number():
    found, expected = (
        value_and_grad_in_torch(q, ANGLES + 0.3) for q in (auto(kernel, 3), uncut(kernel))
    )
    assert_same(found, expected)


def test_a_kernel_costs_what_its_merged_gates_do():
    qnode, x = auto(kernel, 3, shots=20_000), ANGLES + 0.2
    crossing = [
        np.prod(
            [
                1 + 2 * np.sin(x[i] * x[j] - ANGLES[i] * ANGLES[j])
                for i in own
                for j in range(5)
                if j not in own
            ]
        )
        for own in combinations(range(5), 2)
    ]
    assert wc.plan(qnode)(x).gamma == pytest.approx(min(crossing))
    assert_estimates(qnode, uncut(kernel), x)
    assert wc.plan(qnode)(ANGLES).gamma == 1
    assert qnode(ANGLES) == pytest.approx(1)


def test_a_barrier_in_a_template_is_seen():
    def circuit():
        return kernel(ANGLES, lambda: qml.prod(lambda: [qml.Barrier(range(5)), qml.S(0)])())

    assert wc.plan(auto(circuit, 3))().gamma > 3


def test_swaps_become_names_for_every_measurement_and_a_batch():
    def circuit(x):
        for wire in range(6):
            qml.RY(x * (wire + 1), wire)
        qml.CNOT([0, 1])
        for wire in [*range(5), *range(4)]:
            qml.SWAP([wire, wire + 1])
        qml.SWAP([0, "idle"])
        return qml.expval(parity(6)), qml.probs([5, 0, "idle", 4])

    assert wc.plan(auto(circuit, 2))(0.3).gamma == 1
    assert_matches(auto(circuit, 2), uncut(circuit), np.array([0.3, 0.8]))


def test_the_gates_stay_as_written_where_nothing_is_gained():
    def circuit():
        qml.SWAP([0, 1])
        for wire in range(3):
            qml.RY(0.4, wire)
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(qml.X, range(4))))

    assert "simplified" not in wc.plan(auto(circuit, 3))().choice
    assert "SWAP" in qml.draw(auto(circuit, 3))()


@pytest.mark.parametrize("where", ["on the device", "above the cut"])
def test_gates_that_a_noise_model_sees_are_kept(where):
    def circuit():
        qml.RY(0.4, 0)
        for pair in [(0, 1), *[(1, 2)] * 5]:
            qml.CNOT(pair)
        qml.SWAP([2, 3])
        qml.SWAP([3, 4])
        return qml.expval(qml.Z(4))

    def depolarise(op, **_):
        for wire in op.wires:
            qml.DepolarizingChannel(0.05, wire)

    model = qml.NoiseModel({qml.noise.op_in([qml.CNOT, qml.SWAP]): depolarise})
    device = qml.device("default.mixed", wires=3)
    if where == "on the device":
        qnode = wc.cut_circuit(qml.QNode(circuit, qml.add_noise(device, model)), auto_cutter=True)
    else:
        qnode = qml.add_noise(wc.cut_circuit(qml.QNode(circuit, device), auto_cutter=True), model)
    assert_same(qnode(), qml.add_noise(uncut(circuit, "default.mixed"), model)())
