"""A journal of packed jobs replays, resumes and opens as it was stored."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.workloads import chain, right_angles
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.support import fail, sampled, tape_of

SAMPLE = Path(__file__).with_name("version-2-packed.sqlite")
"""Written by ``flips`` on a noisy chip, with readout mitigation. It is never rewritten."""

STORED = [1.014022767853, -1.011709566634]


def flip(wire):
    qml.X(wire)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0) @ qml.Z(1))


def flips(device):
    return device.execute([tape_of(flip, wire, shots=3000) for wire in (0, 1)])


@pytest.mark.parametrize("pack", [True, False])
def test_the_stored_file_replays_whether_or_not_the_device_packs(start, tmp_path, pack):
    shutil.copy(SAMPLE, tmp_path / "journal")
    found = flips(start(chip := CliffordChip(), pack=pack, readout_mitigation=True))
    np.testing.assert_allclose(found, STORED, atol=1e-9)
    assert not chip.jobs


@pytest.mark.parametrize("is_mitigated", [False, True])
def test_a_step_replays_without_a_job(start, is_mitigated):
    circuit, angles = chain(2, 2, 1)

    def step(chip):
        device = start(chip, pack=True, readout_mitigation=is_mitigated)
        qnode = wc.cut_circuit(sampled(circuit, device, 4000))
        return jax.grad(qnode)(right_angles(angles, 1))

    paid, again = step(CliffordChip()), step(chip := CliffordChip(seed=1))
    np.testing.assert_array_equal(paid, again)
    assert paid.any()
    assert not chip.jobs


@pytest.mark.parametrize("options", [{"pack": True}, {"pack": True, "max_shots": 7}, {}])
def test_only_the_missing_jobs_are_sent_again_however_the_device_now_runs(start, options):
    broken = CliffordChip(is_noisy=False)
    broken.max_circuits, run = 1, broken.run
    broken.run = lambda *a, **k: fail(OSError())() if broken.jobs else run(*a, **k)
    with pytest.raises(JobError):
        flips(start(broken, pack=True))
    [([first], shots)] = broken.jobs
    chip = CliffordChip(is_noisy=False)
    assert flips(start(chip, **options)) == (1, -1)
    bits = sum(n * c.num_clbits for circuits, n in chip.jobs for c in circuits)
    assert 0.95 * 6000 <= (bits + shots * first.num_clbits) / 2 <= 6000


@pytest.mark.parametrize("pack", [False, True])
def test_an_adaptive_step_replays_after_pack_is_switched(start, pack):
    circuit, angles = chain(2, 2, 1)

    def step(chip, pack):
        qnode = sampled(circuit, start(chip, pack=pack), 101)
        return jax.grad(wc.cut_circuit(qnode, protocol=wc.Adaptive("weights")))(
            right_angles(angles)
        )

    np.testing.assert_array_equal(
        step(CliffordChip(), pack), step(chip := CliffordChip(), not pack)
    )
    assert not chip.jobs
