"""The finder is never worse than a user with ``partition=`` or ``find_cuts``."""

from itertools import combinations

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.forecast_circuits import MEASUREMENTS
from benchmarks.workloads import parity, trotter
from tests.oracle import assert_estimates, assert_matches, assert_same, cut, uncut

pytestmark = pytest.mark.filterwarnings("ignore:With .* shots")
SHOTS = 20_000


def auto(circuit, wires, **options):
    return cut(circuit, wires, cutting={"auto_cutter": True}, **options)


def random_circuit(rng, n):
    kinds = [qml.CNOT, qml.CZ, qml.IsingZZ, qml.IsingXX, qml.CRY, qml.Toffoli, qml.SWAP]
    gates = []
    for kind in rng.choice(kinds, rng.integers(n - 1, 2 * n)):
        wires = rng.choice(n, kind.num_wires, replace=False).tolist()
        gates += [qml.RY(rng.normal(), wires[0]), kind(*rng.normal(size=kind.num_params), wires)]
    measurement = MEASUREMENTS[rng.choice(list(MEASUREMENTS))]

    def circuit():
        qml.AngleEmbedding(np.ones(n), range(n))
        for gate in gates:
            qml.apply(gate)
        return measurement(n)

    return circuit


def compare_with_baselines(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9))
    circuit, wires = random_circuit(rng, n), -(-n // 2) + int(rng.integers(2)) * (n > 5)
    ours = wc.plan(auto(circuit, wires, shots=SHOTS))()
    halves = [[range(k), range(k, n)] for k in {n // 2, -(-n // 2)}]
    rivals = [cut(circuit, wires, cutting={"partition": groups}, shots=SHOTS) for groups in halves]
    device = qml.device("default.qubit", wires=wires)
    for gate_cuts in (False, True):
        qnode = qml.QNode(circuit, device, shots=SHOTS)
        rivals.append(
            wc.cut_circuit(wc.find_cuts(qnode, max_wires=wires, seed=7, gate_cuts=gate_cuts))
        )
    compared = 0
    for rival in rivals:
        try:
            theirs = wc.plan(rival)()
        except wc.CutError:
            continue
        if ours.choice and theirs.least_shots <= SHOTS:
            assert ours.variance <= theirs.variance * 1.0001, (seed, ours, theirs)
        compared += 1
    assert compared


@pytest.mark.parametrize("seed", range(6))
def test_no_baseline_is_forecast_fewer_shots(seed):
    compare_with_baselines(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 40))
def test_no_baseline_is_forecast_fewer_shots_on_more_circuits(seed):
    compare_with_baselines(seed)


def test_weak_gates_in_a_long_chain_are_cut_in_place_of_many_parts():
    circuit, _ = trotter(48, 2)
    groups = [range(first, first + 6) for first in range(0, 48, 6)]
    angles = np.array([0.05, 0.5])
    by_hand = wc.plan(cut(circuit, 6, cutting={"partition": groups}, shots=10**5))(angles)
    ours = wc.plan(auto(circuit, 6, shots=10**5))(angles)
    assert ours.variance <= by_hand.variance * 1.0001


def controlled_z(n, pairs=()):
    def circuit(x):
        for wire in range(n):
            qml.RY(2 + x * wire, wire)
        for pair in pairs:
            qml.CNOT(pair)
        qml.ctrl(qml.Z(n - 1), range(n - 1))
        for wire in range(n):
            qml.RY(0.5, wire)
        return qml.probs(range(n))

    return circuit


@pytest.mark.parametrize(("n", "wires", "fragments"), [(4, 3, 2), (6, 4, 2), (8, 3, 3)])
def test_a_wide_gate_is_cut_once_between_groups(n, wires, fragments):
    circuit = controlled_z(n)
    plan = wc.plan(auto(circuit, wires))(0.1)
    assert (len(plan.cuts), len(plan.fragments)) == (1, fragments)
    assert_matches(auto(circuit, wires), uncut(circuit), 0.1)
    if fragments == 2:
        assert wc.plan(auto(circuit, wires, shots=SHOTS))(0.1).gamma == pytest.approx(3)
        assert_estimates(auto(circuit, wires, shots=SHOTS), uncut(circuit), 0.1)


def test_find_cuts_splits_a_wide_gate_between_interleaved_groups():
    circuit = controlled_z(6, [(0, 2), (2, 4), (1, 3), (3, 5)])
    marked = wc.cut_circuit(wc.find_cuts(uncut(circuit), max_wires=3, gate_cuts=True))
    plan = wc.plan(marked)(0.1)
    assert (plan.gamma, [f.wires for f in plan.fragments]) == (3, [(0, 2, 4), (1, 3, 5)])
    assert_same(marked(0.1), uncut(circuit)(0.1))


def test_no_gate_is_cut_among_more_fragments_than_can_run():
    def circuit():
        qml.AngleEmbedding(np.ones(6), range(6))
        qml.MultiRZ(0.01, range(6))
        return qml.expval(qml.prod(*map(qml.Y, range(6))))

    marked = wc.cut_circuit(wc.find_cuts(uncut(circuit), max_wires=2, gate_cuts=True))
    assert len(wc.plan(marked)().fragments) <= 5
    assert_same(marked(), uncut(circuit)())


def test_grovers_search_takes_one_cut_for_each_reflection():
    def circuit():
        for wire in range(6):
            qml.H(wire)
        qml.FlipSign([1, 0, 1, 1, 0, 1], range(6))
        qml.GroverOperator(range(6))
        return qml.probs(range(6))

    assert wc.plan(auto(circuit, 4, shots=SHOTS))().gamma == pytest.approx(9)
    assert_same(auto(circuit, 4)(), uncut(circuit)())


@pytest.mark.parametrize("wrap", [lambda op: op, qml.adjoint], ids=["plain", "adjoint"])
@pytest.mark.parametrize(
    "cutting", [{"auto_cutter": True}, {"partition": [[0, 1], [2, 3]]}], ids=str
)
def test_the_evolution_of_commuting_terms_for_a_plain_time(wrap, cutting):
    def circuit(t):
        qml.AngleEmbedding(np.ones(4), range(4), "Y")
        wrap(qml.evolve(qml.dot([1, 0.5, 2], [qml.Z(i) @ qml.Z(i + 1) for i in range(3)]), t))
        return qml.expval(qml.Y(2))

    assert_same(cut(circuit, 3, cutting=cutting)(0.4), uncut(circuit)(0.4))


@pytest.mark.parametrize(
    ("gate", "way_out"),
    [
        (qml.AmplitudeEmbedding(np.arange(32.0), range(1, 6), normalize=True), "on each group"),
        (qml.QubitUnitary(qml.matrix(qml.QFT(range(5))), range(1, 6)), "on fewer wires"),
        (qml.evolve(qml.X(1) + qml.prod(*map(qml.Z, range(1, 6))), 0.3), "TrotterProduct"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_operation_that_blocks_every_cutting_is_named(gate, way_out):
    def circuit():
        qml.apply(gate)
        qml.CNOT([0, 1])
        return qml.expval(parity(6))

    message = rf"{gate.name} on wires \[1, 2, 3, 4, 5\] is too wide.*{way_out}.*Allow 5 wires"
    with pytest.raises(wc.CutError, match=message):
        auto(circuit, 4)()
    with pytest.raises(wc.CutError, match=message):
        wc.find_cuts(uncut(circuit), max_wires=4)()


def test_groups_of_wires_cut_no_gate_that_commutes_with_the_observable():
    def circuit(x):
        qml.AngleEmbedding([x] * 6, range(6), "Y")
        for pair in combinations(range(6), 2):
            qml.CZ(pair)
        return qml.expval(qml.prod(*map(qml.Z, range(6))))

    qnode = qml.QNode(circuit, qml.device("default.qubit", wires=2), shots=10_000)
    assert wc.plan(wc.cut_circuit(qnode, auto_cutter=True))(0.3).gamma == 1
