"""``reuse_qubits=True`` against the uncut circuit, on devices that refuse any further wire."""

import pickle
from dataclasses import dataclass

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pl_wirecut as wc
from benchmarks.workloads import (
    chain,
    ising,
    layered,
    parity,
    qaoa,
    round_trip,
    trotter,
    without_markers,
)
from pl_wirecut._core.planning.partition import partition, steps_of
from pl_wirecut._core.planning.reuse import with_reuse
from tests.oracle import (
    REPEATS,
    SAMPLING_PROTOCOLS,
    assert_estimates,
    assert_gives,
    assert_mean_is,
    assert_same,
    assert_within,
    cut,
    jacobian,
    uncut,
    value_and_grad_in_torch,
)

X = np.array([0.7, 0.4])
pytestmark = pytest.mark.filterwarnings("error:.*runs uncut")


def reusing(circuit, wires, protocol="auto", shots=20_000, name="default.qubit", **cutting):
    return cut(
        circuit, wires, protocol, name, shots=shots, cutting={"reuse_qubits": True} | cutting
    )


def energy():
    return qml.expval(qml.Z(0) @ qml.Z(4) + qml.X(1) - qml.Y(2) @ qml.Z(3) + qml.Z(4))


def ladder(measure=energy, wires=5, between=lambda x, wire: None):
    def circuit(x):
        for wire in range(wires):
            qml.RY(x[0] + 0.2 * wire, wire)
        for wire in range(wires - 1):
            between(x, wire)
            qml.CRX(x[1] + 0.6, [wire, wire + 1])
        return measure()

    return circuit


def regular(nodes, seed=0):
    return nx.random_regular_graph(3, nodes, seed)


@pytest.mark.parametrize(
    ("workload", "width"),
    [
        (chain(20, 6, 1), 3),
        (layered(100, 2, parity), 3),
        (layered(30, 6, parity), 7),
        (trotter(40, 6, parity), 7),
        (qaoa(regular(50)), 10),
    ],
)
def test_the_widths_of_the_greedy_order_are_reached(workload, width):
    circuit, angles = workload
    plan = wc.plan(reusing(without_markers(circuit), None))(angles)
    assert plan.width <= width
    assert (plan.gamma, plan.width + plan.resets) == (1, len(plan.wires))


@pytest.mark.parametrize("wires", [2, 3, 4, 5])
def test_no_more_resets_than_the_width_calls_for(wires):
    qnode = reusing(ladder(), wires)
    plan = wc.plan(qnode)(X)
    assert (plan.width, plan.resets, plan.width_without_reuse) == (wires, 5 - wires, 5)
    if wires == 5:
        assert "No qubit is reused" in str(plan)
        return
    assert f"resets       {5 - wires}; without qubit reuse the width is 5" in str(plan)
    with qml.Tracker(qnode.device) as tracker:
        assert_estimates(qnode, uncut(ladder()), X)
    for resources in tracker.history["resources"]:
        assert resources.gate_types["MidMeasureMP"] == 5 - wires


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_every_measurement(name):
    def measure():
        hermitian = qml.Hermitian([[1, 0.5j], [-0.5j, -0.2]], 0)
        means = map(qml.expval, [hermitian, qml.Projector([0, 1], [1, 4])])
        return *means, energy(), qml.probs([4, 0, 2]), qml.var(qml.X(0) @ qml.Z(3))

    assert_estimates(
        reusing(ladder(measure), 2, name=name, shots=60_000), uncut(ladder(measure)), X
    )
    qnode = reusing(ladder(lambda: qml.sample(wires=[4, 0, 1])), 2, name=name, shots=3000)
    found = [np.bincount(qnode(X) @ [4, 2, 1], minlength=8) / 3000 for _ in range(REPEATS)]
    assert_mean_is(found, uncut(ladder(lambda: qml.probs([4, 0, 1])))(X))


def with_wire_cut(x, wire):
    if wire == 2:
        qml.WireCut(2)


def with_gate_cut(x, wire):
    if wire == 3:
        wc.GateCut(qml.IsingZZ(x[1], [3, 0]))


@pytest.mark.parametrize("protocol", ["auto", *SAMPLING_PROTOCOLS], ids=str)
@pytest.mark.parametrize("between", [with_wire_cut, with_gate_cut])
def test_values_gradients_and_error_bars_with_marked_cuts(between, protocol):
    circuit = ladder(between=between)
    qnode = reusing(circuit, 2, protocol, shots=12_000)
    plan = wc.plan(qnode)(X)
    assert (plan.width, len(plan.cuts)) == (2, 1)
    assert all(fragment.resets for fragment in plan.fragments)
    assert_estimates(qnode, uncut(circuit), X)
    if protocol in ("auto", "static", "dynamic"):
        assert_mean_is([jacobian(qnode, X) for _ in range(8)], jacobian(uncut(circuit), X))


