"""With shots, a marked gate that separates nothing is cut inside its fragment."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from pl_wirecut._core.protocols.static.all_settings import AllSettings
from pl_wirecut._core.qnode import as_run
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
from tests.qpd.test_gate import GATES

X = np.array([0.7, 0.4])
pytestmark = pytest.mark.filterwarnings("error:.*(separates nothing|runs uncut)")


def energy():
    return qml.expval(qml.Z(1) @ qml.Z(2) + qml.X(0) + qml.X(2) - qml.Y(1) @ qml.Z(3))


def ring(gate, measure=energy, layers=1):
    """The line 1, 0, 3, 2, which the marked gate closes."""

    def circuit(x):
        for wire in range(4):
            qml.RY(x[1] + 0.4 * wire, wire)
        for _ in range(layers):
            qml.CRX(0.8, [0, 1])
            qml.CRX(0.6, [3, 2])
            qml.CRY(0.7, [0, 3])
            wc.GateCut(gate(x[0]))
            qml.CRY(0.5, [1, 0])
            qml.RX(0.5, 1)
            qml.RY(-0.9, 2)
        return measure()

    return circuit


def zz(t):
    return qml.IsingZZ(t, [1, 2])


def cz(_):
    return qml.CZ([1, 2])


def without_noise(qnode, x):
    """The terms' sum from the very circuits that the shots would run, each simulated exactly."""
    cutter = as_run(qnode).compile_pipeline[-1].args[0]
    prepared = cutter.prepare(qnode.construct((x,), {}))
    task = prepared.parts.parts[0].task
    listed = AllSettings(task, cuts := task.decompositions())
    (tomography,) = listed.tomographies
    tapes = [tape.copy(shots=None) for tape in tomography.tapes(task.gates(tomography.fragment))]
    results = qnode.device.execute(tapes)
    return prepared.result_builder.results(listed.join([listed.table(0, results)], cuts))[0]


ON_MIXED = pytest.param(("default.mixed", 5), marks=[pytest.mark.slow, pytest.mark.built_in])
"""That device runs its own circuits either way, so ``--on-devices`` would only repeat the test."""


@pytest.mark.parametrize("device", [("default.qubit", 4), ON_MIXED])
@pytest.mark.parametrize("name", GATES)
def test_the_terms_add_up_to_the_gate(name, device):
    circuit = ring(GATES[name][0])
    qnode = cut(circuit, device[1], "static", device[0], shots=10**6)
    plan = wc.plan(qnode)(X)
    assert (len(plan.fragments), plan.width) == (1, device[1])
    assert [(each.source, each.target) for each in plan.cuts] == [(0, 0)]
    assert_same(without_noise(qnode, X), uncut(circuit)(X))


def test_no_circuit_holds_the_gate():
    qnode = cut(ring(cz), 4, shots=1000)
    plan, (tapes, _) = wc.plan(qnode)(X), qml.workflow.construct_batch(qnode, level="user")(X)
    assert (plan.gamma, plan.protocol) == (3, "static")
    assert "cut in 0     CZ on wires 1, 2; gamma 3" in str(plan)
    assert len(tapes) == plan.num_circuits == 6 * 2
    assert not any({1, 2} <= set(op.wires) for tape in tapes for op in tape.operations)


@pytest.mark.parametrize("protocol", ["auto", *SAMPLING_PROTOCOLS], ids=str)
def test_values_gradients_and_error_bars(protocol):
    circuit = ring(zz)
    qnode = cut(circuit, 4, protocol, shots=20_000)
    assert_estimates(qnode, uncut(circuit), X)
    assert_mean_is([jacobian(qnode, X) for _ in range(REPEATS)], jacobian(uncut(circuit), X))


@pytest.mark.slow
@pytest.mark.built_in
@pytest.mark.parametrize("name", ["ZZ", "XY", "CRot"])
@pytest.mark.parametrize("angle", [0.0, 1.6])
def test_the_gates_own_angle_is_trained_under_jit(name, angle):
    circuit = ring(GATES[name][0])

    def own(qnode):
        return jax.grad(lambda t: qnode([t, 0.4]))

    step = jax.jit(own(cut(circuit, 4, shots=400_000)))
    assert_mean_is([step(angle) for _ in range(REPEATS)], own(uncut(circuit))(angle))


