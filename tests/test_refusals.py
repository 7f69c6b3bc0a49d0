"""Bad input gets a CutError that names the cause and the way out, before any shot is spent."""

import tracemalloc

import jax
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from benchmarks.workloads import chain
from tests.circuits import ANGLES, joint, pair, pair_gates, returning, ring
from tests.oracle import cut, uncut


def assert_refused(qnode, message, x=ANGLES):
    with qml.Tracker(qnode.device) as tracker, pytest.raises(wc.CutError, match=message):
        qnode(x)
    assert not tracker.totals


def test_it_is_a_value_error():
    assert issubclass(wc.CutError, ValueError)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (qml.state, "qml.state"),
        (lambda: qml.density_matrix(0), "DensityMatrixMP"),
        (lambda: qml.vn_entropy(0), "VnEntropyMP"),
        (lambda: qml.purity(0), "qml.purity"),
        (lambda: qml.classical_shadow(0), "ClassicalShadowMP"),
        (lambda: qml.expval(qml.measure(2)), "statistics of a mid-circuit"),
        (lambda: qml.sample(wires=0), "need shots"),
        (lambda: qml.probs(wires=range(21)), "21 wires.*limit of 20"),
        (lambda: qml.expval(qml.Hermitian(np.eye(128) + 1, range(7))), "7 wires.*the limit of 6"),
    ],
)
def test_measurements(measure, message):
    assert_refused(cut(returning(pair_gates, measure), 2), message)


@pytest.mark.parametrize(
    "select", [lambda: qml.measure(2, postselect=1), lambda: qml.Projector([1], 2)]
)
def test_postselection(select):
    def circuit(x):
        pair_gates(x)
        select()
        return qml.expval(qml.Z(1))

    assert_refused(cut(circuit, 2), "Postselection on wires")


def test_feed_forward_between_fragments():
    def circuit(x):
        pair_gates(x)
        qml.cond(qml.measure(0), qml.X)(2)
        return qml.expval(qml.Z(2))

    assert_refused(cut(circuit, 3), "Feed-forward between fragments")


def test_a_fragment_wider_than_the_device():
    assert_refused(cut(joint(2), 2), "Fragment 0 needs 3 wires.*the device has 2.*auto_cutter")


def test_an_unmarked_circuit_that_does_not_fit():
    circuit = returning(lambda _: qml.Toffoli([0, 1, 2]), lambda: qml.expval(qml.Z(2)))
    assert_refused(cut(circuit, 2), "No qml.WireCut.*3 wires.*auto_cutter=True")


@pytest.mark.parametrize(
    ("protocol", "least"),
    [("static", 25), ("dynamic", 5), ("adaptive", 9), (wc.Adaptive("monte-carlo"), 2)],
)
@pytest.mark.filterwarnings("ignore:With . shots this plan")
def test_too_few_shots_names_the_least_that_works(protocol, least):
    assert_refused(cut(joint(2), 3, protocol, shots=least - 1), f"at least {least} ")
    assert np.isfinite(cut(joint(2), 3, protocol, shots=least)(ANGLES))


@pytest.mark.parametrize(
    ("circuit", "protocol", "options", "message"),
    [
        (ring, "dynamic", {}, "fragments 0 → 1 → 0 form a cycle.*'static'"),
        (pair, "dynamic", {"name": "default.mixed"}, "default.mixed has no mid-circuit.*'static'"),
        (pair, "dynamic", {"diff_method": "backprop"}, "'backprop' cannot pass"),
        (pair, "exact", {"shots": 100}, "has shots"),
        (pair, "exact", {"name": "reference.qubit"}, "gives no state"),
        (pair, "exact", {"diff_method": "parameter-shift"}, "not backpropagation"),
        (pair, "adaptive", {}, "qml.set_shots"),
    ],
)
def test_a_protocol_that_cannot_run(circuit, protocol, options, message):
    assert_refused(cut(circuit, 3, protocol, **options), message)


def test_too_many_circuits():
    qnode = cut(joint(2), 3, "static", cutting={"max_circuits": 20})
    assert_refused(qnode, "needs 25 circuits, at gamma = 7, past max_circuits=20")


