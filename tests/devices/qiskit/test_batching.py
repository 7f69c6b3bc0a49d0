"""Unequal shots share a job, within IBM's limits."""

from collections import Counter

import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pl_wirecut._core.devices.qiskit import backends
from pl_wirecut._core.devices.qiskit.batching import (
    Demand,
    JobLimits,
    JobPlan,
    fits,
    most_jobs,
    owed_by,
    plan_jobs,
)
from pl_wirecut._core.devices.qiskit.twirling import Twirling
from pl_wirecut._core.errors import CutError
from tests.devices.qiskit.support import circuits_of, tape_of

IBM = JobLimits(None, backends.IBM_EXECUTIONS, backends.IBM_ONE_BIT_BROADCASTS)


def granted(jobs):
    shots = Counter()
    for job in jobs:
        for index in job.bindings:
            shots[index] += job.shots
    return shots


@given(
    st.lists(
        st.builds(
            Demand,
            st.integers(1, 200_000),
            st.booleans(),
            st.integers(0, 9),
            st.integers(0, 500),
            st.floats(0, 0.01),
        )
    ),
    st.sampled_from(
        [
            JobLimits(),
            IBM,
            JobLimits(2113),
            JobLimits(2113, 50_000, 40),
            JobLimits(2000, bindings=50),
        ]
        + [
            JobLimits(instructions=3000, seconds=100.0),
            JobLimits(twirling=Twirling(4), instructions=9000),
        ]
        + [JobLimits(twirling=Twirling(*given)) for given in [(), (32,), (None, 100)]]
    ),
)
def test_every_demand_is_met_within_the_limits(demands, limits):
    jobs = plan_jobs(demands, limits)
    shots = granted(jobs)
    total = sum(demand.shots for demand in demands)
    assert 0.95 * total <= shots.total() <= total
    assert not jobs or len(jobs) <= most_jobs(demands, total, limits, regions=1)
    for index, demand in enumerate(demands):
        rounding = 0 if demand.needs_every_shot else 0.1 * demand.shots
        assert abs(shots[index] - demand.shots) <= rounding
    for job in jobs:
        bits = sum(demands[index].feed_forward_bits for index in job.bindings)
        assert 0 < len(job.bindings) <= (limits.bindings or float("inf"))
        assert limits.rounded(job.shots) == job.shots
        assert job.shots <= (limits.shots or job.shots)
        assert job.shots * len(job.bindings) <= (limits.executions or float("inf"))
        assert bits <= (limits.feed_forward_bits or bits)
        own = [demands[index] for index in job.bindings]
        instructions = limits.variants(job.shots) * sum(demand.instructions for demand in own)
        assert instructions <= (limits.instructions or instructions)
        assert job.shots * sum(d.seconds for d in own) <= (limits.seconds or float("inf")) + 1e-9


@pytest.mark.parametrize(
    ("wanted", "limits", "shots", "bindings"),
    [
        ([1000, 1000], IBM, 1000, [0, 1]),
        ([334, 333, 333], IBM, 333, [0, 1, 2]),
        ([300, 100, 200], IBM, 100, [0, 0, 0, 1, 2, 2]),
        ([43, 86, 121, 155], IBM, 40, [0, 1, 1, 2, 2, 2, 3, 3, 3, 3]),
        ([10_000], JobLimits(shots=2113), 2000, [0] * 5),
    ],
)
def test_unequal_shots_are_repeated_bindings_of_one_count(wanted, limits, shots, bindings):
    assert plan_jobs([Demand(n) for n in wanted], limits) == [JobPlan(shots, bindings)]


def test_very_unequal_shots_do_not_become_a_binding_for_each_shot():
    jobs = plan_jobs([Demand(1), Demand(1_000_000)], IBM)
    assert len(jobs) == 2
    assert sum(len(job.bindings) for job in jobs) <= 257


