"""The pool on a real two-worker Dask cluster."""

import os
import random
from pathlib import Path

import jax
import numpy as np
import pennylane as qml
import pytest
from distributed import Client, LocalCluster

import pl_wirecut as wc
from tests.devices.pool.circuits import (
    coin_flips,
    distinct,
    rotation,
    simulator,
    two_fragments,
    uncut_with_gradient,
)


@pytest.fixture(scope="module")
def executor():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(simulator)  # Both workers import PennyLane before any test counts on them.
        yield client.get_executor()


def witness(folder: Path, fatal_call: int | None = None):
    """A simulator that signs a file for each call. One call of all can end its worker."""

    class Witness(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            call = 0
            while True:
                try:
                    with (folder / str(call)).open("x") as file:
                        file.write(str(os.getpid()))
                    break
                except FileExistsError:
                    call += 1
            if call == fatal_call:
                os._exit(1)
            return super().execute(circuits, execution_config)

    return Witness(seed=1)


@pytest.mark.usefixtures("a_task_for_each_circuit")
def test_both_workers_work_and_the_order_is_kept(executor, tmp_path):
    angles = np.linspace(0, 3, 12)
    results = qml.execute(list(map(rotation, angles)), wc.DevicePool([witness(tmp_path)], executor))
    assert results == pytest.approx(np.cos(angles))
    assert len({file.read_text() for file in tmp_path.iterdir()} - {str(os.getpid())}) == 2


def test_a_cut_circuit_and_its_gradient_under_jit(executor):
    members = [simulator(2), qml.device("lightning.qubit", wires=3)]
    cut = wc.cut_circuit(qml.QNode(two_fragments, wc.DevicePool(members, executor)))
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(cut))(0.4), uncut_with_gradient(0.4))


@pytest.mark.parametrize("protocol", ["static", "dynamic"])
def test_sampled_values_are_those_of_the_default_executor(executor, protocol):
    def value(executor):
        qnode = qml.QNode(two_fragments, wc.DevicePool([simulator(3)], executor), shots=2000)
        return wc.cut_circuit(qnode, protocol=protocol, seed=1)(0.4)

    assert value(executor) == value(None)


@pytest.mark.usefixtures("a_task_for_each_circuit")
def test_copies_of_a_used_device_never_repeat_samples(executor):
    lightning = qml.device("lightning.qubit", wires=1, seed=1)
    qml.execute([coin_flips()], lightning)
    pool = wc.DevicePool([lightning, simulator()], executor)
    assert distinct(s for _ in range(2) for s in qml.execute([coin_flips()] * 4, pool)) == 8


def test_a_device_that_cannot_be_reseeded_is_not_copied(executor):
    class Coin(qml.devices.Device):
        def __init__(self):
            super().__init__()
            self.stream = random.Random(1)

        def execute(self, circuits, execution_config=None):
            return tuple(np.array(self.stream.choices((0, 1), k=64))[:, None] for _ in circuits)

    pool = wc.DevicePool([Coin()], executor)
    assert distinct(qml.execute([coin_flips()], pool)[0] for _ in range(3)) == 3


def test_a_failure_on_a_worker_names_the_circuit(executor, tmp_path):
    pool = wc.DevicePool([witness(tmp_path / "missing")], executor)
    with pytest.raises(wc.CutError, match=r"member 0 .* circuit 0 \(1 wires.*FileNotFoundError"):
        qml.execute([rotation(0.1)], pool)


@pytest.mark.usefixtures("a_task_for_each_circuit")
def test_a_lost_worker_changes_no_result(executor, tmp_path):
    tapes = [coin_flips()] * 12
    results = qml.execute(tapes, wc.DevicePool([witness(tmp_path, fatal_call=5)], executor))
    assert len(list(tmp_path.iterdir())) > len(tapes), "the lost task should have run again"
    np.testing.assert_array_equal(results, qml.execute(tapes, wc.DevicePool([simulator()])))
