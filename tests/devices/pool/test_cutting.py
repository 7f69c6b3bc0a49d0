"""Cut circuits on a pool, against the uncut circuit."""

import jax
import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

import pl_wirecut as wc
from tests.devices.pool.circuits import (
    rotation,
    simulator,
    two_fragments,
    uncut,
    uncut_with_gradient,
)


def mixed_pool():
    return wc.DevicePool([simulator(["a", "b"]), qml.device("lightning.qubit", wires=3, seed=2)])


def test_exact_value_and_gradient_under_jit():
    cut = wc.cut_circuit(qml.QNode(two_fragments, mixed_pool()))
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(cut))(0.4), uncut_with_gradient(0.4))


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_each_protocol_keeps_to_its_budget(protocol):
    pool = mixed_pool()
    cut = wc.cut_circuit(qml.QNode(two_fragments, pool, shots=20_000), protocol=protocol, seed=3)
    with qml.Tracker(pool) as tracker:
        estimate = wc.estimate(cut)(0.4)
    assert abs(estimate.value - uncut(0.4)) < 4 * estimate.stderr
    assert 0 < tracker.totals["shots"] <= 20_000


def test_the_finder_cuts_to_the_widest_member():
    def ladder(x):
        for wire in range(4):
            qml.RY(x, wire)
            qml.CRX(x, [wire, wire + 1])
        return qml.expval(qml.Z(4))

    cut = wc.cut_circuit(qml.QNode(ladder, mixed_pool()), auto_cutter=True)
    assert wc.plan(cut)(0.7).width == 3
    assert cut(0.7) == pytest.approx(qml.QNode(ladder, simulator())(0.7))


def test_two_different_qiskit_backends_share_one_cut_circuit():
    pool = wc.DevicePool(
        [
            qml.device("wirecut.qiskit", wires=2, backend=FakeLimaV2(), seed=1),
            qml.device("wirecut.qiskit", wires=3, backend=FakeManilaV2(), seed=2),
        ]
    )
    cut = wc.cut_circuit(qml.QNode(two_fragments, pool, shots=20_000), protocol="static")
    with qml.Tracker(pool.devices[0]) as lima, qml.Tracker(pool.devices[1]) as manila:
        estimate = wc.estimate(cut)(0.4)
    assert (lima.totals["batches"], manila.totals["batches"]) == (1, 1)
    assert lima.totals["shots"] + manila.totals["shots"] <= 20_000
    # Three qubits are read, each wrong a few times in a hundred, which shrinks the value.
    exact, slack = uncut(0.4), 4 * estimate.stderr
    assert 0.7 * exact - slack < estimate.value < exact + slack


def test_the_plugins_devices_are_adopted_and_need_shots():
    pool = wc.DevicePool([qml.device("qiskit.aer", wires=2)])
    assert pool.devices[0].name == "wirecut.qiskit"
    assert pool.cutting_traits().needs_shots
    assert qml.execute([rotation(np.pi, ["a", "b"], shots=10)], pool) == (-1,)
    with pytest.raises(wc.CutError, match="it needs shots"):
        qml.execute([rotation(np.pi)], pool)