def test_too_many_branches():
    circuit, angles = chain(5, 6, 1)
    assert_refused(cut(circuit, 6, "dynamic"), "branches.*Set shots", angles)


@pytest.mark.parametrize(
    ("protocol", "shots"),
    [("auto", None), ("exact", None), ("static", 100), ("dynamic", 100), ("adaptive", 100)],
)
def test_thirty_parallel_wires_are_refused_in_little_memory(protocol, shots):
    qnode = cut(joint(30), 31, protocol, shots=shots)
    tracemalloc.start()
    try:
        assert_refused(qnode, "GiB, past the limit|30 wires.*gamma would be 2,147,483,647")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "quick"}, "Choose from 'auto', 'exact'"),
        ({"protocol": wc.Dynamic}, "pass a value"),
        ({"design": "mub"}, "not 'auto', a Design"),
        ({"auto_cutter": print}, "True or False"),
        ({"auto_cutter": True}, "needs a width"),
        ({"classical_processing_fn": 3}, "must be a function"),
        ({"max_circuits": 0}, "positive"),
        ({"seed": "x"}, "integer"),
        ({"num_fragments": 2}, "no option num_fragments.*find_cuts"),
        ({"device_wires": [0, 0]}, "distinct"),
    ],
)
def test_options_are_checked_at_once(options, message):
    with pytest.raises(wc.CutError, match=message):
        wc.cut_circuit(uncut(pair), **options)


@pytest.mark.parametrize(
    "make", [lambda: wc.Dynamic(3), lambda: wc.Dynamic(estimator="x"), lambda: wc.Adaptive("x")]
)
def test_protocol_values_are_checked(make):
    with pytest.raises(wc.CutError, match=r"is unknown. Choose from"):
        make()


def test_a_function_needs_a_bitstring_and_must_return_a_number():
    assert_refused(cut(pair, 2, cutting={"classical_processing_fn": sum}), "Return qml.sample")
    qnode = cut(returning(pair_gates, qml.sample), 2, cutting={"classical_processing_fn": list})
    assert_refused(qnode, "one real number")


def test_cutting_twice():
    with pytest.raises(wc.CutError, match="cut already"):
        wc.cut_circuit(cut(pair, 2))


def test_rounds_need_a_qnode():
    tape = qml.tape.make_qscript(pair, shots=100)(ANGLES)
    with pytest.raises(wc.CutError, match="a tape has none"):
        wc.cut_circuit(tape, protocol="adaptive")


@pytest.mark.parametrize("tool", [wc.plan, wc.estimate, wc.draw_mpl])
def test_tools_need_a_cut_qnode(tool):
    for wrong in (uncut(pair), jax.jit(cut(pair, 2))):
        with pytest.raises(wc.CutError, match=r"under wc.cut_circuit"):
            tool(wrong)


def test_what_cannot_be_estimated():
    with pytest.raises(wc.CutError, match="no error bar"):
        wc.estimate(cut(returning(pair_gates, qml.counts), 2, shots=100))(ANGLES)
    with pytest.raises(wc.CutError, match=r"outside jax.jit"):
        jax.jit(wc.estimate(cut(pair, 2, shots=100)))(ANGLES)
    with pytest.raises(wc.CutError, match="positive"):
        wc.estimate(cut(pair, 2), precision=0)
    with pytest.raises(wc.CutError, match="at least 10 shots"):
        wc.estimate(cut(pair, 2, "adaptive", shots=9))(ANGLES)


def test_a_gradient_transform_on_the_cut_qnode_gives_no_number():
    qnode = cut(lambda a: pair([a, a]), 2, shots=100)
    with pytest.raises(wc.CutError, match=r"use jax.grad"):
        qml.gradients.param_shift(qnode)(qml.numpy.array(0.3))


def test_a_later_transform_that_reshapes_results():
    doubled = qml.transform(lambda tape: ([tape], lambda results: np.tile(results[0], 2)))
    with pytest.raises(wc.CutError, match="changed the shape"):
        doubled(cut(pair, 2, shots=100))(ANGLES)
