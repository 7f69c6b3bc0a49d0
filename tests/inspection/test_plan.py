"""What the plan says is what runs."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.workloads import chain, ising, layered, round_trip
from tests.circuits import (
    ANGLES,
    fork,
    join,
    joint,
    line,
    local_fork,
    pair,
    pair_gates,
    returning,
    ring,
)
from tests.oracle import cut


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive", wc.Adaptive("weights")])
@pytest.mark.parametrize("circuit", [line, fork, join])
def test_the_plan_counts_what_runs(circuit, protocol):
    qnode = cut(circuit, 2, protocol, "lightning.qubit", shots=5000)
    with qml.Tracker(qnode.device) as tracker:
        plan = wc.plan(qnode)(ANGLES)
        assert not tracker.totals
        qnode(ANGLES)
    assert tracker.totals["executions"] == plan.num_circuits
    assert max(r.num_allocs for r in tracker.history["resources"]) == plan.width == 2


def test_parallel_cuts_are_joined_and_separate_ones_multiply():
    def two_markers(x):
        qml.Toffoli([0, 1, 2])
        qml.WireCut(1)
        qml.RX(x[0], 2)
        qml.WireCut(2)
        qml.Toffoli([1, 2, 3])
        return qml.expval(qml.Z(3))

    (only,) = wc.plan(cut(two_markers, 3))(ANGLES).cuts
    assert (only.wires, only.gamma) == ((1, 2), 7)
    assert wc.plan(cut(fork, 2))(ANGLES).gamma == 9
    circuit, angles = round_trip(4, 2)
    plan = wc.plan(cut(circuit, 6))(angles)
    assert ([c.gamma for c in plan.cuts], plan.width) == ([7, 7], 6)


def test_what_cannot_affect_a_measurement_is_not_run():
    plan = wc.plan(cut(returning(pair_gates, lambda: qml.expval(qml.Z(0))), 2))(ANGLES)
    assert (plan.gamma, plan.cuts, [len(f.gates) for f in plan.fragments]) == (1, (), [2])


@pytest.mark.parametrize(
    ("options", "protocol", "reason"),
    [
        ({}, "exact", "no shots"),
        ({"shots": 100}, "adaptive", "fewest shots"),
        ({"shots": 100, "diff_method": "spsa"}, "static", "has shots"),
        ({"diff_method": "parameter-shift"}, "static", "parameter-shift"),
        ({"name": "lightning.qubit"}, "exact", "state-vector simulator"),
        ({"name": "default.mixed"}, "exact", "density-matrix simulator"),
        ({"name": "reference.qubit"}, "static", "no state"),
    ],
)
def test_auto_says_which_and_why(options, protocol, reason):
    plan = wc.plan(cut(pair, 2, **options))(ANGLES)
    assert plan.protocol == protocol
    assert reason in plan.reason


def test_protocols_are_values():
    assert wc.Dynamic() == wc.Dynamic(2, "pooled", "pednault") == "dynamic"
    assert wc.Dynamic(algorithm=1) not in ("dynamic", wc.Dynamic(), wc.Static())
    assert len({wc.Static(), wc.Static(), wc.Exact()}) == 2
    with pytest.raises(AttributeError):
        wc.Adaptive().rule = "weights"


@pytest.mark.parametrize(
    ("circuit", "falls_back"),
    [(line, False), (join, False), (local_fork, False), (fork, True), (ring, True)],
)
def test_the_plan_says_where_eigenvectors_give_way_to_weights(circuit, falls_back):
    plan = wc.plan(cut(circuit, 3, "adaptive", shots=1000))(ANGLES)
    assert ("fall back to weights" in str(plan)) == falls_back


def test_a_long_dynamic_chain_needs_no_more_circuits_than_a_short_one():
    circuit, angles = chain(12, 2, 1)
    assert wc.plan(cut(circuit, 2, "dynamic", shots=1000))(angles).num_circuits == 9


def test_shots_for_is_hoeffdings_bound():
    circuit = returning(pair_gates, lambda: qml.expval(2 * qml.Z(2) - 0.5 * qml.X(0) + 7.0))
    plan = wc.plan(cut(circuit, 2))(ANGLES)
    assert plan.shots_for(0.1, 0.05) == np.ceil(2 * (3 * 2.5 / 0.1) ** 2 * np.log(40))
    with pytest.raises(wc.CutError, match="epsilon > 0"):
        plan.shots_for(0, 0.05)


def test_printing():
    circuit, angles = chain(20, 6, 1, ising)
    plan = wc.plan(cut(circuit, 6))(angles)
    assert "gamma        1,162,261,467" in str(plan)
    assert "and 8 more" in str(plan)
    assert plan._repr_html_().count("<tr>") == len(str(plan).splitlines()) < 35


def test_the_drawing_colours_fragments_and_prices_cuts():
    fig, ax = wc.draw_mpl(cut(joint(2), 3))(ANGLES)
    assert "γ=7" in [text.get_text() for text in ax.texts]
    assert len({tuple(band.get_facecolor()[0]) for band in ax.collections}) == 2
    assert "2 fragments on at most 3 wires" in fig.get_suptitle()
    plt.close(fig)


def test_the_norm_counts_trainable_coefficients():
    def circuit(x):
        pair_gates(x)
        return qml.expval(qml.Hamiltonian(10 * x, [qml.Z(2), qml.X(0)]))

    assert wc.plan(cut(circuit, 2))(qml.numpy.array(ANGLES)).norm == pytest.approx(11)


def test_a_gamma_past_the_range_of_a_float():
    def circuit(_):
        for wire in range(700):
            qml.WireCut(wire)
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.Z(700))

    plan = wc.plan(cut(circuit, 2))(None)
    assert "gamma        inf" in str(plan)
    assert 9**699 < plan.shots_for(1, 0.5) < 9**700


def test_a_plan_in_parts_is_brief_and_adds_up():
    circuit, angles = layered(30, 2)
    qnode = cut(circuit, 5, cutting={"auto_cutter": True})
    plan = wc.plan(qnode)(angles)
    assert len(plan.parts) > 20
    assert (plan.gamma, plan.width) == (max(part.gamma for part in plan.parts), 5) == (3, 5)
    assert [f.index for f in plan.fragments] == list(range(plan.num_circuits))
    assert all(set(c.wires) <= set(plan.fragments[c.target].wires) for c in plan.cuts)
    assert f"chosen       {len(plan.parts)} parts with wire cuts" in str(plan)
    assert plan._repr_html_().count("<tr>") == len(str(plan).splitlines()) < 10
    assert plan.parts[0].parts == (plan.parts[0],)

    fig, ax = wc.draw_mpl(qnode)(angles)
    assert f"{len(plan.parts)} parts on at most 5 wires, γ ≤ 3" in fig.get_suptitle()
    assert "γ=3" in [text.get_text() for text in ax.texts]
    cells = sum(len(shade.get_paths()) for shade in fig.axes[1].collections)
    assert cells == sum(len(part.wires) for part in plan.parts)
    plt.close(fig)


def test_a_plan_counts_the_shots_and_circuits_of_a_gradient_on_any_device():
    circuit, angles = chain(2, 2, 1)
    device = qml.device("default.qubit", 2)
    qnode = qml.QNode(circuit, device, shots=1000)
    qnode = wc.cut_circuit(qnode, protocol="static", fast_simulation=False)
    with qml.Tracker(device) as tracker:
        plan = wc.plan(qnode, gradient=True)(angles)
        assert not tracker.totals
        jax.value_and_grad(qnode)(angles)
    assert plan.executions == tracker.totals["shots"]
    assert plan.num_circuits == tracker.totals["simulations"]
    assert f"{plan.executions:,}, for a value and its gradient" in str(plan)
    value = wc.plan(qnode)(angles)
    assert (value.executions, value.jobs, value.qpu_seconds) == (1000, None, None)
    assert wc.plan(qml.set_shots(qnode, None), gradient=True)(angles).executions is None
