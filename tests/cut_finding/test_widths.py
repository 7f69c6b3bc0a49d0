"""On a simulator, the finder does not fill the device for its own sake."""

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.light_cones import layered_energy
from benchmarks.workloads import layered, parity
from tests.cut_finding.test_auto_cutter import auto
from tests.oracle import assert_same, cut, uncut


@pytest.mark.parametrize("wires", [6, 8, 20])
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_without_shots_a_wider_device_gets_the_same_parts(name, wires):
    circuit, angles = layered(40, 2)
    qnode = auto(circuit, wires, name=name)
    plan = wc.plan(qnode)(angles)
    assert (plan.width, plan.gamma, len(plan.parts)) == (6, 1, 35)
    assert qnode(angles) == pytest.approx(layered_energy(angles))


def test_without_shots_more_cuts_are_taken_for_narrower_states():
    circuit, angles = layered(32, 2, parity)
    qnode = auto(circuit, 16)
    halves = cut(circuit, 16, cutting={"partition": [range(16), range(16, 32)]})
    assert wc.plan(qnode)(angles).width <= 10
    assert wc.plan(qnode)(angles).gamma > wc.plan(halves)(angles).gamma
    assert qnode(angles) == pytest.approx(halves(angles), rel=1e-8)


def test_with_shots_a_tie_goes_to_narrow_fragments():
    circuit, angles = layered(22, 2, parity)
    wide, narrow = (wc.plan(auto(circuit, wires, shots=10**6))(angles) for wires in (20, 14))
    assert wide.width <= 14
    assert wide.variance == pytest.approx(narrow.variance)


def test_a_fourier_transform_takes_small_tables_over_a_low_gamma():
    def circuit(x):
        qml.AngleEmbedding(x, range(7))
        qml.QFT(range(7))
        return qml.probs(range(7))

    x = np.linspace(0.2, 1.5, 7)
    qnode = auto(circuit, 5)
    assert sum(cut.gate is not None for cut in wc.plan(qnode)(x).cuts) <= 6
    assert_same(qnode(x), uncut(circuit)(x))
