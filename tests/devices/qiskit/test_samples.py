"""A batch's samples are held eight bits to a byte."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pennylane as qml
from hypothesis import given
from hypothesis import strategies as st
from qiskit.transpiler import Target

from pl_wirecut._core.devices.qiskit.batching import JobPlan
from pl_wirecut._core.devices.qiskit.samples import PackedSamples, pack_bits
from tests.devices.qiskit.providers import Provider

WIDTHS = [1, 3, 8, 13]
PLANS = st.builds(JobPlan, st.integers(1, 9), st.lists(st.integers(0, 3), min_size=1), st.just(()))


@given(st.lists(PLANS, min_size=1, max_size=3))
def test_each_circuit_gets_back_the_bits_of_its_bindings(plans):
    rng, jobs, expected = np.random.default_rng(0), [], {}
    for plan in plans:
        bindings = [rng.random((plan.shots, WIDTHS[i])) < 0.5 for i in plan.bindings]
        jobs.append((plan, pack_bits(bindings)))
        assert jobs[-1][1] == np.packbits(np.concatenate(bindings, axis=None)).tobytes()
        for index, bits in zip(plan.bindings, bindings, strict=True):
            expected.setdefault(index, []).append(bits)
    samples = PackedSamples(WIDTHS, jobs)
    for index, parts in expected.items():
        np.testing.assert_array_equal(samples.bits(index), np.concatenate(parts))


class OnlyOnes(Provider):
    """Its replies take next to no memory, so that the device's own can be measured."""

    def run(self, circuits, shots, **_):
        data = SimpleNamespace(counts={"1" * circuits[0].num_clbits: shots})
        reply = SimpleNamespace(results=[SimpleNamespace(data=data)] * len(circuits))
        return SimpleNamespace(job_id=lambda: "only", result=lambda: reply)


def test_a_batch_takes_under_half_a_byte_for_each_bit(tmp_path):
    circuits, shots, width = 50, 4000, 80
    backend = OnlyOnes(tmp_path)
    backend._target = Target.from_configuration(["rx", "measure"], num_qubits=width)
    word = qml.prod(*map(qml.Z, range(width)))
    tapes = [qml.tape.QuantumScript([], [qml.expval(word)], shots=shots)] * circuits
    device = qml.device("wirecut.qiskit", wires=width, backend=backend)
    device.execute(tapes[0])
    tracemalloc.start()
    try:
        assert device.execute(tapes) == (1,) * circuits
        assert tracemalloc.get_traced_memory()[1] < 0.5 * circuits * shots * width
    finally:
        tracemalloc.stop()
