"""Importing or using the package changes nothing else in the process."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from pl_wirecut._compat.queuing import queue_lock
from tests.circuits import ANGLES, line, pair
from tests.oracle import assert_same, cut, uncut

IN_A_NEW_PROCESS = """
import sys
from types import FunctionType
import pennylane as qml
from jax._src import xla_bridge

def state_of_pennylane():
    found = {}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "pennylane":
            for label, item in vars(module).items():
                found[name, label] = item
                if isinstance(item, type) and item.__module__ == name:
                    found |= {(name, label, k): v for k, v in vars(item).items() if callable(v)}
                if isinstance(item, FunctionType) and hasattr(item, "dispatch"):
                    registry = getattr(item, "registry", {})
                    kinds = [k for k in registry if not k.__module__.startswith("pl_wirecut")]
                    found |= {(name, label, kind): registry[kind] for kind in kinds}
    return {key: item for key, item in found.items() if callable(item)}

def circuit(x):
    qml.RY(x, 0)
    qml.MultiRZ(x, [0, 1])
    qml.WireCut(1)
    qml.CNOT([1, 2])
    return qml.expval(qml.Z(2))

before = state_of_pennylane()
import pl_wirecut as wc
for shots in (None, 1000):
    qnode = wc.cut_circuit(qml.QNode(circuit, qml.device("default.qubit", wires=2), shots=shots))
    qnode(0.3), qml.grad(qnode)(qml.numpy.array(0.3))
after = state_of_pennylane()
known = {key[0] for key in before}
print([key for key, item in after.items() if key[0] in known and before.get(key) is not item])
print(list(xla_bridge._backends))
"""


def test_nothing_of_pennylanes_is_patched_and_no_jax_backend_is_started():
    done = subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "[]"], done.stderr


def test_a_users_subclass_of_a_gate_stays_itself():
    class InUnitsOfPi(qml.MultiRZ):
        @staticmethod
        def compute_matrix(theta, num_wires):
            return qml.MultiRZ.compute_matrix(np.pi * theta, num_wires)

    gate = qml.ops.functions.bind_new_parameters(InUnitsOfPi(0.1, [0, 1]), [0.3])
    assert_same(gate.matrix(), qml.MultiRZ(0.3 * np.pi, [0, 1]).matrix())


@pytest.mark.parametrize(
    ("protocol", "shots"), [("exact", None), ("dynamic", None), ("adaptive", 1000)]
)
@pytest.mark.parametrize("fast", [True, False])
def test_no_gate_lands_in_an_outer_qnode(protocol, shots, fast):
    inner = cut(pair, 2, protocol, shots=shots, cutting={"fast_simulation": fast})

    def outer():
        qml.RX(inner(ANGLES), 0)
        qml.grad(inner)(qml.numpy.array(ANGLES))
        wc.plan(inner)(ANGLES)
        wc.estimate(inner)(ANGLES)
        return qml.expval(qml.Z(0))

    assert [op.name for op in qml.tape.make_qscript(outer)().circuit[:-1]] == ["RX"]


def test_the_tapes_do_not_depend_on_a_tool_further_up_the_stack():
    inner, seen = cut(pair, 2, shots=10_000), []

    def unrelated():
        with qml.QueuingManager.stop_recording():
            tapes, _ = qml.workflow.construct_batch(inner)(ANGLES)
        seen.append([len(tape.wires) for tape in tapes])
        return qml.expval(qml.Z(0))

    for tool in (lambda node: node, qml.draw, qml.specs, qml.workflow.construct_tape):
        tool(uncut(unrelated))()
    assert seen == [[2] * 9] * 4


@pytest.mark.parametrize("shots", [None, 100])
def test_a_device_that_waits_blocks_no_other_qnode(shots):
    started, other_is_done, waits = threading.Event(), threading.Event(), []

    class Queued(qml.devices.DefaultQubit):
        def execute(self, *args, **kwargs):
            started.set()
            waits.append(other_is_done.wait(20))
            return super().execute(*args, **kwargs)

    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(wc.cut_circuit(qml.QNode(pair, Queued(2), shots=shots)), ANGLES)
        started.wait(20)
        assert_same(cut(pair, 2)(ANGLES), uncut(pair)(ANGLES))
        other_is_done.set()
        waiting.result()
    assert waits
    assert all(waits)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: wc.DevicePool([d])], ids=["alone", "pool"])
def test_threads_on_pennylanes_simulators_lose_no_gate(wrap):
    def value(x):
        qnode = qml.QNode(line, wrap(qml.device("default.qubit", wires=2)))
        return wc.cut_circuit(qnode, protocol="static", fast_simulation=False)(x)

    angles, interval = np.random.default_rng(0).random((12, 2)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            found = list(threads.map(value, angles))
    finally:
        sys.setswitchinterval(interval)
    assert_same(np.array(found), uncut(line)(angles.T))


def test_a_pool_runs_in_a_callback_while_its_caller_has_the_turn():
    pool = wc.DevicePool([qml.device("default.qubit", wires=2)])
    tape = qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))])
    with ThreadPoolExecutor(1) as callback, queue_lock():
        assert callback.submit(pool.execute, [tape]).result(20) == (-1,)