@pytest.mark.parametrize("protocol", ["auto", "static", "dynamic"])
def test_a_joint_cut_and_a_partition(protocol):
    circuit, angles = chain(2, 5, 2, ising)
    qnode = reusing(circuit, 4, protocol, shots=60_000)
    assert wc.plan(qnode)(angles).resets == 2
    assert_estimates(qnode, uncut(circuit), angles)
    circuit, angles = layered(8, 1)
    qnode = reusing(circuit, 2, protocol, partition=[range(4), range(4, 8)])
    assert (wc.plan(qnode)(angles).resets, wc.plan(qnode)(angles).gamma) == (4, 3)
    assert_estimates(qnode, uncut(circuit), angles)


def test_a_wire_that_leaves_and_comes_back_takes_one_qubit():
    circuit, angles = round_trip(3, 1)
    with pytest.raises(wc.CutError, match="needs 4 wires"):
        cut(circuit, 3, shots=1000)(angles)
    assert_estimates(reusing(circuit, 3, shots=60_000), uncut(circuit), angles)


@pytest.mark.parametrize("reset", [False, True])
def test_the_circuits_own_measurements_and_conditions(reset):
    def between(x, wire):
        if wire == 2:
            outcome = qml.measure(1, reset=reset)
            qml.RY(0.9, 1)
            qml.cond(outcome, qml.RY)(x[0] + 1, 4)

    circuit = ladder(between=between)
    qnode = reusing(circuit, 3)
    assert_estimates(qnode, uncut(circuit), X)
    assert_mean_is([jacobian(qnode, X) for _ in range(8)], jacobian(uncut(circuit), X))


def test_states_templates_and_named_wires():
    def circuit(x):
        qml.StatePrep(np.array([0.6, 0.48j, 0, 0.64]), ["a", "b"])
        qml.BasisState(np.array([1, 0]), ["d", "e"])
        qml.BasicEntanglerLayers(qml.math.stack([x]), ["b", "c"])
        qml.Toffoli(["c", "d", "e"])
        return qml.expval(qml.Z("a") @ qml.Z("e") + qml.Z("b") - qml.Z("d"))

    assert_estimates(reusing(circuit, 3), uncut(circuit), X)


def test_under_jit_and_in_a_batch():
    qnode, batch = reusing(ladder(), 2), np.array([[0.7, -0.6], [0.4, 0.9]])
    step = jax.jit(jax.grad(qnode))
    assert_mean_is([step(X) for _ in range(8)], jacobian(uncut(ladder()), X)[0])
    assert_gives(lambda: qnode(batch), uncut(ladder())(batch), shots=True)
    assert wc.plan(pickle.loads(pickle.dumps(reusing(ghz, 2))))().resets == 148


@pytest.mark.torch
def test_in_torch():
    qnode = reusing(ladder(), 2)
    gradients = [value_and_grad_in_torch(qnode, X)[1] for _ in range(8)]
    assert_mean_is(gradients, jacobian(uncut(ladder()), X)[0])


def ghz(also=lambda: ()):
    qml.RY(1.0, 0)
    for wire in range(149):
        qml.CNOT([wire, wire + 1])
    qml.X(7)
    return qml.sample(wires=range(149, -1, -1)), *also()


def assert_correlated(bits):
    assert ((bits ^ bits[:, :1]) == (np.arange(150) == 149 - 7)).all()
    chance = np.sin(0.5) ** 2
    assert_within(bits[:, 0].mean(), (2 * chance * (1 - chance) / len(bits)) ** 0.5, chance)


@pytest.mark.parametrize("wires", [2, 24])
@pytest.mark.built_in
def test_samples_of_150_wires_are_correlated(wires):
    qnode = reusing(ghz, wires, shots=4000)
    assert_correlated(qnode()[0])
    assert_correlated(np.asarray(jax.jit(qnode)()[0]))
    bits, mean = qnode(lambda: [qml.expval(qml.Z(3))])
    assert_correlated(bits)
    assert_within(mean, 2 / 4000**0.5, np.cos(1.0))


def test_wide_counts_and_a_function_of_the_bits_on_the_device_itself():
    def circuit(kind):
        qml.QueuingManager.remove(ghz()[0])
        return kind(wires=range(150))

    counts = reusing(circuit, 2, shots=300, fast_simulation=False)(qml.counts)
    assert {outcome.count("1"): n > 30 for outcome, n in counts.items()} == {1: True, 149: True}
    qnode = reusing(
        circuit, 2, shots=2000, classical_processing_fn=lambda bits: bits[3] * bits[140]
    )
    assert_within(qnode(qml.sample), 0.01, np.sin(0.5) ** 2)


def test_wide_samples_of_sections_that_no_gate_joins_are_independent():
    def circuit():
        for first in (0, 25):
            qml.Hadamard(first)
            for wire in range(first, first + 24):
                qml.CNOT([wire, wire + 1])
        return qml.sample(wires=range(51))

    signs = 1 - 2 * reusing(circuit, 2, shots=4000)()
    assert (signs[:, 0] == signs[:, 24]).all()
    assert (signs[:, 50] == 1).all()
    assert abs(np.mean(signs[:, 24] * signs[:, 25])) < 4.5 / 4000**0.5


