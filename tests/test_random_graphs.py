"""Random fragment graphs, labels, gates and measurements, against the uncut circuit."""

from functools import reduce
from operator import matmul

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pl_wirecut as wc
from tests.oracle import REPEATS, SIGMAS, assert_matches, assert_same, clipping_bias, cut, uncut

pytestmark = pytest.mark.filterwarnings("ignore:Output seems independent")

LABELS = [0, 1, 2, 5, "a", "b", -3, "wire"]
X = np.array([0.7, -1.1])
ONE_WIRE = [qml.RX, qml.RY, qml.PhaseShift, lambda a, w: qml.adjoint(qml.RY(a, w))]
TWO_WIRES = [qml.CRY, qml.IsingXX, lambda a, w: qml.ctrl(qml.RX(a, w[1]), w[0])]
HERMITIAN = np.array([[1, 2 - 1j, 0, 1], [2 + 1j, 0, 3, 0], [0, 3, -1, 1j], [1, 0, -1j, 2]]) / 4


@st.composite
def products(draw, wires):
    factors = [qml.X, qml.Y, qml.Z, qml.Hadamard, lambda w: qml.Projector([1], w)]
    chosen = draw(st.lists(st.sampled_from(wires), min_size=1, max_size=3, unique=True))
    kinds = [draw(st.sampled_from(factors)) for _ in chosen]
    return lambda: reduce(matmul, [kind(w) for kind, w in zip(kinds, chosen, strict=True)])


@st.composite
def observables(draw, wires):
    terms = draw(st.lists(products(wires), min_size=1, max_size=3))
    pair = draw(st.permutations(wires))[:2]
    return draw(
        st.sampled_from(
            [
                terms[0],
                lambda: qml.sum(
                    *(0.4 * (i + 1) * t() for i, t in enumerate(terms)), qml.I(pair[0])
                ),
                lambda: qml.Hermitian(HERMITIAN, pair),
            ]
        )
    )


@st.composite
def measurements(draw, wires):
    observable = draw(observables(wires))
    some = draw(st.lists(st.sampled_from(wires), min_size=1, unique=True))
    return draw(
        st.sampled_from(
            [
                lambda: qml.expval(observable()),
                lambda: qml.var(observable()),
                lambda: qml.probs(wires=some),
            ]
        )
    )


@st.composite
def circuits(draw, most_wires, most_blocks, extra="plain", measure=measurements):
    """Blocks of two wires. Blocks of one owner stay joined; a wire that changes owner is cut."""
    wires = draw(st.permutations(LABELS))[: draw(st.integers(3, most_wires))]
    block = st.tuples(
        st.integers(0, 3),
        st.permutations(wires),
        st.sampled_from(ONE_WIRE),
        st.sampled_from(TWO_WIRES),
        st.sampled_from(
            ["plain", "plain", "doubled", "barrier", "subroutine", "state", extra, extra]
        ),
    )
    blocks = draw(st.lists(block, min_size=2, max_size=most_blocks))
    results = draw(st.lists(measure(wires), min_size=1, max_size=2))

    def circuit(x):
        owners = {}
        for i, (owner, (a, b, *_), one, two, style) in enumerate(blocks):
            if moved := [w for w in (a, b) if owners.get(w, -1) != owner]:
                if style == "subroutine":
                    qml.adjoint(qml.WireCut)(moved)
                else:
                    qml.WireCut(moved)
                if style == "doubled":
                    qml.WireCut(moved[0])
            if style == "barrier":
                qml.Barrier(wires)
            # Uncut, default.mixed cannot prepare a state after other gates.
            if style == "state" and b not in owners and extra != "noise":
                qml.StatePrep(np.array([0.6, 0.8j]), b)
            owners[a] = owners[b] = owner
            qml.RY(0.9 + i, a)
            one(x[0] if i == 0 else 0.5 * i, b)
            two(x[1] if i == len(blocks) - 1 else 1.3, [a, b])
            if style == "noise":
                qml.AmplitudeDamping(0.3, b)
            if style == "feed-forward":
                qml.cond(qml.measure(a, reset=i % 2 == 0), qml.RX)(x[1], b)
        return tuple(result() for result in results)

    return circuit, wires


def planned(circuit, wires, **options):
    plan = wc.plan(cut(circuit, None, "static", **options))(X)
    assume(plan.cuts and plan.width < len(wires))
    return plan


def has_cycle(plan):
    return not nx.is_directed_acyclic_graph(nx.DiGraph([(c.source, c.target) for c in plan.cuts]))


@pytest.mark.slow
@settings(max_examples=40)
@given(circuits(most_wires=6, most_blocks=6))
def test_exact_and_static_match_the_uncut_circuit(drawn):
    plan = planned(*drawn)
    assume(plan.num_circuits < 150)
    labels = [f"q{i}" for i in range(plan.width)]
    for protocol in ("exact", "static"):
        assert_matches(cut(drawn[0], labels, protocol), uncut(drawn[0]), X)


