"""Qubit reuse on Aer and on a model of a chip."""

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.clifford_workloads import ghz
from benchmarks.workloads import chain, graph_state, ising, layered
from tests.devices.qiskit.providers import Provider
from tests.devices.qiskit.support import assert_within_error, circuits_of, exact, sampled

LINE = graph_state(nx.path_graph(12))


def reusing(circuit, wires, shots=6000, cutting=(), **options):
    device = qml.device("wirecut.qiskit", wires, seed=1, **options)
    return wc.cut_circuit(sampled(circuit, device, shots), reuse_qubits=True, **dict(cutting))


def received(chip):
    return [circuit for batch, _ in chip.jobs for circuit in batch]


def used(circuit):
    return len({qubit for step in circuit.data if step.name != "barrier" for qubit in step.qubits})


@pytest.mark.parametrize("protocol", ["auto", "adaptive", "dynamic"])
def test_with_a_wire_cut_on_aer(protocol, jobs):
    circuit, angles = chain(2, 4, 1, ising)
    found = wc.estimate(reusing(circuit, 3, cutting={"protocol": protocol}))(angles)
    assert 10 * found.stderr < abs(exact(circuit, angles))
    assert_within_error(found.value, exact(circuit, angles), found.stderr)
    assert max(map(used, circuits_of(jobs))) == 3


@pytest.mark.slow
@pytest.mark.parametrize("pack", [False, True])
def test_a_gradient_on_a_small_chip_without_conditions(pack):
    circuit, angles = layered(4, 1)
    backend = AerSimulator(target=FakeGuadalupeV2().target)
    gradient = jax.grad(reusing(circuit, 2, 1000, backend=backend, pack=pack))(angles)
    expected = jax.grad(lambda x: exact(circuit, x))(angles)
    assert abs(expected).max() > 0.8
    assert_within_error(gradient, expected, 3 / 1000**0.5)


def test_a_line_needs_no_swap_and_only_the_resets_of_the_plan():
    qnode = reusing(LINE, 5, backend=(chip := CliffordChip(is_noisy=False)))
    assert qnode() == pytest.approx([1] * 12)
    assert wc.plan(qnode)().executions == chip.executions
    for circuit in received(chip):
        assert (used(circuit), circuit.count_ops()["reset"], circuit.count_ops()["cz"]) == (
            5,
            7,
            11,
        )


@pytest.mark.parametrize("pack", [False, True])
def test_mitigation_corrects_the_early_measurements(pack):
    def values(is_mitigated):
        chip = CliffordChip(is_noisy=False)
        chip.misreading = dict.fromkeys(range(chip.num_qubits), 0.03)
        circuit = graph_state(nx.path_graph(6))
        qnode = reusing(
            circuit, 3, 60_000, backend=chip, pack=pack, readout_mitigation=is_mitigated
        )
        return np.array([(e.value, e.stderr) for e in wc.estimate(qnode)()]).T

    # In this model a reset fails as often as a readout, which flips the stabiliser of its wire.
    expected = [1, 1, 1, 0.94, 0.94, 0.94]
    found, stderr = values(True)
    assert_within_error(found, expected, stderr)
    assert (values(False)[0] < found - 0.08).all()


def test_packing_saves_executions():
    chips = CliffordChip(is_noisy=False), CliffordChip(is_noisy=False)
    for chip, pack in zip(chips, (False, True), strict=True):
        assert reusing(LINE, 3, backend=chip, pack=pack)() == pytest.approx([1] * 12)
    assert 10 * chips[1].executions < chips[0].executions


def cat():
    qml.QueuingManager.remove(ghz(200, is_global=True)()[0])
    return qml.sample(wires=range(200))


@pytest.mark.parametrize("options", [{}, {"pack": True}])
def test_samples_of_more_wires_than_the_chip_has(options, tmp_path):
    def run(chip):
        return reusing(cat, 4, 1000, backend=chip, journal=tmp_path / "journal", **options)()

    bits = run(CliffordChip(is_noisy=False))
    assert bits.shape == (1000, 200)
    assert (bits == bits[:, :1]).all()
    assert_within_error(bits.mean(), 0.5, 0.5 / 1000**0.5)
    np.testing.assert_array_equal(run(chip := CliffordChip()), bits)
    assert not chip.jobs


def test_wide_samples_are_not_mitigated_and_say_so():
    qnode = reusing(cat, 4, 500, backend=CliffordChip(is_noisy=False), readout_mitigation=True)
    with pytest.warns(UserWarning, match="cannot correct single shots"):
        assert qnode().shape == (500, 200)


def test_a_journal_replays_a_step(tmp_path):
    circuit, angles = layered(4, 1)

    def step():
        qnode = reusing(circuit, 2, 300, journal=tmp_path / "journal")
        with qml.Tracker(qnode.device) as tracker:
            return jax.grad(qnode)(angles), tracker.totals.get("jobs", 0)

    (paid, jobs), (again, none) = step(), step()
    np.testing.assert_array_equal(paid, again)
    assert (jobs, none) == (1, 0)


def test_the_least_error_counts_the_resets():
    def plan(shots):
        options = {"auto_cutter": True, "minimize": "error"}
        qnode = reusing(LINE, 4, shots, options, backend=CliffordChip())
        return wc.plan(qnode)(), abs(1 - np.array(qnode())).mean()

    assert plan(300)[0].resets == 8
    chosen, error = plan(400_000)
    assert not chosen.resets
    reused = abs(1 - np.array(reusing(LINE, 4, 400_000, backend=CliffordChip())())).mean()
    assert chosen.uncut_prediction.error == pytest.approx(reused, rel=0.2)
    assert error < reused


def test_a_backend_without_a_reset_is_refused(tmp_path, jobs):
    with pytest.raises(wc.CutError, match="measure and reset mid-circuit, and the Qiskit backend"):
        reusing(LINE, 4, backend=Provider(tmp_path))()
    assert not jobs


def test_a_condition_that_would_be_deferred_is_refused():
    def circuit():
        qml.Hadamard(0)
        qml.cond(qml.measure(0, reset=True), qml.X)(1)
        return LINE()

    with pytest.raises(wc.CutError, match=r"needs those for this circuit's qml.cond"):
        reusing(circuit, 4, backend=CliffordChip())()


def test_in_a_pool():
    members = [qml.device("wirecut.qiskit", 3, seed=1), qml.device("lightning.qubit", wires=3)]
    qnode = wc.cut_circuit(sampled(LINE, wc.DevicePool(members), 200), reuse_qubits=True)
    assert qnode() == pytest.approx([1] * 12)
