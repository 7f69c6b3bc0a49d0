"""Whatever the uncut QNode returns, the cut one returns in the same shape and type."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from scipy.sparse import csr_matrix

import pl_wirecut as wc
from tests.circuits import ANGLES, pair_gates, returning
from tests.oracle import (
    EXACT_PROTOCOLS,
    REPEATS,
    SAMPLING_PROTOCOLS,
    SIGMAS,
    assert_estimates,
    assert_matches,
    assert_mean_is,
    assert_same,
    assert_within,
    cut,
    uncut,
)

FRAMEWORKS = ["autograd", "jax", pytest.param("torch", marks=pytest.mark.torch)]
MATRIX = np.array([[1, 1j, 0, 2], [-1j, 0, 1, 0], [0, 1, -2, 1j], [2, 0, -1j, 0.5]]) / 2
MEASUREMENTS = {
    "word": lambda: qml.expval(qml.X(0) @ qml.Y(1) @ qml.Y(2)),
    "hamiltonian": lambda: qml.expval(
        qml.Hamiltonian([0.5, -1, 2, 0.3], [qml.Z(0) @ qml.Z(2), qml.X(1), qml.I(0), qml.Y(2)])
    ),
    "hermitian": lambda: qml.expval(qml.Hermitian(MATRIX, [2, 0])),
    "sparse": lambda: qml.expval(qml.SparseHamiltonian(csr_matrix(MATRIX), [0, 2])),
    "projector": lambda: qml.expval(qml.Projector([0, 1], [2, 0]) @ qml.Z(1)),
    "state-projector": lambda: qml.expval(qml.Projector(np.array([0.6, 0, 0, 0.8j]), [0, 2])),
    "hadamard": lambda: qml.expval(qml.H(0) @ qml.H(2) + 0.5 * qml.H(1)),
    "var-sum": lambda: qml.var(qml.Z(0) @ qml.X(2) + 0.5 * qml.Z(2) + 1.0),
    "var-hermitian": lambda: qml.var(qml.Hermitian(MATRIX, [0, 2])),
    "var-projector": lambda: qml.var(qml.Projector([0], 2) + qml.X(2)),
    "probs": lambda: qml.probs(wires=[2, 0, 1]),
    "probs-all": lambda: qml.probs(),
    "probs-pauli": lambda: qml.probs(op=qml.Y(2) @ qml.X(0)),
    "probs-hermitian": lambda: qml.probs(op=qml.Hermitian(MATRIX, [0, 2])),
    "several": lambda: (qml.expval(qml.X(2)), qml.probs(wires=[1, 0]), qml.var(qml.Z(2))),
    "list": lambda: [qml.expval(qml.Z(0)), qml.expval(qml.Z(2))],
}


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_without_shots(name, protocol):
    circuit = returning(pair_gates, MEASUREMENTS[name])
    device = "lightning.qubit" if protocol == "dynamic" else "default.qubit"
    oracle = uncut(circuit, diff_method="parameter-shift" if name == "sparse" else "best")
    assert_matches(cut(circuit, 2, protocol, device), oracle, ANGLES)


@pytest.mark.parametrize("diff_method", ["adjoint", "parameter-shift"])
def test_projectors_and_probabilities_without_backpropagation(diff_method):
    circuit = returning(pair_gates, lambda: (MEASUREMENTS["projector"](), qml.probs(wires=[2, 0])))
    assert_matches(cut(circuit, 2, diff_method=diff_method), uncut(circuit), ANGLES)


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
def test_every_kind_at_once_with_shots(protocol):
    kinds = ["hamiltonian", "hermitian", "projector", "var-sum", "probs", "probs-pauli"]
    circuit = returning(pair_gates, lambda: tuple(MEASUREMENTS[kind]() for kind in kinds))
    qnode = cut(circuit, 2, protocol, "lightning.qubit", shots=300_000)
    assert_estimates(qnode, uncut(circuit), ANGLES)


def test_a_dictionary_of_results():
    circuit = returning(pair_gates, lambda: {"z": qml.expval(qml.Z(2)), "p": qml.probs(wires=0)})
    found, expected = cut(circuit, 2)(ANGLES), uncut(circuit)(ANGLES)
    assert_same([found["z"], found["p"]], [expected["z"], expected["p"]])


def test_terms_and_measurements_share_runs():
    circuit = returning(
        pair_gates, lambda: [qml.expval(qml.Z(w)) for w in range(3)] + [qml.probs()]
    )
    assert wc.plan(cut(circuit, 2, "static"))(ANGLES).num_circuits == 3 + 6


def ghz(_):
    qml.H(0)
    qml.CNOT([0, 1])
    qml.WireCut(wires=1)
    qml.CNOT([1, 2])


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
def test_samples_keep_the_parity_across_a_cut(protocol):
    shots = 20_000
    qnode = cut(returning(ghz, qml.sample), 2, protocol, "lightning.qubit", shots=shots)
    bits = np.array([qnode(None) for _ in range(REPEATS)])
    assert bits.shape == (REPEATS, shots, 3)
    assert bits.dtype == np.int64
    assert_mean_is(bits[..., 0].mean(axis=1), 0.5)
    # A negative estimate of a probability is clipped, so the noise of one run is all of one sign.
    odd = np.mean(bits[..., 0] != bits[..., 2], axis=1)
    assert odd.mean() <= SIGMAS * odd.std(ddof=1) < 0.1


def test_separate_samples_line_up():
    circuit = returning(ghz, lambda: (qml.sample(wires=0), qml.sample(2 * qml.Z(2) @ qml.I(1))))
    first, last = cut(circuit, 2, shots=40_000)(None)
    assert np.mean(2 - 4 * first[:, 0] == last) > 0.95


@pytest.mark.parametrize(
    "measure",
    [
        lambda: qml.sample(wires=1),
        lambda: qml.sample(wires=[2, 0]),
        lambda: qml.sample(qml.X(0) @ qml.Y(2)),
        lambda: qml.sample(-2 * qml.Z(2)),
        lambda: qml.sample(qml.Hermitian(MATRIX, [0, 2])),
    ],
)
def test_samples_have_the_uncut_shape_values_and_mean(measure):
    circuit, shots = returning(pair_gates, measure), 20_000
    whole = qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=shots)
    nodes = cut(circuit, 2, shots=shots), whole
    found, expected = (np.array([node(ANGLES) for _ in range(REPEATS)]) for node in nodes)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert_same(np.unique(found.round(9)), np.unique(expected.round(9)))
    stderr = np.std(found.mean(1) - expected.mean(1), axis=0, ddof=1) / REPEATS**0.5
    assert_within(found.mean((0, 1)), stderr, expected.mean((0, 1)))


def test_counts():
    circuit = returning(
        ghz, lambda: (qml.counts(wires=[2, 0], all_outcomes=True), qml.counts(qml.Z(0) @ qml.Z(2)))
    )
    by_bits, by_value = cut(circuit, 2, shots=20_000)(None)
    assert list(by_bits) == ["00", "01", "10", "11"]
    assert sum(by_bits.values()) == sum(by_value.values()) == 20_000
    assert by_value[1.0] == by_bits["00"] + by_bits["11"] > 19_000


def test_jitted_samples_are_drawn_afresh():
    draw = jax.jit(cut(returning(pair_gates, qml.sample), 2, shots=200))
    first, second = draw(jnp.array(ANGLES)), draw(jnp.array(ANGLES))
    assert first.shape == (200, 3)
    assert (first != second).any()


def score(bits):
    return float(bits[0] == bits[-1]) - 0.5 * bits[1]


def scored_oracle(gates, wires):
    table = np.array([score(bits) for bits in np.ndindex((2,) * len(wires))])
    probs = uncut(returning(gates, lambda: qml.probs(wires=wires)))
    return lambda x: probs(x) @ table


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
def test_a_function_of_the_bitstring_without_shots(protocol):
    circuit = returning(pair_gates, lambda: qml.sample(wires=[2, 1, 0]))
    qnode = cut(circuit, 2, protocol, cutting={"classical_processing_fn": score})
    assert_matches(qnode, scored_oracle(pair_gates, [2, 1, 0]), ANGLES)


@pytest.mark.parametrize("protocol", SAMPLING_PROTOCOLS, ids=str)
def test_a_function_of_the_bitstring_with_shots(protocol):
    circuit = returning(pair_gates, qml.sample)
    options = {"classical_processing_fn": score}
    qnode = cut(circuit, 2, protocol, "lightning.qubit", cutting=options, shots=50_000)
    assert_estimates(qnode, scored_oracle(pair_gates, [0, 1, 2]), ANGLES)


def forty_wires(x):
    """A cut pair on wires 0, 1 and 39, and short runs of flipped wires in between."""
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.WireCut(wires=1)
    qml.RY(x[1], 1)
    qml.CNOT([1, 39])
    for wire in range(2, 38, 3):
        qml.X(wire)
        qml.CNOT([wire, wire + 1])
        qml.CNOT([wire + 1, wire + 2])


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_a_function_of_forty_wires(protocol):
    def function(bits):
        return float(bits[2:38].all() and not bits[38]) * (1 - 2 * bits[39])

    circuit = returning(forty_wires, lambda: qml.sample(wires=range(40)))
    shots = 1000 if protocol == "dynamic" else 14_000
    options = {"classical_processing_fn": function}
    qnode = cut(circuit, 3, protocol, "lightning.qubit", cutting=options, shots=shots)
    step = jax.jit(jax.value_and_grad(qnode))
    (a, b), samples = ANGLES, [np.hstack(step(jnp.array(ANGLES))) for _ in range(10)]
    expected = [np.cos(a) * np.cos(b), -np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)]
    trials = 10 * 1000  # the hosted protocols spend a shot on each of 14 fragments
    assert_within(np.mean(samples, axis=0), (10 / trials) ** 0.5, expected)


@pytest.mark.parametrize("protocol", ["static", "dynamic", "adaptive"])
def test_shot_vectors(protocol):
    circuit = returning(pair_gates, lambda: (qml.expval(qml.Z(2)), qml.sample(wires=0)))
    qnode = cut(circuit, 2, protocol, "lightning.qubit", shots=[(20_000, 2), 30_000])
    with qml.Tracker(qnode.device) as tracker:
        results = qnode(ANGLES)
    assert tracker.totals["shots"] == 70_000
    assert [samples.shape for _, samples in results] == [(20_000, 1), (20_000, 1), (30_000, 1)]
    values = [value for value, _ in results]
    expected = uncut(returning(pair_gates, lambda: qml.expval(qml.Z(2))))(ANGLES)
    assert len(set(values)) == 3
    assert_within(values, 3 * (2 / 20_000) ** 0.5, [expected] * 3)


@pytest.mark.parametrize("protocol", EXACT_PROTOCOLS)
def test_broadcasting(protocol):
    circuit = returning(pair_gates, MEASUREMENTS["several"])
    batch = np.array([[0.1, 0.7, 2.0], [0.5, -0.3, 1.0]])
    device = "lightning.qubit" if protocol == "dynamic" else "default.qubit"
    assert_matches(cut(circuit, 2, protocol, device), uncut(circuit), batch)


@pytest.mark.parametrize("shots", [100, [100, 200]])
def test_broadcasting_with_shots_has_the_uncut_structure(shots):
    circuit = returning(pair_gates, lambda: (qml.sample(wires=[0, 2]), qml.probs(wires=2)))
    batch = np.ones((2, 3))
    found, expected = cut(circuit, 2, shots=shots)(batch), uncut(circuit, shots=shots)(batch)
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, expected)


def test_broadcast_counts_are_a_list():
    found = cut(returning(pair_gates, qml.counts), 2, shots=100)(np.ones((2, 3)))
    assert [sum(counts.values()) for counts in found] == [100, 100, 100]


@pytest.mark.parametrize(
    ("protocol", "shots"), [("exact", None), ("static", None), ("static", 100)]
)
@pytest.mark.parametrize("framework", ["numpy", *FRAMEWORKS])
def test_the_types_are_those_of_the_uncut_circuit(framework, protocol, shots):
    if framework == "torch":
        pytest.importorskip("torch")
    x = qml.math.asarray(ANGLES, like=framework)
    drawn = lambda: (qml.sample(wires=0), qml.sample(qml.Z(2))) if shots else ()  # noqa: E731
    circuit = returning(pair_gates, lambda: MEASUREMENTS["several"]() + drawn())
    found, expected = cut(circuit, 2, protocol, shots=shots)(x), uncut(circuit, shots=shots)(x)
    for result, uncut_result in zip(found, expected, strict=True):
        assert result.dtype == uncut_result.dtype
        assert qml.math.get_interface(result) in (framework, qml.math.get_interface(uncut_result))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_counts_in_every_framework(framework):
    pytest.importorskip(framework)
    circuit = returning(pair_gates, lambda: (qml.counts(wires=[0, 2]), qml.counts(qml.Z(2))))
    by_bits, by_value = cut(circuit, 2, shots=1000)(qml.math.asarray(ANGLES, like=framework))
    assert by_value[1.0] == by_bits["00"] + by_bits.get("10", 0) > 700