@pytest.mark.slow
@settings(max_examples=10)
@given(circuits(most_wires=4, most_blocks=3), st.sampled_from([1, 2]))
def test_dynamic_matches_the_uncut_circuit(drawn, algorithm):
    plan = planned(*drawn)
    assume(not has_cycle(plan) and plan.num_circuits < 100 and plan.gamma < 10)
    found = cut(drawn[0], plan.width, wc.Dynamic(algorithm), "lightning.qubit")
    assert_matches(found, uncut(drawn[0]), X)


@settings(max_examples=10)
@given(circuits(most_wires=5, most_blocks=4))
def test_a_batch_matches_the_uncut_circuit(drawn):
    batch = np.stack([X, 2 * X, -X], axis=1)
    assert_same(cut(drawn[0], planned(*drawn).width)(batch), uncut(drawn[0])(batch))


@settings(max_examples=25)
@given(circuits(most_wires=5, most_blocks=5), st.sampled_from(["static", "adaptive"]))
def test_estimates_with_shots_hold_the_uncut_value(drawn, protocol):
    plan = planned(*drawn)
    assume(plan.num_circuits < 80)
    qnode = cut(drawn[0], plan.width, protocol, "lightning.qubit", shots=200_000)
    found = wc.estimate(qnode)(X)
    found = found if isinstance(found, tuple) else (found,)
    for estimate, expected in zip(found, uncut(drawn[0])(X), strict=True):
        low, high = estimate.interval(1 - 1e-6)
        # An outcome too rare to be seen has no spread, so allow for a few unseen shots.
        assert np.all((low - 1e-3 <= expected) & (expected <= high + 1e-3))


@settings(max_examples=12)
@given(circuits(most_wires=4, most_blocks=4, extra="noise"))
def test_noisy_circuits_match_the_uncut_circuit(drawn):
    plan = planned(*drawn)
    assume(plan.num_circuits < 300)
    found = cut(drawn[0], plan.width, name="default.mixed")
    assert_same(found(X), uncut(drawn[0], "default.mixed")(X))


@settings(max_examples=12)
@given(circuits(most_wires=4, most_blocks=3, extra="feed-forward"))
def test_circuits_with_feed_forward_match_the_uncut_circuit(drawn):
    plan = planned(*drawn)
    assume(plan.num_circuits < 100)
    assert_matches(cut(drawn[0], plan.width), uncut(drawn[0]), X)


def samples(wires):
    chosen = st.lists(st.sampled_from(wires), min_size=2, unique=True)
    return chosen.map(lambda some: lambda: qml.sample(wires=some))


def probabilities_of(circuit):
    """The distributions that a circuit's samples come from."""
    tape = qml.tape.make_qscript(circuit)(X)
    tapes = [tape.copy(measurements=[qml.probs(m.wires)]) for m in tape.measurements]
    return qml.execute(tapes, qml.device("default.qubit"))


@settings(max_examples=12)
@given(circuits(most_wires=5, most_blocks=4, measure=samples), st.sampled_from(["exact", "static"]))
def test_a_function_of_the_bitstring_matches_the_uncut_circuit(drawn, protocol):
    def function(bits):
        return np.sin(1 + bits @ np.arange(1, len(bits) + 1))

    options = {"cutting": {"classical_processing_fn": function}}
    found = cut(drawn[0], planned(*drawn, **options).width, protocol, **options)(X)
    for mean, probs in zip(found, probabilities_of(drawn[0]), strict=True):
        outcomes = np.ndindex((2,) * int(np.log2(len(probs))))
        assert_same(mean, probs @ [function(np.array(bits)) for bits in outcomes])


@settings(max_examples=8)
@given(circuits(most_wires=4, most_blocks=3, measure=samples))
def test_samples_of_a_shot_vector_follow_the_uncut_distribution(drawn):
    shots = [10_000, 15_000]
    plan = planned(*drawn, shots=shots)
    assume(plan.gamma < 10)
    qnode = cut(drawn[0], plan.width, name="lightning.qubit", shots=shots)
    runs = [qnode(X) for _ in range(REPEATS)]
    for i, count in enumerate(shots):
        for j, probs in enumerate(probabilities_of(drawn[0])):
            bits = np.array([run[i][j] for run in runs])
            assert bits.shape[1] == count
            outcomes = bits @ 2 ** np.arange(bits.shape[2])[::-1]
            seen = np.array([np.bincount(row, minlength=len(probs)) for row in outcomes]) / count
            tolerance = SIGMAS * seen.std(axis=0, ddof=1) / REPEATS**0.5 + 3 / count
            assert np.all(abs(seen.mean(axis=0) - probs) <= tolerance + clipping_bias(seen, probs))
