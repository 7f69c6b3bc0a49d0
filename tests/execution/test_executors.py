"""The built-in simulator and the device give the same results, and the plan says which runs."""

from contextlib import nullcontext

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import bartlett, ttest_ind

import pl_wirecut as wc
from benchmarks.workloads import chain
from pl_wirecut._core.execution.branches.executor import BranchExecutor
from pl_wirecut._core.execution.simulator import SimulatorExecutor
from tests.circuits import ANGLES, pair
from tests.oracle import assert_same, cut, uncut

BOTH_WAYS = pytest.mark.parametrize("fast", [True, False], ids=["built-in", "device"])


@pytest.fixture
def simulated(monkeypatch):
    """The batches that the built-in simulator has run."""
    batches, simulate = [], SimulatorExecutor._simulate

    def watched(self, circuits, *args):
        batches.append(circuits)
        return simulate(self, circuits, *args)

    monkeypatch.setattr(SimulatorExecutor, "_simulate", watched)
    run = BranchExecutor.run
    monkeypatch.setattr(BranchExecutor, "run", lambda *args: batches.append(args[1]) or run(*args))
    return batches


@BOTH_WAYS
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize(
    ("protocol", "shots", "diff_method"),
    [
        *((protocol, None, "best") for protocol in ("auto", "static", "dynamic")),
        ("static", None, "parameter-shift"),
        *((protocol, 1000, "best") for protocol in ("auto", "static", "dynamic")),
    ],
)
def test_the_plan_names_the_executor_that_runs(simulated, fast, name, protocol, shots, diff_method):
    options = {"shots": shots, "diff_method": diff_method, "cutting": {"fast_simulation": fast}}
    qnode = cut(pair, 2, protocol, name, **options)
    plan = wc.plan(qnode)(ANGLES)
    qnode(ANGLES)
    assert plan.executor == ("built-in simulator" if simulated else name)
    assert plan.executor in str(plan)
    assert fast or not simulated
    assert bool(simulated) == fast or not shots


@pytest.mark.slow
@pytest.mark.built_in
@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_both_ways_have_one_distribution_with_or_without_a_tracker(protocol):
    def values(seed, fast, is_tracked):
        qnode = cut(pair, 2, protocol, seed=seed, shots=500, cutting={"fast_simulation": fast})
        with qml.Tracker(qnode.device) if is_tracked else nullcontext():
            return [qnode(ANGLES) for _ in range(60)]

    on_device, built_in = values(0, False, False), values(1, True, False)
    assert values(1, True, True) == built_in
    assert min(test(on_device, built_in).pvalue for test in (ttest_ind, bartlett)) > 1e-3
    assert bartlett(on_device, 2 * np.array(built_in)).pvalue < 1e-3


@BOTH_WAYS
def test_a_tracker_does_not_change_a_refusal(fast):
    def circuit(x):
        qml.StatePrep(np.array([1.0, 1.0]), 0)
        return pair(x)

    qnode = cut(circuit, 2, name="lightning.qubit", cutting={"fast_simulation": fast})
    for context in (nullcontext(), qml.Tracker(qnode.device)):
        with context, pytest.raises(wc.CutError, match="norm"):
            qnode(ANGLES)


def test_the_choice_outlives_an_update():
    qnode = cut(pair, 2, shots=100, cutting={"fast_simulation": False})
    moved = qnode.update(device=qml.device("lightning.qubit", wires=2))
    assert wc.plan(qml.set_shots(moved, 200))(ANGLES).executor == "lightning.qubit"
    with pytest.raises(wc.CutError, match="True or False"):
        cut(pair, 2, cutting={"fast_simulation": "no"})


def test_the_option_for_these_tests_sets_the_default(request):
    expected = "default.qubit" if request.config.getoption("--on-devices") else "built-in simulator"
    assert wc.plan(cut(pair, 2, shots=100))(ANGLES).executor == expected


def test_an_exact_dynamic_circuit_does_not_branch_on_its_last_wires():
    circuit, angles = chain(2, 5, 1)
    qnode = cut(circuit, 5, "dynamic", cutting={"fast_simulation": False})
    with qml.Tracker(qnode.device) as tracker:
        assert_same(qnode(angles), uncut(circuit)(angles))
    assert tracker.totals["executions"] == 3 * 2  # for each basis, the trials of either sign
