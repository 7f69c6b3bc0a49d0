"""Cut circuits on Qiskit backends, against the uncut circuit."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2, FakeTorino

import pl_wirecut as wc
from tests.devices.qiskit.support import (
    assert_within_error,
    basis_changes,
    circuits_of,
    exact,
    sampled,
)

X = jnp.array([0.9, 0.5])


def two_wire_cut(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RX(0.4, 2)
    qml.CRY(0.3, [1, 2])
    qml.WireCut([1, 2])
    qml.CNOT([1, 3])
    qml.RX(x[1], 3)
    qml.CNOT([2, 3])
    return qml.expval(qml.Z(3))


def one_wire_cut(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    qml.RX(x[1], 2)
    qml.CNOT([1, 2])
    return qml.expval(qml.Z(2))


def cut(circuit, device, shots, **options):
    return wc.cut_circuit(sampled(circuit, device, shots), **options)


def checked_value(qnode, circuit, x):
    """Assert that the value is right, and give its standard error."""
    estimate = wc.estimate(qnode)(x)
    assert_within_error(estimate.value, exact(circuit, x), estimate.stderr)
    return estimate.stderr


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["dynamic", "static"])
@pytest.mark.parametrize("level", range(4))
def test_values_and_gradients_under_a_layout_that_needs_swaps(protocol, level, jobs):
    line = AerSimulator.from_backend(FakeManilaV2(), noise_model=None)
    options = {"initial_layout": [3, 0, 4], "optimization_level": level, "seed": level}
    device = qml.device("wirecut.qiskit", wires=3, backend=line, **options)
    qnode = cut(two_wire_cut, device, 2500, protocol=protocol)

    stderr = checked_value(qnode, two_wire_cut, X)
    with qml.Tracker(device) as tracker:
        gradient = jax.grad(qnode)(X)

    # Half the difference of two shifted values is no noisier than one value.
    assert_within_error(gradient, jax.grad(lambda x: exact(two_wire_cut, x))(X), stderr)
    assert (tracker.totals["jobs"], tracker.totals["transpilations"]) == (1, 0)
    is_dynamic = {"if_else" in circuit.count_ops() for circuit in circuits_of(jobs)}
    assert is_dynamic == {protocol == "dynamic"}


@pytest.mark.parametrize("protocol", ["dynamic", "static"])
def test_jit_and_vmap(protocol):
    device = qml.device("wirecut.qiskit", wires=2, seed=1, initial_layout=[1, 0])
    qnode = cut(one_wire_cut, device, 1000, protocol=protocol)
    stderr = checked_value(qnode, one_wire_cut, X)
    xs = jnp.stack([X, -2 * X])
    values, gradients = jax.vmap(jax.value_and_grad(lambda x: exact(one_wire_cut, x)))(xs)

    jitted = jax.jit(jax.grad(qnode))
    first, second = jitted(X), jitted(X)
    assert_within_error(first, gradients[0], stderr)
    assert (first != second).any()
    assert_within_error(jax.vmap(qnode)(xs), values, stderr)
    assert_within_error(jax.jit(jax.vmap(jax.grad(qnode)))(xs), gradients, stderr)


@pytest.mark.parametrize(
    "protocol",
    [wc.Dynamic(1), wc.Dynamic(estimator="monte-carlo"), "adaptive", wc.Adaptive("monte-carlo")],
    ids=str,
)
def test_other_protocols_stay_within_their_shots(protocol):
    device = qml.device("wirecut.qiskit", wires=3, seed=2)
    with qml.Tracker(device) as tracker:
        checked_value(cut(two_wire_cut, device, 5000, protocol=protocol), two_wire_cut, X)
    assert 0.95 * 5000 <= tracker.totals["shots"] <= 5000


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote"])
def test_a_users_own_device_runs_dynamic_circuits_in_one_job(name, jobs):
    pytest.importorskip("pennylane_qiskit")
    options = {"backend": AerSimulator(seed_simulator=3)} if name == "qiskit.remote" else {}
    device = qml.device(name, wires=2, **options or {"seed_simulator": 3})
    qnode = cut(one_wire_cut, device, 3000)
    with qml.Tracker(device) as tracker:
        checked_value(qnode, one_wire_cut, X)
    assert (len(jobs), tracker.totals["shots"]) == (1, 3000)
    assert all("if_else" in circuit.count_ops() for circuit in circuits_of(jobs))


def test_an_adaptive_round_is_one_job(jobs):
    device = qml.device("wirecut.qiskit", wires=2, seed=2)
    cut(one_wire_cut, device, 3000, protocol="adaptive")(X)
    assert len(jobs) == 2


@pytest.mark.parametrize("through_the_qnode", [False, True])
def test_a_session_opened_after_cutting_is_used(through_the_qnode, jobs):
    qiskit_session = pytest.importorskip("pennylane_qiskit").qiskit_session
    device = qml.device("qiskit.remote", wires=2, backend=AerSimulator())
    qnode = cut(one_wire_cut, device, 300)
    with qiskit_session(qnode.device if through_the_qnode else device) as session:
        qnode(X)
    assert [job.mode for job in jobs] == [session]


def test_a_backend_without_feed_forward_runs_static_and_refuses_dynamic(jobs):
    device = qml.device("wirecut.qiskit", wires=2, backend=FakeLimaV2())
    assert wc.plan(cut(one_wire_cut, device, 3000))(X).protocol == "static"
    with pytest.raises(wc.CutError, match="fake_lima has no mid-circuit measurement"):
        cut(one_wire_cut, device, 3000, protocol="dynamic")(X)
    with pytest.raises(wc.CutError, match="shots"):
        cut(one_wire_cut, device, None)(X)
    assert not jobs


@pytest.mark.parametrize("protocol", ["dynamic", "static"])
def test_fragments_of_forty_wires(protocol):
    def ghz(x):
        qml.RY(x, 0)
        for wire in range(78):
            if wire == 39:
                qml.WireCut(wire)
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(qml.X, range(79))))

    qnode = cut(ghz, qml.device("wirecut.qiskit", wires=40, seed=1), 600, protocol=protocol)
    estimate = wc.estimate(qnode)(1.2)
    assert wc.plan(qnode)(1.2).width == 40
    assert_within_error(estimate.value, np.sin(1.2), estimate.stderr)


@pytest.mark.parametrize("protocol", ["dynamic", "static", "adaptive"])
def test_a_function_of_a_bitstring_from_wide_fragments(protocol):
    def ghz(x):
        qml.RY(x, 0)
        for wire in range(39):
            if wire == 20:
                qml.WireCut(wire)
            qml.CNOT([wire, wire + 1])
        return qml.sample()

    device = qml.device("wirecut.qiskit", wires=21, seed=1, method="matrix_product_state")
    qnode = cut(ghz, device, 3000, protocol=protocol, classical_processing_fn=all)
    assert_within_error(qnode(2.2), np.sin(1.1) ** 2, (10 / 2 / 1500) ** 0.5)


def test_nine_qubits_train_on_five_noisy_ones():
    def ladder(x):
        qml.RY(x[0], 0)
        for pair in pairwise(range(9)):
            if pair[0] == 4:
                qml.WireCut(4)
            qml.CNOT(pair)
        qml.RY(x[1], 8)
        return qml.expval(qml.Z(0) + qml.Z(8))

    device = qml.device("wirecut.qiskit", wires=5, backend=FakeManilaV2(), seed=1)
    step = jax.jit(jax.grad(cut(ladder, device, 250)))
    x = jnp.array([1.2, 0.6])
    assert exact(ladder, x) > 0.5
    with qml.Tracker(device) as tracker:
        for _ in range(6):
            x = (x - 0.8 * step(x)).block_until_ready()
    assert exact(ladder, x) < -1.8  # The least is -2.
    assert tracker.totals["jobs"] == 6
    assert not any(tracker.history["transpilations"][1:])


@pytest.mark.slow
def test_three_wires_are_cut_on_torino_without_a_swap_in_any_basis_change(jobs):
    def circuit(x):
        qml.RY(x, 0)
        for wire in (1, 2, 3):
            qml.CNOT([0, wire])
        qml.WireCut([1, 2, 3])
        for wire in (3, 1, 2):
            qml.CNOT([wire, 4])
        return qml.expval(qml.Z(4))

    device = qml.device("wirecut.qiskit", wires=4, backend=FakeTorino(), seed=1)
    estimate = wc.estimate(cut(circuit, device, 4000))(0.3)

    design = wc.designs.mub(3, device.cutting_traits().cut_coupling(3))
    found = sorted([len(gates) for gates in basis_changes(c)] for c in circuits_of(jobs))
    assert found == sorted([count, count] for count in design.two_qubit_gates)
    # Noise shrinks the value towards zero, but must leave it plain to see.
    assert 5 * estimate.stderr < estimate.value < exact(circuit, 0.3) + 5 * estimate.stderr
