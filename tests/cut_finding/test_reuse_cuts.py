"""``auto_cutter`` with ``reuse_qubits``: it cuts only what reuse cannot fit."""

from itertools import combinations

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.workloads import graph_state, layered, parity, qaoa
from tests.oracle import assert_estimates, assert_gives, assert_same, cut, uncut


def found(circuit, wires, reuses=True, shots=100_000, protocol="auto"):
    options = {"auto_cutter": True, "reuse_qubits": reuses}
    return cut(circuit, wires, protocol, shots=shots, cutting=options)


def test_what_reuse_fits_is_not_cut():
    circuit, angles = layered(40, 3)
    plan = wc.plan(found(circuit, 4))(angles)
    assert (len(plan.parts), plan.cuts, plan.width, plan.resets) == (1, (), 4, 36)


def test_a_ring_loses_only_its_closing_gates():
    circuit, angles = layered(12, 2, parity, is_ring=True)
    plans = [wc.plan(found(circuit, wires))(angles / 3) for wires in (3, 4, 5)]
    assert [plan.gamma for plan in plans] == [9, 3, 1]
    assert_estimates(found(circuit, 4, shots=30_000), uncut(circuit), angles / 3)


@pytest.mark.slow
def test_a_graph_takes_fewer_shots_than_by_cutting_alone():
    circuit, angles = qaoa(nx.random_regular_graph(3, 12, 0))
    alone, reusing = (found(circuit, 4, reuses, 10_000) for reuses in (False, True))
    assert wc.estimate(reusing)(angles).stderr < wc.estimate(alone)(angles).stderr / 1.5
    assert_estimates(reusing, uncut(circuit), angles)


def dense_blocks_with_a_tail(x):
    """Wire 3 goes to a second block and back, so both blocks are in use at once."""
    for wire in range(11):
        qml.RY(x + 0.1 * wire, wire)
    for block in [(0, 1, 2, 3), (3, 4, 5, 6), (0, 1, 2, 3)]:
        for pair in [*combinations(block, 2)] * 2:
            qml.IsingXY(0.3, pair)
    for wire in range(6, 10):
        qml.CNOT([wire, wire + 1])
    return qml.expval(qml.Z(0) @ qml.Z(10) + qml.Z(3))


def test_wire_cuts_stay_where_gates_are_too_many_to_cut():
    alone, plan = (wc.plan(found(dense_blocks_with_a_tail, 5, r))(0.3) for r in (False, True))
    assert plan.resets
    assert plan.gamma < alone.gamma
    assert any(each.gate is None for each in plan.cuts)
    assert_estimates(found(dense_blocks_with_a_tail, 5), uncut(dense_blocks_with_a_tail), 0.3)


def test_parts_grow_as_wide_as_reuse_can_fit():
    circuit = graph_state(nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7)))
    alone, plan = (wc.plan(found(circuit, 4, reuses))() for reuses in (False, True))
    assert not plan.cuts
    assert 1 < len(plan.parts) < len(alone.parts)
    assert_same(np.array(found(circuit, 4, shots=2000)()), np.ones(49))


@pytest.mark.slow
def test_light_cones_that_need_both_cuts_and_resets():
    circuit, angles = layered(18, 3)
    angles, qnode = angles / 3, found(circuit, 3, shots=300_000)
    plan = wc.plan(qnode)(angles)
    assert plan.resets
    assert plan.cuts
    assert len(plan.parts) > 1
    assert_estimates(qnode, uncut(circuit, "lightning.qubit"), angles)


def test_without_shots_the_plan_is_that_without_the_option():
    circuit, angles = layered(12, 1)
    with_option, without = (found(circuit, 4, reuses, None) for reuses in (True, False))
    assert str(wc.plan(with_option)(angles)).startswith(str(wc.plan(without)(angles)))
    assert_gives(lambda: with_option(angles), uncut(circuit)(angles), shots=None)


def test_few_shots_do_not_change_the_cuts():
    circuit, angles = layered(8, 2, parity, is_ring=True)
    with pytest.warns(UserWarning, match="swamps"):
        assert wc.plan(found(circuit, 3, shots=60))(angles).gamma == 9


def test_wide_samples_keep_each_cut_fragment_narrow_enough_for_its_table():
    def circuit():
        for wire in range(24):
            qml.RY(0.5, wire)
        for wire in range(24):
            qml.CNOT([wire, (wire + 1) % 24])
        return qml.sample(wires=range(24))

    plan = wc.plan(found(circuit, 2))()
    assert plan.gamma <= 27
    assert max(len(fragment.finals) for fragment in plan.fragments) <= 20