def test_every_measurement():
    def measure():
        return qml.probs([2, 1]), qml.var(qml.Z(1) @ qml.X(2)), qml.expval(qml.Projector([1], 2))

    circuit = ring(cz, measure)
    assert_estimates(cut(circuit, 4, shots=50_000), uncut(circuit), X)
    qnode = cut(ring(cz, lambda: qml.sample(wires=[2, 1])), 4, shots=20_000)
    frequencies = [np.bincount(qnode(X) @ [2, 1], minlength=4) / 20_000 for _ in range(REPEATS)]
    assert_mean_is(frequencies, uncut(circuit)(X)[0])


def test_the_error_bar_is_the_spread():
    qnode = wc.estimate(cut(ring(cz), 4, shots=3000))
    found = [qnode(X) for _ in range(60)]
    ratio = np.std([e.value for e in found], ddof=1) / np.mean([e.stderr for e in found])
    assert abs(ratio - 1) < 4 / (2 * len(found)) ** 0.5


def test_a_term_pays_only_for_the_cuts_in_its_light_cone():
    def circuit():
        for wire in range(6):
            qml.RY(1.1, wire)
        for wire in range(5):
            qml.CZ([wire, wire + 1])
        wc.GateCut(qml.CZ([5, 0]))
        return qml.expval(qml.X(0)), qml.expval(qml.X(3))

    near, far = wc.estimate(cut(circuit, 6, shots=30_000))()
    expected = np.array(uncut(circuit)())
    assert_within([near.value, far.value], [near.stderr, far.stderr], expected)
    assert far.stderr == pytest.approx(((1 - expected[1] ** 2) / 30_000) ** 0.5, rel=0.2)
    assert near.stderr > 2 * far.stderr


@pytest.mark.built_in
@pytest.mark.parametrize("device", [("default.qubit", 4), ON_MIXED])
def test_many_are_drawn(device):
    (name, wires), circuit = device, ring(lambda t: zz(t / 3), layers=3)
    qnode = cut(circuit, wires, name=name, shots=20_000, cutting={"max_circuits": 100})
    assert "drawn" in wc.plan(qnode)(X).notes[0]
    assert_gives(lambda: qnode(X), uncut(circuit)(X), shots=True)


@pytest.mark.parametrize(
    "protocol", ["auto", "static", pytest.param("dynamic", marks=pytest.mark.built_in)]
)
def test_beside_cuts_that_separate(protocol):
    def circuit(x):
        ring(zz, lambda: None)(x)
        qml.WireCut(2)
        qml.CRY(x[1], [2, 4])
        qml.RY(0.8, 5)
        wc.GateCut(qml.IsingXX(0.4, [4, 5]))
        return qml.expval(qml.Z(1) @ qml.Z(4) + qml.Z(2) @ qml.Z(5))

    qnode = cut(circuit, 4, protocol, shots=100_000)
    assert sorted(each.source == each.target for each in wc.plan(qnode)(X).cuts) == [0, 0, 1]
    assert_estimates(qnode, uncut(circuit), X)
    assert_mean_is([jacobian(qnode, X) for _ in range(8)], jacobian(uncut(circuit), X))


def test_a_batch():
    circuit, batch = ring(zz), np.array([[0.7, -0.6], [0.4, 0.9]])
    qnode = cut(circuit, 4, shots=20_000)
    assert_gives(lambda: qnode(batch), uncut(circuit)(batch), shots=True)


def test_the_parts_of_a_marked_gate_that_separates_are_not_all_cut():
    def circuit(is_ring):
        qml.CZ([0, 1])
        if is_ring:
            qml.CZ([0, 2])
        wc.GateCut(qml.prod(qml.IsingXX(0.3, [0, 1]), qml.IsingYY(0.3, [1, 2])))
        return qml.expval(qml.Z(1))

    plan = wc.plan(cut(circuit, 3, shots=1000))
    assert [each.gate for each in plan(False).cuts] == ["IsingYY"]
    assert [each.gate for each in plan(True).cuts] == ["IsingYY", "IsingXX"]


