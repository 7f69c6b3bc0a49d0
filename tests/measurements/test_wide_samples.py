"""Samples on more wires than a distribution can list."""

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.oracle import assert_mean_is, assert_within, cut

WIRES, SHOTS, TURN, REPEATS = 25, 100_000, 0.5, 6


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


def repeated(draw, x=TURN):
    return np.array([draw(x) for _ in range(REPEATS)])


def assert_markov(bits):
    """``bits[run, shot, wire]`` have the first bit's mean, and the correlations along the line."""
    signs = 1 - 2 * bits
    assert_mean_is(signs[..., 0].mean(axis=1), np.cos(1))
    for step in (1, 4):
        products = (signs[..., step:] * signs[..., :-step]).mean(axis=1)
        # Clipping negative probabilities biases samples by about the standard error of one run.
        stderr = products.std(axis=0, ddof=1).max()
        assert_within(products.mean(axis=0), stderr, np.full(WIRES - step, np.cos(TURN) ** step))


@pytest.mark.parametrize(
    "protocol", ["auto", pytest.param("dynamic", marks=pytest.mark.built_in), "adaptive"]
)
def test_correlations_across_cut_wires(protocol):
    bits = repeated(cut(markov(qml.sample), 4, protocol, shots=SHOTS))
    assert (bits.shape, bits.dtype) == ((REPEATS, SHOTS, WIRES), np.int64)
    assert_markov(bits)


def test_correlations_across_cut_gates():
    circuit = markov(qml.sample, gate_cut=lambda wire: wire in (6, 15))
    assert_markov(repeated(cut(circuit, 4, shots=SHOTS)))


@pytest.mark.built_in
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
    # The cut gates alone make both bits 1 that often.
    assert_mean_is([qnode()[:, 10:12].all(axis=1).mean() for _ in range(6)], pair()[3])


def test_counts_other_measurements_idle_wires_and_any_order():
    order = [30, *reversed(range(WIRES))]
    circuit = markov(
        lambda: (qml.expval(qml.Z(1)), qml.sample(wires=order), qml.counts(wires=order))
    )
    qnode = cut(circuit, 4, shots=SHOTS)
    means, bits, counts = map(np.array, zip(*(qnode(TURN) for _ in range(REPEATS)), strict=True))
    assert_mean_is(means, np.cos(1) * np.cos(TURN))
    assert not bits[..., 0].any()
    assert_markov(bits[..., :0:-1])
    assert sum(counts[0].values()) == SHOTS
    assert counts[0]["0" * 26] == (~bits[0].any(axis=1)).sum()


def test_found_cuts_and_parts():
    def circuit(x):
        qml.RY(1.0, 0)
        for wire in range(WIRES - 1):
            qml.RY(x, wire + 1)
            qml.CNOT([wire, wire + 1])
        return qml.sample(wires=range(WIRES)), qml.expval(qml.Z(0))

    qnode = cut(circuit, 4, shots=SHOTS, cutting={"auto_cutter": True})
    bits, means = map(np.array, zip(*(qnode(TURN) for _ in range(REPEATS)), strict=True))
    assert_mean_is(means, np.cos(1))
    assert_markov(bits)


def test_under_jit_in_single_precision():
    with jax.enable_x64(False):
        bits = repeated(jax.jit(cut(markov(qml.sample), 4, shots=SHOTS)))
    assert_markov(bits)
    assert (bits[0] != bits[1]).any()


@pytest.mark.torch
def test_torch():
    torch = pytest.importorskip("torch")
    qnode, x = cut(markov(qml.sample), 4, shots=SHOTS), torch.tensor(TURN, requires_grad=True)
    assert isinstance(qnode(x), torch.Tensor)
    assert_markov(repeated(lambda y: qnode(y).numpy(), x))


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
        (qml.sample, wc.Dynamic(estimator="monte-carlo"), "need the pooled estimator"),
    ],
)
def test_refusals(measure, protocol, message):
    with pytest.raises(wc.CutError, match=message):
        cut(markov(measure), 4, protocol, shots=SHOTS)(TURN)


def wide_rotation(is_cut):
    qml.X(3)
    qml.MultiRZ(0.3, range(21))
    if is_cut:
        wc.GateCut(qml.CZ([20, 21]))
    return qml.sample(wires=range(22))


def test_a_fragment_with_a_cut_that_is_too_wide_is_refused():
    with pytest.raises(wc.CutError, match="21 of the sampled wires"):
        cut(wide_rotation, 21, shots=100)(is_cut=True)


@pytest.mark.built_in
@pytest.mark.slow
def test_with_no_cut_a_fragment_may_be_wider():
    with pytest.warns(UserWarning, match="runs uncut"):
        bits = cut(wide_rotation, 21, shots=10)(is_cut=False)
    assert (bits == (np.arange(22) == 3)).all()
