"""The pool as an ordinary PennyLane device."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

import pl_wirecut as wc
from pl_wirecut._core import progress
from tests.devices.pool.circuits import coin_flips, distinct, rotation, simulator


class Broken(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        raise OSError("the fridge is warm")


def executions(pool, tapes):
    """How many of the tapes each member ran."""
    trackers = [qml.Tracker(device).__enter__() for device in pool.devices]
    qml.execute(tapes, pool)
    return [tracker.totals.get("executions", 0) for tracker in trackers]


def test_results_keep_their_order_across_unlike_members():
    members = [simulator(1), qml.device("lightning.qubit", wires=["a", "b", "c"])]
    pool = wc.DevicePool([*members, qml.device("default.mixed", wires=[5, 9])])
    angles = np.linspace(0, 3, 20)
    tapes = [rotation(x, ["q", 0, "a"][: 1 + i % 3]) for i, x in enumerate(angles)]
    assert qml.execute(tapes, pool) == pytest.approx(np.cos(angles))


def test_wide_circuits_go_to_the_wide_member_and_the_rest_even_out():
    tapes = [rotation(0.1, [0, 1])] * 4 + [rotation(0.1, [0, 1, 2])] * 3
    assert executions(wc.DevicePool([simulator(3), simulator(2)]), tapes) == [3, 4]


def test_a_member_that_refuses_a_circuit_is_passed_over():
    noisy = QuantumScript([qml.BitFlip(0.25, 0)], [qml.expval(qml.Z(0))])
    pool = wc.DevicePool([simulator(), qml.device("default.mixed", wires=1)])
    assert qml.execute([noisy] * 3, pool) == pytest.approx([0.5] * 3)


def test_members_run_at_the_same_time():
    both_running = threading.Barrier(2, timeout=30)

    class Waiting(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            both_running.wait()
            return super().execute(circuits, execution_config)

    pool = wc.DevicePool([Waiting(), Waiting()])
    assert qml.execute([rotation(0.0), rotation(np.pi)], pool) == pytest.approx([1, -1])


@pytest.mark.parametrize("wires", [[1, 0], ["b", "a"]])
@pytest.mark.parametrize("measurement", [qml.probs, qml.state])
def test_a_measurement_of_all_wires_ignores_the_members_spare_ones(measurement, wires):
    tape = QuantumScript([qml.X(wires[0]), qml.RY(0.4, wires[1])], [measurement()])
    [result] = qml.execute([tape], wc.DevicePool([simulator(4)]))
    assert result == pytest.approx(qml.execute([tape], simulator())[0])


def test_broadcasting_shot_vectors_and_several_measurements():
    gates = [qml.RX(np.array([0, np.pi, 0]), "a")]
    tape = QuantumScript(gates, [qml.expval(qml.Z("a")), qml.probs("a")], shots=[5, 7])
    np.testing.assert_equal(
        qml.execute([tape], wc.DevicePool([simulator(2)])), qml.execute([tape], simulator())
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_gradients(wrap):
    @qml.qnode(wc.DevicePool([simulator(2), qml.device("lightning.qubit", wires=3)]))
    def circuit(x):
        qml.RX(x, "a")
        qml.CNOT(["a", "b"])
        return qml.expval(qml.Z("b"))

    assert wrap(jax.value_and_grad(circuit))(0.3) == pytest.approx((np.cos(0.3), -np.sin(0.3)))


def test_dynamic_circuits_go_to_members_that_can_measure_mid_circuit():
    pool = wc.DevicePool([qml.device("default.mixed", wires=4), simulator(2)])

    @qml.set_shots(50)
    @qml.qnode(pool, mcm_method=pool.cutting_traits().mcm_method)
    def copy_a_bit():
        qml.X("a")
        qml.cond(qml.measure("a", reset=True), qml.X)("b")
        return qml.expval(qml.Z("a") - qml.Z("b"))

    with qml.Tracker(pool.devices[0]) as mixed:
        assert copy_a_bit() == 2
    assert not mixed.totals


def test_traits_are_what_the_members_can_do_between_them():
    mixed = qml.device("default.mixed", wires=["a", "b", "c"])
    traits = wc.DevicePool([mixed, simulator(2)]).cutting_traits()
    assert (traits.wires, traits.mcm_method) == ((0, 1, 2), "tree-traversal")
    assert not traits.state_vector
    assert wc.DevicePool([mixed]).cutting_traits().mcm_method is None
    assert wc.DevicePool([mixed, simulator()]).cutting_traits().wires is None


def test_the_tracker_counts_every_shot():
    pool = wc.DevicePool([simulator(), simulator()])
    with qml.Tracker(pool) as tracker:
        qml.execute([rotation(0.1, shots=n) for n in (10, 20, 30)], pool)
    assert (tracker.totals["executions"], tracker.totals["shots"]) == (3, 60)


def test_long_batches_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    qml.execute([rotation(0.1)] * 3, wc.DevicePool([simulator()]))
    assert "Running on the pool" in capsys.readouterr().err


@pytest.mark.usefixtures("a_task_for_each_circuit")
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("default.qubit", lambda: 7),
        ("default.qubit", lambda: jax.random.PRNGKey(7)),
        ("default.qubit", lambda: jax.random.key(7)),
        ("default.mixed", lambda: jax.random.PRNGKey(7)),
        ("lightning.qubit", lambda: 7),
    ],
)
def test_samples_follow_from_the_seed_and_never_repeat(name, seed):
    def two_calls(executor):
        members = [qml.device(name, wires=1, seed=seed()) for _ in range(2)]
        qml.execute([coin_flips()], members[0])  # Lightning holds on to a state once it is used.
        pool = wc.DevicePool(members, executor)
        return [sample for _ in range(2) for sample in qml.execute([coin_flips()] * 6, pool)]

    samples = two_calls(None)
    assert distinct(samples) == 12
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_array_equal(two_calls(threads), samples)


def test_circuits_in_one_task_do_not_share_a_key():
    pool = wc.DevicePool([qml.device("default.mixed", wires=1, seed=jax.random.PRNGKey(7))])
    assert distinct(qml.execute([coin_flips()] * 4, pool)) == 4


def test_other_seeds_give_other_samples():
    pools = [wc.DevicePool([simulator(seed=seed)]) for seed in range(3)]
    assert distinct(qml.execute([coin_flips()], pool)[0] for pool in pools) == 3


def test_nothing_runs_if_one_circuit_fits_no_member():
    pool = wc.DevicePool([simulator(1), simulator(2)])
    refusal = r"(?s)circuit 1 \(3 wires; 2 CNOT, 1 RX\).*member 1 .*only 2 wires"
    with qml.Tracker(pool.devices[0]) as tracker, pytest.raises(wc.CutError, match=refusal):
        qml.execute([rotation(0.1), rotation(0.1, [0, 1, 2])], pool)
    assert not tracker.totals


def test_a_failure_names_the_member_and_the_circuit():
    pool = wc.DevicePool([simulator(1), Broken(wires=2)])
    with pytest.raises(wc.CutError, match=r"member 1 .* circuit 1 \(2 wires.*fridge") as failure:
        qml.execute([rotation(0.1), rotation(0.1, [0, 1])], pool)
    assert isinstance(failure.value.__cause__, OSError)


def test_a_failure_names_the_fragment():
    @wc.cut_circuit
    @qml.set_shots(1000)
    @qml.qnode(wc.DevicePool([Broken(wires=2)]))
    def circuit():
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.expval(qml.Z(2))

    with pytest.raises(wc.CutError, match=r"of fragment 0 .*fridge"):
        circuit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "at least one device"),
        ((simulator(),), "list of devices"),
        ((["default.qubit"],), "not a PennyLane device"),
        (([wc.DevicePool([simulator()])],), "cannot hold another"),
        (([simulator()], 4), "get_executor"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(wc.CutError, match=message):
        wc.DevicePool(*arguments)
