"""Circuits that differ only in one-qubit gates share a structure, and do what they did."""

import numpy as np
import pennylane as qml
import pytest
from qiskit.quantum_info import Operator

from benchmarks.clifford_chip import CliffordChip
from pl_wirecut._core.devices.qiskit.merging import MOST_APART, merged
from pl_wirecut._core.devices.qiskit.structure import circuit_of, experiments_of
from tests.devices.qiskit.support import assert_within_error, exact, tape_of

FIXED = [qml.H, qml.X, qml.Y, qml.Z, qml.S, qml.SX, qml.adjoint(qml.S)]
WIRES = qml.wires.Wires([0, 1])


def run_of(rng, wire, rotations):
    for _ in range(rng.integers(3)):
        if (kind := rng.integers(len(FIXED) + len(rotations))) < len(FIXED):
            FIXED[kind](wire)
        else:
            rotations[kind - len(FIXED)](rng.normal(), wire)


def varied(seed, rotations=(qml.RX, qml.RY, qml.RZ, qml.PhaseShift)):
    rng = np.random.default_rng(seed)
    run_of(rng, 0, rotations)
    qml.RY(0.1 * seed * bool(rotations), 1)
    qml.IsingZZ(0.2 * seed * bool(rotations), [0, 1])
    (qml.S if seed % 2 else qml.Z)(1)
    qml.CNOT([1, 0])
    run_of(rng, 1, rotations)
    return qml.probs([0, 1])


def unitary(experiment):
    circuit = circuit_of(experiment.structure, 2).assign_parameters(experiment.angles)
    return Operator(circuit.remove_final_measurements(inplace=False))


def test_merged_circuits_have_one_structure_and_their_own_unitaries():
    apart = experiments_of([tape_of(varied, seed) for seed in range(60)], WIRES)
    together = merged(apart)
    names = [step.name for step in together[0].structure]
    assert names == ["U3", "RY", "IsingZZ", "RZ", "CNOT", "measure", "U3", "measure"]
    for before, after in zip(apart, together, strict=True):
        assert after.structure is together[0].structure
        assert unitary(before).equiv(unitary(after))


def test_a_few_structures_are_left_as_they_are():
    apart = experiments_of([tape_of(varied, seed) for seed in range(MOST_APART)], WIRES)
    assert all(after is before for before, after in zip(apart, merged(apart), strict=True))


def test_clifford_gates_stay_clifford_and_are_transpiled_once():
    device = qml.device("wirecut.qiskit", 2, backend=CliffordChip(is_noisy=False))
    with qml.Tracker(device) as tracker:
        found = device.execute([tape_of(varied, seed, (), shots=1000) for seed in range(30)])
    assert tracker.totals["transpilations"] == 1
    assert_within_error(found, [exact(varied, seed, ()) for seed in range(30)], 0.5 / 1000**0.5)


def conditioned(seed):
    rng = np.random.default_rng(seed)
    run_of(rng, 0, [qml.RY])
    run_of(rng, 1, [qml.RY])
    qml.cond(qml.measure(0, reset=True), qml.RX)(0.3 * seed, 1)
    run_of(rng, 1, [qml.RY])
    return qml.probs([0, 1])


@pytest.mark.parametrize(("level", "is_merged"), [(None, True), (0, False)])
def test_gates_keep_their_side_of_a_condition_and_level_zero_keeps_every_gate(level, is_merged):
    device = qml.device("wirecut.qiskit", 2, seed=1, optimization_level=level)
    with qml.Tracker(device) as tracker:
        found = device.execute([tape_of(conditioned, seed, shots=500) for seed in range(12)])
    assert (tracker.totals["transpilations"] == 1) == is_merged
    assert_within_error(found, [exact(conditioned, seed) for seed in range(12)], 0.5 / 500**0.5)
