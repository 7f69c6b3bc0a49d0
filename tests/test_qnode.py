"""A cut QNode among PennyLane's other transforms, tools and optimisers."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cloudpickle
import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane import noise
from pennylane import numpy as pnp

import pl_wirecut as wc
from tests.circuits import ANGLES, line, pair, pair_gates, returning
from tests.oracle import (
    SAMPLING_PROTOCOLS,
    assert_gives,
    assert_matches,
    assert_same,
    cut,
    jacobian,
    uncut,
)

SHOTS = 20_000
EVERY_PROTOCOL = [
    *((protocol, None) for protocol in ("exact", "static", "dynamic")),
    *((protocol, SHOTS) for protocol in SAMPLING_PROTOCOLS),
]
TRAINED = pnp.array(ANGLES)
extrapolated = partial(
    noise.mitigate_with_zne,
    scale_factors=[1, 3],
    folding=noise.fold_global,
    extrapolate=noise.richardson_extrapolate,
)


@qml.transform
def turn_further(tape):
    """Lengthen RX(0.3), if it is on a wire of the device. In the whole circuit, it is not."""
    gates = [[op] * (5 if op in (qml.RX(0.3, 0), qml.RX(0.3, 1)) else 1) for op in tape.operations]
    return [tape.copy(operations=[op for run in gates for op in run])], lambda results: results[0]


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "shots"), EVERY_PROTOCOL, ids=str)
def test_a_later_transform_acts_on_the_circuits_that_run(protocol, shots):
    def tilted(x):
        pair_gates(x)
        qml.RX(1.2, 2)
        return qml.expval(qml.Z(2) + qml.Y(2))

    circuit = returning(pair_gates, lambda: qml.expval(qml.Z(2) + qml.Y(2)))
    node = turn_further(cut(circuit, 2, protocol, shots=shots))
    assert abs(uncut(tilted)(ANGLES) - uncut(circuit)(ANGLES)) > 0.2
    assert_gives(lambda: node(ANGLES), uncut(tilted)(ANGLES), shots)
    assert_gives(lambda: jacobian(node, ANGLES), jacobian(uncut(tilted), ANGLES), shots)


@pytest.mark.parametrize(("protocol", "shots"), EVERY_PROTOCOL, ids=str)
def test_a_later_transform_may_not_swap_the_measurements(protocol, shots):
    node = cut(returning(pair_gates, lambda: qml.probs([0, 1, 2])), 2, protocol, shots=shots)
    with qml.Tracker(node.device) as tracker, pytest.raises(wc.CutError, match="Fisher"):
        qml.gradients.classical_fisher(node)(TRAINED)
    assert not tracker.totals


@pytest.mark.parametrize(
    ("protocol", "shots"), [("static", None), ("static", 10**6), ("adaptive", 10**6)]
)
def test_extrapolation_removes_noise(protocol, shots):
    node = cut(line, 2, protocol, "default.mixed", shots=shots)

    def noisy(node):
        on_pairs = qml.BooleanFn(lambda op: len(op.wires) == 2)
        return qml.add_noise(node, qml.NoiseModel({on_pairs: partial(flip, chance=0.02)}))

    expected = uncut(line)(ANGLES)
    error = abs(noisy(node)(ANGLES) - expected)
    assert error > 0.1
    assert_same(noisy(extrapolated(node))(ANGLES), expected, error / 3)


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_extrapolation_without_noise_changes_nothing(name):
    assert_matches(extrapolated(cut(line, 2, name=name)), uncut(line), ANGLES)


@pytest.mark.parametrize(
    "transform",
    [
        qml.compile,
        qml.simplify,
        qml.transforms.split_non_commuting,
        qml.transforms.merge_rotations,
        qml.transforms.broadcast_expand,
        qml.devices.preprocess.measurements_from_samples,
        partial(qml.map_wires, wire_map={0: 1, 1: 0}),
    ],
)
@pytest.mark.parametrize(
    ("name", "protocol", "shots"),
    [
        ("default.qubit", "auto", None),
        ("lightning.qubit", "auto", None),
        ("lightning.qubit", "adaptive", SHOTS),
    ],
)
def test_transforms_that_keep_the_meaning(transform, name, protocol, shots):
    node = transform(cut(pair, 2, protocol, name, shots=shots))
    assert_gives(lambda: node(ANGLES), uncut(pair)(ANGLES), shots)


def flip(op, chance=0.1, **_):
    for wire in op.wires:
        qml.BitFlip(chance, wire)


def over_rotate(op, **_):
    qml.RY(0.5 * op.data[0], op.wires)


def read_noisily(condition):
    return partial(qml.add_noise, noise_model=qml.NoiseModel({}, meas_map={condition: flip}))


@pytest.mark.parametrize(("protocol", "shots"), [("static", None), ("adaptive", SHOTS)])
def test_readout_noise_on_every_measurement(protocol, shots):
    node = cut(pair, 2, protocol, "default.mixed", shots=shots)
    noisy = read_noisily(qml.BooleanFn(lambda _: True))(node)
    # Each readout shrinks Z by 0.8: that of the cut wire, and that of the result.
    assert_gives(lambda: noisy(ANGLES), 0.64 * uncut(pair)(ANGLES), shots)


@pytest.mark.parametrize(
    ("transform", "protocol", "message"),
    [
        (read_noisily(noise.meas_eq(qml.expval)), "static", "meas_map"),
        (read_noisily(noise.meas_eq(qml.expval)), "adaptive", "meas_map"),
        (partial(extrapolated, extrapolate=noise.exponential_extrapolate), "static", "not linear"),
        (extrapolated, wc.Adaptive("monte-carlo"), "each shot as it came"),
        (partial(qml.add_noise, noise_model=qml.NoiseModel({}), level="top"), "auto", "taken the"),
        (qml.metric_tensor, "auto", "QNGOptimizer"),
        (qml.matrix, "auto", "each fragment"),
    ],
)
def test_later_transforms_that_are_refused(transform, protocol, message):
    node = cut(pair, 2, protocol, "default.mixed", shots=1000)
    with qml.Tracker(node.device) as tracker, pytest.raises(wc.CutError, match=message):
        transform(node)(ANGLES)
    assert not tracker.totals


def test_the_dynamic_protocols_measurements_cannot_be_deferred():
    with pytest.raises(wc.CutError, match="mid-circuit measurements on which"):
        qml.defer_measurements(cut(pair, 8, "dynamic", shots=100))(ANGLES)


def test_rounds_refuse_a_gradient_that_a_later_transform_would_spoil():
    model = qml.NoiseModel({noise.op_eq(qml.RY): over_rotate})
    node = qml.add_noise(cut(pair, 2, "adaptive", shots=SHOTS), model)
    assert_gives(lambda: node(ANGLES), uncut(pair)(1.5 * ANGLES), SHOTS)
    with pytest.raises(wc.CutError, match="changes how RY depends"):
        qml.grad(node)(TRAINED)
    node = cut(pair, 2, "adaptive", shots=1000)
    with pytest.raises(wc.CutError, match="adds a trainable"):
        qml.grad(lambda a: noise.insert(node, qml.RX, a, "end")(ANGLES))(pnp.array(0.1))


def test_a_tape_that_stands_for_rounds_cannot_be_transformed_by_hand():
    node = cut(pair, 2, "adaptive", shots=SHOTS)
    tapes, finish = qml.workflow.construct_batch(node)(ANGLES)
    assert_gives(lambda: finish(qml.execute(tapes, node.device))[0], uncut(pair)(ANGLES), SHOTS)
    with pytest.raises(wc.CutError, match="chosen while it runs"):
        qml.execute(noise.insert(tapes, qml.RX, 0.1)[0], node.device)


@pytest.mark.parametrize("protocol", ["auto", "adaptive", wc.Adaptive("monte-carlo")], ids=str)
def test_draw_and_specs_show_rounds_as_circuits(protocol):
    node = cut(pair, 2, protocol, shots=1000)
    with qml.Tracker(node.device) as tracker:
        assert "2: " not in qml.draw(node)(ANGLES)
        assert {r.num_allocs for r in qml.specs(node)(ANGLES).resources} == {2}
    assert not tracker.totals


def test_batch_params_and_batch_input():
    batch = pnp.stack([TRAINED, 2 * TRAINED, -TRAINED], axis=1)
    assert_same(qml.batch_params(cut(pair, 2))(batch), uncut(pair)(batch))
    inputs = [np.array([0.1, 0.7]), 0.3]
    assert_same(qml.batch_input(cut(pair, 2), argnum=0)(inputs), uncut(pair)(inputs))


def test_the_spectrum_is_that_of_the_whole_circuit():
    spectrum = qml.fourier.qnode_spectrum
    assert spectrum(cut(pair, 2))(TRAINED) == spectrum(uncut(pair))(TRAINED)


@pytest.mark.filterwarnings("ignore:No qml.WireCut")  # the first layer's circuit ends before it
def test_the_natural_gradient_with_the_metric_cut_too():
    plain = qml.QNode(pair, qml.device("default.qubit", wires=2))
    metric = wc.cut_circuit(qml.metric_tensor(plain, approx="block-diag"))
    found = qml.QNGOptimizer().step(wc.cut_circuit(plain), TRAINED, metric_tensor_fn=metric)
    assert_same(found, qml.QNGOptimizer().step(uncut(pair), TRAINED))


@pytest.mark.parametrize(
    ("optimiser", "message"),
    [
        (qml.QNGOptimizer(), "metric_tensor_fn"),
        (qml.QNSPSAOptimizer(blocking=False), "such as SPSAOptimizer"),
        (qml.ShotAdaptiveOptimizer(10), "ShotAdaptiveOptimizer"),
    ],
)
@pytest.mark.parametrize("protocol", ["static", "adaptive"])
def test_optimisers_that_are_refused(optimiser, message, protocol):
    with pytest.raises(wc.CutError, match=message):
        optimiser.step(cut(pair, 3, protocol, shots=1000), TRAINED)


def test_update_plans_the_cut_anew():
    node = qml.transforms.merge_rotations(cut(pair, 2))
    assert wc.plan(node)(ANGLES).protocol == "exact"
    moved = node.update(device=qml.device("lightning.qubit", wires=["a", "b"]))
    for updated in (moved, node.update(diff_method="parameter-shift")):
        assert wc.plan(updated)(ANGLES).protocol == "static"
        assert len(updated.compile_pipeline) == 2
        assert_matches(updated, uncut(pair), ANGLES)


@pytest.mark.parametrize("module", [pickle, cloudpickle])
@pytest.mark.parametrize(("protocol", "shots"), [("auto", None), ("auto", 1000)])
def test_a_copy_through_pickle_carries_on_alike(module, protocol, shots):
    options = {"design": wc.designs.mub, "auto_cutter": True}
    node = cut(pair, 2, protocol, shots=shots, cutting=options)
    node(ANGLES)
    twin = pickle.loads(module.dumps(node))
    assert twin(ANGLES) == node(ANGLES)
    assert wc.plan(twin)(ANGLES).width == 2


@pytest.mark.parametrize("tool", [wc.plan, wc.estimate])
def test_the_function_of_a_tool_can_be_sent_to_a_worker(tool):
    function = tool(cut(pair, 2))
    assert repr(pickle.loads(cloudpickle.dumps(function))(ANGLES)) == repr(function(ANGLES))


def layer_circuit(inputs, weights):
    qml.AngleEmbedding(inputs, wires=range(3))
    return pair(weights)


@pytest.mark.torch
@pytest.mark.parametrize("module", [pickle, cloudpickle])
def test_a_torch_model_survives_pickle(module):
    torch = pytest.importorskip("torch")
    model = torch.nn.Sequential(qml.qnn.TorchLayer(cut(layer_circuit, 2), {"weights": 2}))
    inputs = torch.rand(4, 3)
    model(inputs).sum().backward()
    twin = pickle.loads(module.dumps(model))
    twin.zero_grad()
    twin(inputs).sum().backward()
    assert torch.equal(twin(inputs), model(inputs))
    assert torch.equal(twin[0].weights.grad, model[0].weights.grad)


@pytest.mark.parametrize("protocol", ["exact", "static"])
def test_threads_may_share_a_cut_qnode(protocol):
    def dawdling(x):
        qml.RX(x[0], 0)
        time.sleep(0.003)  # lets another thread run while this one records
        return line(x)

    node, angles = cut(dawdling, 2, protocol), np.random.default_rng(0).random((24, 2))
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(node, angles))
    assert_same(np.array(found), uncut(dawdling)(angles.T))


def test_jit_passes_later_transforms_to_rounds():
    node = extrapolated(cut(pair, 2, "adaptive", "lightning.qubit", shots=SHOTS))
    gradient = jax.jit(jax.grad(node))
    assert_gives(lambda: gradient(ANGLES), jacobian(uncut(pair), ANGLES)[0], SHOTS)
