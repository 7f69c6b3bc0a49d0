"""A batch's samples are held eight bits to a byte."""

import tracemalloc

import numpy as np
import pennylane as qml
from hypothesis import given
from hypothesis import strategies as st

from pl_wirecut.devices.qiskit.batching import JobPlan
from pl_wirecut.devices.qiskit.channels import direct
from pl_wirecut.devices.qiskit.samples import PackedSamples, pack_bits

WIDTHS = [1, 3, 8, 13]
PLANS = st.builds(JobPlan, st.integers(1, 9), st.lists(st.integers(0, 3), min_size=1))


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


def test_a_batch_takes_under_half_a_byte_for_each_bit(monkeypatch):
    circuits, shots, width = 200, 2000, 16
    run = type(qml.device("wirecut.qiskit", wires=1).backend).run
    # The simulator's own reply is not what is measured, so it is kept small.
    monkeypatch.setattr("qiskit_aer.AerSimulator.run", lambda b, c, **_: run(b, c, shots=1))
    monkeypatch.setattr(direct, "bits_of", lambda *_: np.ones((shots, width), dtype=bool))
    word = qml.prod(*map(qml.Z, range(width)))
    tapes = [qml.tape.QuantumScript([], [qml.expval(word)], shots=shots)] * circuits
    device = qml.device("wirecut.qiskit", wires=width, method="stabilizer")
    device.execute(tapes[0])
    tracemalloc.start()
    try:
        assert device.execute(tapes) == (1,) * circuits
        assert tracemalloc.get_traced_memory()[1] < 0.5 * circuits * shots * width
    finally:
        tracemalloc.stop()
