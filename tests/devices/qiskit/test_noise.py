"""The bias that a cut adds on a noisy chip."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

import pl_wirecut as wc
from benchmarks import noise
from benchmarks.noisy_chip import NoisyChip
from pl_wirecut._core.devices.qiskit.placement import best_placed
from tests.devices.qiskit.support import MANILA, assert_within_error, exact

X = noise.angle_sets()[0]


@pytest.mark.parametrize("cut", noise.CUTS)
def test_dynamic_is_as_accurate_as_static_and_mitigation_halves_its_bias(cut):
    chip = NoisyChip(MANILA, range(5), ["gates", "readout", "idle"])

    def bias(protocol, **options):
        return abs(
            noise.on(chip, cut, protocol, 100_000, **options)(X) - exact(noise.ladder(cut), X)
        )

    dynamic = bias("dynamic")
    assert dynamic < 1.5 * bias("static")
    assert bias("dynamic", readout_mitigation=True) < dynamic / 2


def test_the_model_agrees_with_aer():
    """Monte Carlo trials, which every misreading reaches: of y, of the coin and of z."""
    protocol = wc.Dynamic(estimator="monte-carlo")
    expected = noise.on(NoisyChip(MANILA, range(5)), "one wire", protocol, 100_000)(X)
    found = wc.estimate(noise.on(MANILA, "one wire", protocol, 6000, seed=0))(X)
    assert_within_error(found.value, expected, found.stderr)


@pytest.mark.parametrize(("estimator", "cause"), [("pooled", "resets"), ("monte-carlo", "readout")])
def test_the_plan_says_where_static_is_the_more_accurate(estimator, cause):
    qnode = noise.on(MANILA, "one wire", wc.Dynamic(estimator=estimator), 1000)
    [note] = wc.plan(qnode)(X).notes
    assert "'static' is the more accurate" in note
    assert cause in note


def test_a_fragment_is_placed_afresh_on_the_qubits_that_were_reset():
    circuit = QuantumCircuit(5, 4)
    for turn in range(2):
        circuit.cx(0, 1)
        circuit.measure([0, 1], [2 * turn, 2 * turn + 1])
        circuit.reset([0, 1] * (1 - turn))
    placed = best_placed(circuit, MANILA.target, {0, 3})
    steps = (step for step in placed.data if step.name == "measure")
    read = {placed.find_bit(s.clbits[0]).index: placed.find_bit(s.qubits[0]).index for s in steps}
    assert read == {0: 3, 1: 4, 2: 4, 3: 3}


@pytest.mark.parametrize("mitigated_bits", range(2))
def test_the_bit_that_counts_is_read_on_the_best_qubit(mitigated_bits):
    circuit = QuantumCircuit(5, 2)
    circuit.cx(1, 2)
    circuit.measure([1, 2], [0, 1])
    placed = best_placed(circuit, MANILA.target, {mitigated_bits})
    gate, *measurements = ([placed.find_bit(q).index for q in s.qubits] for s in placed.data)
    errors = [MANILA.target["measure"][qubit,].error for qubit in range(5)]
    assert measurements[mitigated_bits] == [np.argmin(errors)]
    assert [[qubit] for qubit in gate] == measurements
    assert tuple(gate) in MANILA.target["cx"]


def test_no_gate_waits_in_the_passage_between_fragments(jobs):
    noise.on(NoisyChip(MANILA, range(5)), "one wire", "dynamic", 1000)(X)
    for pub in jobs[0].pubs:
        names = [step.name for step in pub.circuit.data]
        start, stop = [i for i, name in enumerate(names) if name == "barrier"][1:3]
        passage = pub.circuit.data[start + 1 : stop]
        touched = {
            q for step in passage if step.name not in ("measure", "reset") for q in step.qubits
        }
        assert len(touched) == 1