@pytest.mark.parametrize(
    ("demand", "most_in_a_job"), [(Demand(100_000), 100), (Demand(10, feed_forward_bits=3), 800)]
)
def test_a_batch_is_split_only_past_a_limit(demand, most_in_a_job):
    assert len(plan_jobs([demand] * most_in_a_job, IBM)) == 1
    assert len(plan_jobs([demand] * (most_in_a_job + 1), IBM)) == 2


def test_a_circuit_with_too_much_feed_forward_is_refused():
    with pytest.raises(CutError, match="2401 measured bits"):
        plan_jobs([Demand(1, feed_forward_bits=2401)], IBM)


def test_a_circuit_with_too_many_instructions_is_refused():
    limits = JobLimits(twirling=Twirling(4), instructions=100)
    with pytest.raises(CutError, match=r"104 control instructions.*fewer randomizations"):
        plan_jobs([Demand(8, instructions=26)], limits)


@pytest.mark.parametrize("limits", [JobLimits(7), JobLimits(bindings=1), JobLimits(seconds=10.0)])
def test_jobs_are_planned_again_with_just_their_shots(limits):
    demands = [Demand(shots, seconds=1.0) for shots in (43, 86, 121)]
    jobs = plan_jobs(demands, IBM)
    assert all(fits(job, demands, IBM) and not fits(job, demands, limits) for job in jobs)
    again = plan_jobs(list(owed_by(jobs, demands).values()), limits)
    assert all(fits(job, demands, limits) for job in again)
    assert granted(again) == granted(jobs)


def test_fake_backends_rehearse_the_limits_and_aer_has_none():
    fake, aer = backends.limits_of(FakeManilaV2()), backends.limits_of(AerSimulator())
    assert (fake.executions, fake.feed_forward_bits) == (10_000_000, 2400)
    assert (fake.instructions, fake.seconds) == (26_800_000, 9720)
    assert (aer.executions, aer.feed_forward_bits) == (None, None)


def flip(bit):
    qml.RX(qml.numpy.pi * bit, 0)
    qml.cond(qml.measure(0, reset=True), qml.X)(1)
    return qml.expval(qml.Z(1))


def test_results_find_their_tapes_across_jobs(monkeypatch, jobs):
    monkeypatch.setattr(backends, "limits_of", lambda _: JobLimits(feed_forward_bits=4))
    wanted = {0: 30, 1: 10, 2: 21, 3: 40}
    device = qml.device("wirecut.qiskit", wires=2)
    with qml.Tracker(device) as tracker:
        results = device.execute([tape_of(flip, bit, shots=n) for bit, n in wanted.items()])
    assert results == (1, -1, 1, -1)
    assert [pub.size for job in jobs for pub in job.pubs] == [4, 4, 2]
    assert tracker.history["shots"] == [30, 10, 20, 40]
    assert tracker.totals["shots"] == sum(pub.size * pub.shots for j in jobs for pub in j.pubs)
    assert tracker.totals["jobs"] == len(set(tracker.history["job_ids"])) == 3


def test_a_job_keeps_to_ibms_rules(jobs):
    def branching():
        qml.H(0)
        first, second = qml.measure(0, reset=True), qml.measure(1)
        qml.cond(first & ~second, lambda: qml.QFT([0, 2]), lambda: qml.RY(0.3, 1))()
        return qml.probs([0, 2])

    nothing_to_read = qml.tape.QuantumScript([qml.H(0)], [qml.expval(qml.I(0))], shots=20)
    device = qml.device("wirecut.qiskit", wires=3, backend=FakeManilaV2())
    assert device.execute([tape_of(branching, shots=60), nothing_to_read])[1] == 1

    [job] = jobs
    assert {pub.shots for pub in job.pubs} == {20}
    assert all(register.size for circuit in circuits_of(jobs) for register in circuit.cregs)
    branches = [step for step in job.pubs[0].circuit.data if step.name in CONTROL_FLOW_OP_NAMES]
    assert [step.name for step in branches] == ["if_else", "if_else"]
    for step in branches:
        assert len(step.clbits) == 2
        assert set(step.operation.blocks[0].count_ops()) <= {"rz", "sx", "x", "cx"}
