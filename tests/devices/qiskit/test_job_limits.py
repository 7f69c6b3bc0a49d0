"""Jobs keep to IBM's time and to its control system's memory."""

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit import backends, versions
from pl_wirecut._core.devices.qiskit.footprint import CONDITION_SECONDS, footprint_of
from tests.devices.qiskit.ibm_service import ibm_backend, on
from tests.devices.qiskit.support import MANILA, sampled

COSTS = {"rz": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10}  # From IBM's guide "Job limits".


def turn(x):
    qml.RX(x, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(1))


def noting(cloud, amount):
    """A list that gains ``amount()``, a running total, after each job."""
    totals = [0]
    cloud.posts = [lambda accept: (accept(), totals.append(amount()))[0]] * 20
    return totals


@pytest.mark.parametrize(
    ("configuration", "options"),
    [({"default_rep_delay": 10e6}, {}), ({}, {"execution": {"rep_delay": 10.0}})],
)
def test_a_job_fits_three_hours(cloud, configuration, options):
    shots = noting(cloud, lambda: cloud.shots)
    assert sampled(turn, on(ibm_backend(cloud, **configuration), **options), 2500)(np.pi) == -1
    assert len(cloud.jobs) == 3
    assert 10 * max(np.diff(shots)) < 3 * 3600


def test_the_circuits_own_time_counts(monkeypatch, jobs):
    monkeypatch.setattr(backends, "rep_delay_of", lambda _: 0.0)
    monkeypatch.setattr(backends, "IBM_SECONDS", 1e-3)
    sampled(turn, on(MANILA), 200)(0.3)
    assert len(jobs) > 1
    for [pub] in (job.pubs for job in jobs):
        assert pub.size * pub.shots * pub.circuit.estimate_duration(MANILA.target) < 1e-3


def test_a_job_that_the_users_cap_would_cancel_is_refused(cloud):
    with pytest.raises(wc.CutError, match=r"about 25\.0 s .* max_execution_time=20\. Raise"):
        sampled(turn, on(ibm_backend(cloud), max_execution_time=20), 100_000)(0.3)
    assert not cloud.jobs


@pytest.mark.parametrize(
    "options", [{}, {"twirling": {"enable_gates": True, "num_randomizations": 2}}], ids=str
)
def test_a_job_fits_the_instruction_limit(cloud, monkeypatch, options):
    monkeypatch.setattr(backends, "IBM_INSTRUCTIONS", 500)
    loads, simulate = [], cloud._run
    # For the older client IBM's servers make the randomizations, and the mock does not.
    copies = 2 if options and not versions.TWIRLS_ON_THE_CLIENT else 1

    def counting(circuit, rows, shots):
        own = np.full(circuit.num_qubits, 50)
        for step in circuit.data:
            own[[circuit.find_bit(q).index for q in step.qubits]] += COSTS.get(step.name, 0)
        loads.append(copies * len(rows) * own)
        return simulate(circuit, rows, shots)

    cloud._run = counting
    totals = noting(cloud, lambda: sum(loads))
    found = sampled(turn, on(ibm_backend(cloud), **options), 2)(np.pi * np.arange(8))
    assert found.tolist() == [1, -1] * 4
    assert 250 < np.diff([0 * totals[1], *totals[1:]], axis=0).max() <= 500


def test_the_footprint_of_a_dynamic_circuit():
    circuit = QuantumCircuit(5, 1)
    circuit.cx(3, 4)
    circuit.measure(3, 0)
    with circuit.if_test((0, 1)):
        circuit.x(4)
        circuit.reset(4)
    steps = [("cx", (3, 4)), ("measure", (3,)), ("x", (4,)), ("reset", (4,)), ("reset", (4,))]
    seconds = CONDITION_SECONDS + sum(MANILA.target[name][on].duration for name, on in steps)
    assert footprint_of(circuit, MANILA.target) == (pytest.approx(seconds), 50 + 5 + 2 + 17, 2)