@pytest.mark.parametrize(
    ("options", "layers", "why"),
    [
        ({"name": "default.mixed", "shots": 3000}, 1, "mid-circuit measurement or a spare wire"),
        ({"shots": 3000, "cutting": {"max_circuits": 5}, "protocol": "dynamic"}, 1, "max_circuits"),
        ({"shots": 3000}, 5, "standard error would be about"),
    ],
)
def test_it_runs_as_the_gate_where_it_cannot_be_cut(options, layers, why):
    circuit = ring(cz, layers=layers)
    qnode = cut(circuit, 4, **options)
    plan = wc.plan(qnode)(X)
    assert not plan.cuts
    assert why in plan.notes[-1]
    with pytest.warns(UserWarning, match=rf"wc.GateCut on wires \[1, 2\] separates nothing.*{why}"):
        assert_gives(lambda: qnode(X), uncut(circuit)(X), shots=True)


def test_a_budget_that_is_enough_only_for_the_gate():
    def circuit():
        qml.X(0)
        qml.CNOT([0, 1])
        wc.GateCut(qml.CNOT([1, 0]))
        return qml.expval(qml.Z(0))

    with pytest.warns(UserWarning, match="separates nothing"):
        assert cut(circuit, 2, shots=1)() == 1


def test_a_trained_matrix_under_jit_runs_as_the_gate():
    circuit = ring(lambda t: qml.QubitUnitary(qml.IsingZZ.compute_matrix(t), [1, 2]))
    qnode = jax.jit(cut(circuit, 4, shots=5000))
    with pytest.warns(UserWarning, match="separates nothing.*no shift rule"):
        assert_gives(lambda: qnode(X), uncut(circuit)(X), shots=True)


def test_without_shots_it_runs_as_the_gate_and_says_so():
    circuit = ring(zz)
    with pytest.warns(UserWarning, match=r"No wc.GateCut divides .* cut only with shots"):
        assert_same(cut(circuit, 4)(X), uncut(circuit)(X))
    with pytest.raises(wc.CutError, match=r"No wc.GateCut divides this circuit, so it needs 4"):
        cut(circuit, 3, shots=1000)(X)


def test_a_bare_tape_keeps_the_gate_so_that_any_device_can_run_it():
    circuit = ring(cz)
    with pytest.warns(UserWarning, match="separates nothing.*Cut a QNode"):
        tapes, finish = wc.cut_circuit(qml.tape.make_qscript(circuit, shots=5000)(X))
    device = qml.device("default.mixed", wires=4, seed=1)
    assert_gives(lambda: finish(device.execute(tapes)), uncut(circuit)(X), shots=True)


def extrapolated(qnode):
    noise = qml.noise
    return noise.mitigate_with_zne(qnode, [1, 3], noise.fold_global, noise.richardson_extrapolate)


@pytest.mark.parametrize("transform", [extrapolated, qml.defer_measurements])
def test_under_a_transform_that_takes_no_measurement_it_runs_as_the_gate(transform):
    qnode = transform(cut(ring(cz), 4, shots=5000))
    with pytest.warns(UserWarning, match="separates nothing.*A transform above the cut"):
        assert_gives(lambda: qnode(X), uncut(ring(cz))(X), shots=True)


def test_under_another_transform_it_is_cut():
    qnode = qml.transforms.merge_rotations(cut(ring(cz), 4, shots=20_000))
    assert wc.plan(qnode)(X).gamma == 3
    assert_gives(lambda: qnode(X), uncut(ring(cz))(X), shots=True)


def test_the_drawing_shows_the_cut():
    figure, axes = wc.draw_mpl(cut(ring(cz), 4, shots=1000))(X)
    assert "γ=3" in [text.get_text() for text in axes.texts]
    plt.close(figure)


@pytest.mark.torch
def test_in_torch():
    circuit = ring(zz)
    qnode = cut(circuit, 4, shots=100_000)
    gradients = [value_and_grad_in_torch(qnode, X)[1] for _ in range(REPEATS)]
    assert_mean_is(gradients, jacobian(uncut(circuit), X)[0])
