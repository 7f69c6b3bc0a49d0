"""A script that is run again makes the circuits that were paid for, whatever has changed since."""

import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.workloads import graph_state
from tests.devices.qiskit.journal.samples import copy_of_version, open_device, script
from tests.devices.qiskit.support import recalibrated, sampled

SAMPLE = Path(__file__).with_name("version-2-decisions.sqlite")
"""Written by ``ring`` on a noisy chip. It is never rewritten."""

STORED = 0.971795299217


def ring(device, **options):
    qnode = sampled(graph_state(nx.cycle_graph(7)), device, 30_000)
    return wc.cut_circuit(qnode, auto_cutter=True, minimize="error", **options)


def good_chip():
    return recalibrated(CliffordChip(), 0.001)


def test_the_choice_outlasts_the_calibration(start):
    paid = ring(start(CliffordChip(), 7))()
    again = ring(start(chip := good_chip(), 7))
    assert len(wc.plan(again)().parts) > 1
    np.testing.assert_array_equal(again(), paid)
    assert not chip.jobs


def test_a_plan_binds_nothing_until_a_job_is_paid_for(start):
    assert len(wc.plan(ring(start(CliffordChip(), 7)))().parts) > 1
    assert len(wc.plan(ring(start(good_chip(), 7)))().parts) == 1


def test_two_qnodes_of_one_circuit_keep_their_own_choices(start):
    def script(chip):
        device = start(chip, 7)
        first, second = ring(device), ring(device, max_circuits=3)
        counts = [wc.plan(qnode)().num_circuits for qnode in (first, second)]
        assert counts[0] > 3 >= counts[1]
        return first(), second()

    np.testing.assert_array_equal(script(CliffordChip()), script(chip := good_chip()))
    assert not chip.jobs


def test_the_stored_file_replays(start, tmp_path):
    shutil.copy(SAMPLE, tmp_path / "journal")
    assert np.mean(ring(start(chip := good_chip(), 7))()) == pytest.approx(STORED, abs=1e-9)
    assert not chip.jobs


def test_a_journal_of_release_0_2_keeps_a_gate_that_separates_nothing(tmp_path):
    def circuit():
        qml.X(0)
        qml.CNOT([0, 1])
        wc.GateCut(qml.CNOT([1, 0]))
        return qml.expval(qml.Z(0))

    list(script(device := open_device(copy_of_version(1, tmp_path))))
    with pytest.warns(UserWarning, match="separates nothing.*release 0.2"):
        assert wc.cut_circuit(sampled(circuit, device, 1000))() == 1