def random_bits(also=lambda: ()):
    """A line of 24, and one more wire by itself."""
    for wire in range(25):
        qml.Hadamard(wire)
    for wire in range(23):
        qml.CZ([wire, wire + 1])
    return qml.sample(wires=range(25)), *also()


def test_each_wide_sample_is_a_shot_of_its_own_and_half_are_beside_other_measurements():
    qnode = reusing(random_bits, 3, shots=200)
    assert len(np.unique(qnode()[0][:, :24], axis=0)) == 200
    means = [qnode()[0][:, 24].mean() for _ in range(REPEATS)]
    assert np.std(means, ddof=1) < (1 + 4 / (2 * REPEATS) ** 0.5) * 0.5 / 200**0.5
    bits, _ = qnode(lambda: [qml.expval(ising(24))])
    assert len(np.unique(bits[:, :24], axis=0)) == 100


def test_without_reuse_wide_samples_warn_if_they_repeat_few_shots():
    def circuit():
        for wire in range(26):
            qml.Hadamard(wire)
        for wire in range(20):
            qml.CZ([wire, wire + 1])
        return qml.sample(wires=range(26))

    qnode = cut(circuit, 21, name="default.clifford", shots=120)
    with pytest.warns(UserWarning, match="runs uncut|The 120 samples repeat 20 shots") as caught:
        assert len(np.unique(qnode()[:, :21], axis=0)) == 20
    assert "repeat 20 shots" in str(caught[0].message)


def test_wide_samples_of_a_fragment_with_a_cut_are_refused():
    def circuit():
        for wire in range(30):
            if wire == 25:
                qml.WireCut(wire)
            qml.CNOT([wire, wire + 1])
        return qml.sample(wires=range(31))

    with pytest.raises(wc.CutError, match=r"holds 25 of the sampled wires.*no cut"):
        reusing(circuit, 2)()


KINDS = [qml.CNOT, qml.CZ, qml.CY, qml.IsingXX, qml.IsingZZ, qml.CRY, qml.IsingXY]


@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(KINDS), st.integers(0, 4), st.sampled_from([1, 2]), st.booleans()
        ),
        min_size=5,
        max_size=12,
    )
)
def test_the_schedule_keeps_the_circuits_unitary(gates):
    operations = [
        kind(*[0.7] * kind.num_params, wires=[wire, wire + step][:: -1 if is_flipped else 1])
        for kind, wire, step, is_flipped in gates
    ]
    for fragment in with_reuse(partition(steps_of(operations), tuple(range(7))), None).fragments:
        if fragment.reuse:
            orders = [p for p, _ in fragment.gates], [step.name for step in fragment.reuse.steps]
            tapes = (qml.tape.QuantumScript([operations[p] for p in order]) for order in orders)
            assert_same(*(qml.matrix(tape, range(7)) for tape in tapes))


def test_without_shots_it_changes_nothing_and_says_so():
    circuit = ladder(between=with_wire_cut)
    qnode = reusing(circuit, 3, shots=None, name="default.mixed")
    assert_same(qnode(X), uncut(circuit)(X))
    assert "changes nothing without shots" in str(wc.plan(qnode)(X))
    with pytest.raises(wc.CutError, match=r"needs 3 wires.*changes nothing without shots"):
        reusing(circuit, 2, shots=None)(X)


@dataclass(frozen=True, eq=False)
class Own(wc.Static):
    pass


def test_refusals_come_before_any_shot():
    circuit, angles = layered(10, 3, parity)
    for qnode, message in [
        (reusing(circuit, 4, name="default.mixed"), "measure and reset mid-circuit"),
        (reusing(circuit, 3), "needs 4 wires with qubit reuse.*auto_cutter=True"),
        (reusing(circuit, 4, Own()), "Own is not one of the package's protocols"),
    ]:
        with qml.Tracker(qnode.device) as tracker, pytest.raises(wc.CutError, match=message):
            qnode(angles)
        assert not tracker.totals
    with pytest.raises(wc.CutError, match="must be True or False"):
        reusing(circuit, 4, reuse_qubits=3)


def test_a_cut_that_reuse_needs_is_not_given_up():
    qnode = reusing(ladder(between=with_gate_cut), 2)
    with pytest.raises(wc.CutError, match=r"fits the device only if the gate on wires \[3, 0\]"):
        qml.defer_measurements(qnode)(X)


def test_a_bare_tape():
    tape = qml.tape.make_qscript(ladder(), shots=4000)(X)
    tapes, finish = wc.cut_circuit(tape, reuse_qubits=True, device_wires=2)
    device = qml.device("default.qubit", wires=2, seed=1)

    def run():
        return finish(qml.execute(tapes, device, mcm_method="tree-traversal"))

    assert_gives(run, uncut(ladder())(X), shots=True)


def test_the_drawings_show_the_resets():
    qnode = reusing(ladder(lambda: qml.expval(parity(5))), 3)
    figure, axes = wc.draw_mpl(qnode)(X)
    assert {"|0⟩ → 3", "|0⟩ → 4"} <= {text.get_text() for text in axes.texts}
    assert "with 2 resets" in figure.get_suptitle()
    plt.close(figure)
    assert qml.draw(qnode)(X).count("│0⟩") == 2
