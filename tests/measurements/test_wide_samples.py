"""Samples on more wires than a distribution can list."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.oracle import SIGMAS, cut

WIRES, SHOTS, TURN = 25, 200_000, 0.5


def markov(measure, gate_cut=lambda wire: False):
    """Each bit is the last one, flipped with chance sin²(x/2). It fits 4 wires, or 3 with gates."""

    def circuit(x):
        qml.RY(1.0, 0)
        for wire in range(WIRES - 1):
            if wire % 3 == 0 and not gate_cut(wire):
                qml.WireCut(wire)
            qml.RY(x, wire + 1)
            gate = qml.CNOT([wire, wire + 1])
            if gate_cut(wire):
                wc.GateCut(gate)
        return measure()

    return circuit


def assert_markov(bits, fragments=8):
    signs = 1 - 2 * np.asarray(bits)
    error = 3 * (fragments / len(signs)) ** 0.5  # gamma over the root of a fragment's shots
    assert abs(signs[:, 0].mean() - np.cos(1)) < SIGMAS * error < np.cos(TURN) / 4
    for step in (1, 4):
        products = (signs[:, step:] * signs[:, :-step]).mean(axis=0)
        assert np.all(abs(products - np.cos(TURN) ** step) < SIGMAS * error)


@pytest.mark.parametrize("protocol", ["auto", "dynamic", "adaptive"])
def test_correlations_across_cut_wires(protocol):
    bits = cut(markov(qml.sample), 4, protocol, shots=SHOTS)(TURN)
    assert (bits.shape, bits.dtype) == ((SHOTS, WIRES), np.int64)
    assert_markov(bits)


def test_correlations_across_cut_gates():
    circuit = markov(qml.sample, gate_cut=lambda wire: wire in (6, 15))
    assert_markov(cut(circuit, 4, shots=SHOTS)(TURN))


def test_drawn_settings():
    def circuit():
        for wire in range(22):
            qml.RY(0.4, wire)
        for _ in range(7):
            qml.IsingXX(0.1, [10, 11])
            qml.CRZ(0.0, [9, 10])
            qml.CRZ(0.0, [12, 11])
        return qml.sample(wires=range(22))

    @qml.qnode(qml.device("default.qubit"))
    def pair():
        qml.RY(0.4, 0)
        qml.RY(0.4, 1)
        qml.IsingXX(0.7, [0, 1])
        return qml.probs()

    qnode = cut(
        circuit,
        2,
        shots=SHOTS,
        cutting={"partition": [range(11), range(11, 22)], "max_circuits": 800},
    )
    assert "drawn" in str(wc.plan(qnode)().notes)
    found = np.bincount(qnode()[:, 10:12] @ [2, 1]) / SHOTS
    error = 1.2**7 * (20 / SHOTS) ** 0.5  # gamma over the root of a fragment's shots
    assert np.all(abs(found - pair()) < 2 * error)
    assert pair()[3] > 2 * error  # which is what the cut gates add


def test_counts_other_measurements_idle_wires_and_any_order():
    order = [30, *reversed(range(WIRES))]
    circuit = markov(
        lambda: (qml.expval(qml.Z(1)), qml.sample(wires=order), qml.counts(wires=order))
    )
    mean, bits, counts = cut(circuit, 4, shots=SHOTS)(TURN)
    assert mean == pytest.approx(np.cos(1) * np.cos(TURN), abs=0.03)
    assert not bits[:, 0].any()
    assert_markov(bits[:, :0:-1])
    assert sum(counts.values()) == SHOTS
    assert counts["0" * 26] == (~bits.any(axis=1)).sum()


def test_found_cuts_and_parts():
    def circuit(x):
        qml.RY(1.0, 0)
        for wire in range(WIRES - 1):
            qml.RY(x, wire + 1)
            qml.CNOT([wire, wire + 1])
        return qml.sample(wires=range(WIRES)), qml.expval(qml.Z(0))

    bits, mean = cut(circuit, 4, shots=SHOTS, cutting={"auto_cutter": True})(TURN)
    assert mean == pytest.approx(np.cos(1), abs=0.03)
    assert_markov(bits)


def test_under_jit_in_single_precision():
    with jax.enable_x64(False):
        draw = jax.jit(cut(markov(qml.sample), 4, shots=SHOTS))
        first, second = draw(TURN), draw(TURN)
    assert_markov(first)
    assert (np.asarray(first) != np.asarray(second)).any()


@pytest.mark.torch
def test_torch():
    torch = pytest.importorskip("torch")
    bits = cut(markov(qml.sample), 4, shots=SHOTS)(torch.tensor(TURN, requires_grad=True))
    assert isinstance(bits, torch.Tensor)
    assert_markov(bits)


@pytest.mark.parametrize("protocol", ["exact", "static"])
def test_a_projector_gives_one_bitstrings_probability(protocol):
    bits = np.array([1] * 10 + [0] * 15)
    qnode = cut(markov(lambda: qml.expval(qml.Projector(bits, range(WIRES)))), 4, protocol)
    flip = np.sin(TURN / 2) ** 2
    assert qnode(TURN) == pytest.approx(np.sin(0.5) ** 2 * flip * (1 - flip) ** 23)


def all_in(letter):
    return qml.sample(qml.prod(*(letter(wire) for wire in range(WIRES))))


@pytest.mark.parametrize(
    ("measure", "protocol", "message"),
    [
        (lambda: qml.counts(all_outcomes=True), "auto", "would list 2"),
        (lambda: (all_in(qml.X), all_in(qml.Z)), "auto", "one basis"),
        (qml.sample, wc.Dynamic(estimator="monte-carlo"), "drawn from tables"),
    ],
)
def test_refusals(measure, protocol, message):
    with pytest.raises(wc.CutError, match=message):
        cut(markov(measure), 4, protocol, shots=SHOTS)(TURN)


def test_a_fragment_that_is_too_wide_is_refused():
    def circuit():
        qml.MultiRZ(0.3, range(21))
        return qml.sample()

    with pytest.raises(wc.CutError, match="21 of the sampled wires"):
        cut(circuit, 21, shots=10)()
