"""``cut_circuit`` is an ordinary PennyLane transform."""

import subprocess
import sys
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.workloads import chain, ising
from tests.circuits import ANGLES, line, pair
from tests.oracle import EXACT_PROTOCOLS, assert_gives, assert_same, assert_within, cut, uncut


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("protocol", ["auto", "static", "dynamic"])
def test_on_a_tape(protocol, name):
    tape = qml.tape.make_qscript(pair)(ANGLES)
    tapes, finish = wc.cut_circuit(tape, protocol=protocol, device_wires=["u", "v"])
    results = qml.execute(tapes, qml.device(name, wires=["u", "v"]), mcm_method="tree-traversal")
    assert_same(finish(results), uncut(pair)(ANGLES))


def test_dynamic_tapes_may_be_deferred():
    tapes, finish = wc.cut_circuit(qml.tape.make_qscript(pair)(ANGLES), protocol="dynamic")
    assert_same(finish(qml.execute(tapes, qml.device("default.qubit"))), uncut(pair)(ANGLES))


def test_the_exact_protocol_on_a_tape():
    tapes, finish = wc.cut_circuit(qml.tape.make_qscript(line)(ANGLES), protocol="exact")
    assert len(tapes) == 3
    assert_same(
        finish(qml.execute(tapes, qml.device("default.qubit", wires=2))), uncut(line)(ANGLES)
    )


@pytest.mark.parametrize(
    ("protocol", "mcm_method"),
    [("static", None), ("dynamic", "tree-traversal"), ("dynamic", "one-shot")],
)
def test_on_a_tape_with_shots(protocol, mcm_method):
    shots = 200 if mcm_method == "one-shot" else 3000
    tapes, finish = wc.cut_circuit(qml.tape.make_qscript(pair, shots)(ANGLES), protocol=protocol)
    assert sum(tape.shots.total_shots for tape in tapes) == shots
    device = qml.device("lightning.qubit", wires=2, seed=1)
    run = partial(qml.execute, tapes, device, mcm_method=mcm_method)
    assert_gives(lambda: finish(run()), uncut(pair)(ANGLES), shots)


def test_every_way_to_apply_it():
    plain = qml.QNode(pair, qml.device("default.qubit", wires=2))
    for qnode in (
        wc.cut_circuit(protocol="static")(plain),
        partial(wc.cut_circuit, use_opt_einsum=True, max_depth=2)(plain),
        deepcopy(wc.cut_circuit(plain)),
    ):
        assert_same(qnode(ANGLES), uncut(pair)(ANGLES))
    assert not plain.compile_pipeline


def test_device_wires_narrow_the_device():
    qnode = cut(pair, 6, "static", cutting={"device_wires": [4, 2]})
    tapes, _ = qml.workflow.construct_batch(qnode)(ANGLES)
    assert {wire for tape in tapes for wire in tape.wires} == {2, 4}


def test_set_shots_and_the_users_own_tracker():
    device = qml.device("default.qubit", wires=2)
    qnode = qml.set_shots(wc.cut_circuit(qml.QNode(pair, device)), 1234)
    with qml.Tracker(device) as tracker:
        qnode(ANGLES)
    assert tracker.totals["shots"] == 1234


@pytest.mark.parametrize("shots", [None, 1000])
def test_draw_shows_the_dynamic_circuit(shots):
    drawing = qml.draw(cut(pair, 2, "dynamic", shots=shots))(ANGLES)
    assert "┤↗│  │0⟩" in drawing
    assert "╚" in drawing
    assert "2: " not in drawing


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
def test_specs_show_the_fragments(protocol):
    resources = qml.specs(cut(pair, 2, protocol))(ANGLES).resources
    assert {r.num_allocs for r in resources} == {2}


def test_a_hundred_qubits_match_their_light_cone():
    (long, angles), (short, _) = (
        chain(20, 6, 1, lambda _: ising(8)),
        chain(2, 6, 1, lambda _: ising(8)),
    )
    assert_same(cut(long, 6)(angles), uncut(short)(angles[:2]))


def test_importing_loads_no_extra_and_changes_no_jax_setting():
    script = (
        "import sys, jax, pennylane; before = dict(jax.config.values), set(sys.modules)\n"
        "import pl_wirecut\n"
        "assert jax.config.values == before[0]\n"
        "loaded = {name.split('.')[0] for name in set(sys.modules) - before[1]}\n"
        "assert not loaded & {'qiskit', 'dask', 'distributed', 'matplotlib', 'torch'}, loaded"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_the_device_of_a_cut_qnode_serves_other_qnodes():
    device = cut(pair, 3).device
    assert_same(qml.QNode(pair, device)(ANGLES), uncut(pair)(ANGLES))
    assert_same(wc.cut_circuit(qml.QNode(pair, device))(ANGLES), uncut(pair)(ANGLES))


def test_device_wires_may_be_a_numpy_integer():
    qnode = cut(pair, None, cutting={"device_wires": np.int64(2)})
    assert_same(qnode(ANGLES), uncut(pair)(ANGLES))


def test_a_protocol_of_ones_own_may_have_any_options():
    @dataclass(frozen=True, eq=False)
    class Even(wc.Static):
        floor: int = 10

    assert_same(cut(pair, 2, Even())(ANGLES), uncut(pair)(ANGLES))


@pytest.mark.filterwarnings("ignore:No qml.WireCut", "ignore:With . shots this plan")
def test_equal_tapes_share_no_samples_through_the_cache():
    tape = qml.tape.QuantumScript([qml.H(0), qml.H(1)], [qml.expval(qml.Z(0) @ qml.Z(1))], shots=2)
    tapes, finish = wc.cut_circuit(tape)
    device = qml.device("default.qubit", seed=0)
    assert {float(finish(qml.execute(tapes, device, cache=True))) for _ in range(30)} == {-1, 1}


@pytest.mark.filterwarnings("ignore:Attempted to compute the gradient of a tape with no trainable")
@pytest.mark.parametrize("width", [13, 21])
def test_a_trained_tape_beside_a_wide_one_that_is_not(width):
    def circuit(x):
        qml.RY(x, 0)
        qml.WireCut(0)
        for wire in range(width - 1):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(qml.Z, range(width))))

    def value(x):
        tapes, finish = wc.cut_circuit(qml.tape.make_qscript(circuit, 3000)(x))
        assert max(len(tape.wires) for tape in tapes) == width
        return finish(qml.execute(tapes, device, "parameter-shift"))

    device = qml.device("lightning.qubit", seed=0)
    slopes = [qml.grad(value)(qml.numpy.array(1.0)) for _ in range(4)]
    assert_within(np.mean(slopes), np.std(slopes, ddof=1), -np.sin(1.0))
