"""The plan's executions, jobs and QPU time are those that the backend is then sent."""

import pickle

import jax
import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.workloads import chain, layered, right_angles, trotter
from tests.devices.qiskit.ibm_service import ibm_backend, on
from tests.devices.qiskit.support import one_cut, sampled


class CountingChip(CliffordChip):
    """Takes any angles, and answers with zeros."""

    def _memory(self, circuit, shots):
        return ["0x0"] * shots


def on_chip(circuit, cutting, shots=3000, kind=CountingChip, **options):
    chip = kind(is_noisy=False)
    device = qml.device("wirecut.qiskit", 3, backend=chip, **options)
    return wc.cut_circuit(sampled(circuit, device, shots), seed=1, **cutting), chip


def billed(chip):
    return chip.executions, len(chip.jobs)


HALVES = {"partition": [[0, 1], [2, 3]]}
KNOWN = {
    "wire cuts": (chain(2, 2, 1), {}),
    "gate cuts": (layered(4, 1), HALVES),
    "trained gate cuts": (trotter(4, 1), HALVES),
    "parts": (layered(6, 0), {"auto_cutter": True}),
}
CHOSEN_LATER = {
    "adaptive": (chain(2, 2, 1), {"protocol": "adaptive"}, 3000),
    "Monte Carlo": (chain(2, 2, 1), {"protocol": wc.Adaptive("monte-carlo")}, 300),
    "drawn settings": (trotter(4, 2), HALVES, 40),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(noise|standard error)")


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize(
    "case",
    ["wire cuts", "parts", *(pytest.param(c, marks=pytest.mark.slow) for c in list(KNOWN)[1:3])],
)
def test_the_plan_equals_what_is_sent(case, pack):
    (circuit, angles), cutting = KNOWN[case]
    qnode, chip = on_chip(circuit, cutting, pack=pack)
    for given, call in (
        (angles, qnode),
        (angles, jax.value_and_grad(qnode)),
        (qml.numpy.array(angles), qml.grad(qnode)),
    ):
        chip.jobs.clear()
        plan = wc.plan(qnode, gradient=call is not qnode)(given)
        assert not chip.jobs
        call(given)
        assert (plan.executions, plan.jobs, plan.is_upper_bound) == (*billed(chip), False)


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("case", CHOSEN_LATER)
def test_the_plan_bounds_circuits_that_are_chosen_while_they_run(case, pack):
    (circuit, angles), cutting, shots = CHOSEN_LATER[case]
    qnode, chip = on_chip(circuit, cutting, shots, pack=pack)
    for gradient in (False, True):
        chip.jobs.clear()
        plan = wc.plan(qnode, gradient)(angles)
        (jax.grad(qnode) if gradient else qnode)(angles)
        assert chip.executions <= plan.executions
        assert pack or chip.executions >= 0.95 * plan.executions
        assert len(chip.jobs) <= plan.jobs
        assert f"at most {plan.executions:,}" in str(plan)


@pytest.mark.parametrize("pack", [False, True])
def test_the_plan_counts_the_calibration_and_leaves_it_to_be_made(pack):
    circuit, angles = chain(2, 2, 1)
    angles = qml.numpy.array(right_angles(angles))
    qnode, chip = on_chip(circuit, {}, kind=CliffordChip, pack=pack, readout_mitigation=True)
    plan = wc.plan(qnode, gradient=True)(angles)
    with qml.Tracker(qnode.device) as tracker:
        qml.grad(qnode)(angles)
    assert (plan.executions, plan.jobs) == billed(chip)
    assert tracker.history["calibration_shots"][0] > 0


def test_a_batch_a_shot_vector_and_the_backends_limit_all_count():
    def circuit(x):
        return one_cut([x, 0.3])

    chip = CountingChip()
    chip.max_circuits = 25
    device = qml.device("wirecut.qiskit", ["a", "b"], backend=chip)
    qnode = wc.cut_circuit(sampled(circuit, device, [1000, 500]))
    plan = wc.plan(qnode)(np.arange(4.0))
    qnode(np.arange(4.0))
    assert (plan.executions, plan.jobs) == billed(chip)
    assert plan.executions > 0.95 * 4 * 1500
    assert plan.jobs > 2


def test_argnums_names_the_trained_arguments():
    def circuit(label, x, y):
        return one_cut([x + label, y])

    chip = CountingChip()
    qnode = wc.cut_circuit(sampled(circuit, on(chip, ["a", "b"]), 1000))
    with pytest.raises(wc.CutError, match=r"arguments \[0\], which must be given, as floating"):
        wc.plan(qnode, gradient=True)(1, 0.2, 0.3)
    for argnums in (2, (1, 2)):
        chip.jobs.clear()
        jax.grad(qnode, argnums)(1, 0.2, 0.3)
        assert wc.plan(qnode, True, argnums=argnums)(1, 0.2, 0.3).executions == chip.executions


@pytest.mark.torch
def test_torch_trains_what_requires_a_gradient_and_planning_adds_to_none():
    torch = pytest.importorskip("torch")
    chip, x = CountingChip(), torch.tensor([0.2, 0.3], requires_grad=True)
    qnode = wc.cut_circuit(sampled(one_cut, on(chip, ["a", "b"]), 1000))
    plan = wc.plan(qnode, gradient=True)(x)
    assert x.grad is None
    qnode(x).backward()
    assert (plan.executions, plan.jobs) == billed(chip)


def test_the_time_follows_the_delay_and_nothing_reaches_ibm_or_the_journal(cloud, tmp_path):
    def plan_on(backend, **options):
        qnode = wc.cut_circuit(sampled(one_cut, on(backend, ["a", "b"], **options), 100_000))
        return wc.plan(qnode)([0.2, 0.3])

    plan = plan_on(FakeManilaV2(), journal=tmp_path / "journal")
    each = (plan.qpu_seconds - 2 * plan.jobs) / plan.executions
    assert 250e-6 + 5e-6 < each < 250e-6 + 100e-6  # Manila takes 5 µs for a measurement.
    assert f"QPU time     {plan.qpu_seconds:.1f} s, estimated" in str(plan)
    assert pickle.loads(pickle.dumps(plan)).qpu_seconds == plan.qpu_seconds
    assert plan_on(ibm_backend(cloud)).jobs == 1
    assert "IBM would cancel" in str(plan_on(ibm_backend(cloud), max_execution_time=1))
    assert not cloud.jobs
    assert plan_on(None).qpu_seconds is None


def test_planning_leaves_the_random_draws_as_they_were():
    (circuit, angles), cutting, shots = CHOSEN_LATER["drawn settings"]
    sent = []
    for is_planned in (False, True):
        qnode, chip = on_chip(circuit, cutting, shots)
        if is_planned:
            wc.plan(qnode)(angles)
        qnode(angles)
        sent.append([(c.count_ops(), c.depth()) for circuits, _ in chip.jobs for c in circuits])
    assert sent[0] == sent[1]


def test_a_call_that_would_be_refused_still_has_a_plan():
    plan = wc.plan(wc.cut_circuit(sampled(one_cut, on(CountingChip(), ["a", "b"]), 2)))([0.2, 0.3])
    assert (plan.executions, plan.jobs, plan.qpu_seconds) == (None, None, None)
    assert "would be refused: 2 shots are too few" in str(plan)


def test_a_huge_budget_of_trials_is_bounded_without_making_each_one_up():
    circuit, angles = chain(3, 2, 1)
    qnode, _ = on_chip(circuit, {"protocol": wc.Adaptive("monte-carlo")}, shots=10**10)
    assert 10**10 - 3 <= wc.plan(qnode)(angles).executions < 1.001 * 10**10


def test_what_is_trained_follows_the_arguments_and_not_the_caller():
    qnode = wc.cut_circuit(sampled(one_cut, on(CountingChip(), ["a", "b"]), 1000))
    x, found = np.array([0.2, 0.3]), []
    value, step = (wc.plan(qnode, gradient)(x).executions for gradient in (False, True))
    assert wc.plan(qnode, True)(list(map(qml.numpy.array, x))).executions == step > value
    assert wc.plan(qnode, True)(qml.numpy.array(x, requires_grad=False)).executions == value
    jax.grad(lambda x: found.append(wc.plan(qnode)(x).executions) or 0.0)(x)
    jax.jit(lambda x: found.append(wc.plan(qnode, True)(x).executions))(x)
    assert found == [value, None]


def test_planning_draws_nothing_from_the_seed_of_a_gradient_rule():
    rng, device = np.random.default_rng(0), on(CountingChip(), ["a", "b"])
    options = {"diff_method": "spsa", "gradient_kwargs": {"sampler_rng": rng}}
    wc.plan(wc.cut_circuit(sampled(one_cut, device, 1000, **options)), True)(np.ones(2))
    assert rng.random() == np.random.default_rng(0).random()
