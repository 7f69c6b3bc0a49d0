"""``find_cuts`` and ``auto_cutter=True`` as a user meets them."""

from itertools import pairwise

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript, make_qscript

import pl_wirecut as wc
from benchmarks.finder import disguised, qaoa, tensor_network
from benchmarks.workloads import chain, parity, round_trip
from pl_wirecut._core.cut_finding import place_cuts, placement
from pl_wirecut._core.cut_finding.search import CutSearch


def ladder(wires, angle=0.4):
    operations = [qml.RY(angle, wire) for wire in wires]
    operations += [qml.CRX(angle, pair) for pair in pairwise(wires)]
    return QuantumScript(operations, [qml.expval(qml.prod(*map(qml.Z, wires)))])


def markers(tape):
    return [op.wires.tolist() for op in tape.operations if isinstance(op, qml.WireCut)]


def as_qnode(tape, wires=None):
    @qml.qnode(qml.device("default.qubit", wires=wires))
    def circuit():
        for op in tape.operations:
            qml.apply(op)
        return qml.apply(tape.measurements[0])

    return circuit


def checked_plan(tape, max_wires, **options):
    """The plan of the tape once it is marked, having checked that it fits and runs correctly."""
    cut = wc.cut_circuit(wc.find_cuts(as_qnode(tape, max_wires), max_wires=max_wires, **options))
    assert cut() == pytest.approx(as_qnode(tape)())
    plan = wc.plan(cut)()
    assert plan.width <= max_wires
    return plan


@pytest.fixture
def searches(monkeypatch):
    """The searches that have been run since the cache was emptied."""
    placement._cheapest.cache_clear()
    runs, run = [], CutSearch.run
    monkeypatch.setattr(CutSearch, "run", lambda search: runs.append(search) or run(search))
    return runs


@pytest.mark.parametrize(
    ("workload", "max_wires"),
    [(chain(3, 4, 1), 4), (chain(2, 5, 2), 5), (round_trip(3, 2, parity), 5)],
)
def test_the_plan_has_the_cost_that_the_finder_minimised(workload, max_wires):
    circuit, angles = workload
    tape = disguised(make_qscript(circuit)(angles))
    [marked], _ = wc.find_cuts(tape, max_wires=max_wires)
    plan = wc.plan(wc.cut_circuit(as_qnode(marked), protocol="static"))()
    assert plan.gamma == checked_plan(tape, max_wires).gamma
    claim = f"width {plan.width}, gamma {plan.gamma:g} and {plan.num_circuits} circuits"
    with pytest.raises(wc.CutError, match=claim):
        place_cuts(tape, max_wires, max_circuits=1)


def test_a_circuit_that_fits_is_left_alone(searches):
    tape = QuantumScript([qml.QFT(range(3)), qml.Toffoli([3, 4, 5])], [qml.probs()])
    assert place_cuts(tape, 3) is tape
    assert not searches


def test_gates_that_cannot_affect_the_measurement_need_no_cut():
    tape = ladder(range(8)).copy(measurements=[qml.expval(qml.Z(1) @ qml.Identity(7))])
    assert place_cuts(tape, 3) is tape


def test_barriers_and_identities_join_nothing():
    tape = ladder(range(5))
    padding = [qml.Barrier(range(5)), qml.Identity(range(5)), qml.GlobalPhase(0.3)]
    assert checked_plan(tape.copy(operations=padding + tape.operations + padding), 3).gamma == 3


def test_the_users_markers_stay_even_where_they_are_wasteful():
    tape = ladder(range(6))
    operations = [*tape.operations[:7], qml.WireCut(1), *tape.operations[7:]]
    assert checked_plan(tape, 4).gamma == 3
    plan = checked_plan(tape.copy(operations=operations), 4)
    assert plan.gamma == 9
    assert [1] in [list(cut.wires) for cut in plan.cuts]


def test_a_marker_that_separates_nothing_yet_is_completed():
    gates = [qml.CNOT(pair) for pair in [(0, 1), (1, 2), (1, 2), (2, 3)]]
    tape = QuantumScript([*gates[:2], qml.WireCut(1), *gates[2:]], [qml.expval(parity(4))])
    assert markers(place_cuts(tape, 3))[0] == [1]
    assert checked_plan(tape, 3).gamma == 3


def test_any_wire_labels():
    assert checked_plan(ladder(["a", 3, "b", 0, -1]), 3).gamma == 3


@pytest.mark.parametrize(("template", "gamma"), [(qml.MPS, 9), (qml.TTN, 9)])
def test_templates_are_opened(template, gamma):
    assert checked_plan(tensor_network(template, 8, 2), 4).gamma == gamma


def test_templates_with_no_cut_inside_stay_whole():
    blocks = [qml.BasicEntanglerLayers(np.ones((3, 3)), wires) for wires in ([0, 1, 2], [2, 3, 4])]
    marked = place_cuts(QuantumScript(blocks, [qml.expval(parity(5))]), 3)
    assert marked.operations == [blocks[0], qml.WireCut(2), blocks[1]]


@pytest.mark.parametrize(
    "gate",
    [qml.MultiRZ(0.7, range(4)), qml.adjoint(qml.PauliRot(0.7, "XYZX", range(4)))],
    ids=lambda gate: gate.name,
)
def test_gates_that_are_too_wide_are_decomposed(gate):
    rotations = [qml.RY(0.5, wire) for wire in range(4)]
    tape = QuantumScript([*rotations, gate, *rotations], [qml.expval(qml.Z(0) @ qml.Z(3))])
    assert checked_plan(tape, 3).gamma > 1


def test_a_gate_that_fits_is_decomposed_only_if_that_is_cheaper():
    def names(*gates):
        tape = QuantumScript(gates, [qml.expval(parity(5))])
        return {op.name for op in place_cuts(tape, 3).operations}

    assert names(qml.Toffoli([0, 1, 2]), qml.Toffoli([2, 3, 4])) == {"Toffoli", "WireCut"}
    loose = qml.PauliRot(1, "ZIZ", range(3))
    assert "PauliRot" not in names(qml.CNOT([0, 3]), qml.CNOT([1, 4]), loose)


def test_a_measurement_stays_with_the_gates_conditioned_on_it():
    def circuit():
        for wire in range(5):
            qml.RY(0.3 + wire, wire)
        qml.CNOT([0, 1])
        qml.CNOT([1, 2])
        qml.cond(qml.measure(1), qml.RX)(0.8, 2)
        qml.CNOT([2, 3])
        qml.CNOT([3, 4])
        return qml.expval(qml.Z(0) @ qml.Z(4))

    operations = place_cuts(make_qscript(circuit)(), 3).operations
    assert [op.name for op in operations[7:]] == [
        "MidMeasureMP",
        "Conditional(RX)",
        "WireCut",
        "CNOT",
        "CNOT",
    ]


def test_a_seed_fixes_the_answer(searches):
    tape = disguised(qaoa(3, 5, 2, 1))
    first = place_cuts(tape, 8, seed=5)
    placement._cheapest.cache_clear()
    assert place_cuts(tape, 8, seed=5).operations == first.operations
    assert len(searches) == 2


def test_training_searches_once(searches):
    def circuit(angle):
        return ladder(range(5), angle).measurements[0]

    uncut = qml.QNode(circuit, qml.device("default.qubit"))
    cut = wc.cut_circuit(qml.QNode(circuit, qml.device("default.qubit", wires=3)), auto_cutter=True)
    assert cut(0.2) == pytest.approx(uncut(0.2))
    in_the_first_call = len(searches)
    assert cut(0.9) == pytest.approx(uncut(0.9))
    assert jax.jit(jax.grad(cut))(0.5) == pytest.approx(qml.grad(uncut)(qml.numpy.array(0.5)))
    assert len(searches) == in_the_first_call == 3  # wire cuts; gate cuts by value, and at worst


def test_shots_and_trainable_parameters_are_kept():
    tape = ladder(range(5)).copy(shots=77, trainable_params=[1, 6])
    marked = place_cuts(tape, 3)
    assert markers(marked) == [[2]]
    assert (marked.shots, marked.trainable_params) == (tape.shots, [1, 6])


def test_nothing_leaks_into_a_circuit_being_recorded():
    tape = tensor_network(qml.MPS, 6, 2)
    with qml.queuing.AnnotatedQueue() as queue:
        place_cuts(tape, 3)
    assert not queue.queue


def test_no_fit_names_the_narrowest_cutting():
    state = qml.StatePrep(np.full(32, 32**-0.5), range(5))
    tape = QuantumScript([state, qml.CNOT([4, 5])], [qml.expval(parity(6))])
    with pytest.raises(wc.CutError, match=r"width 5, gamma 3 and 9 circuits.*Allow 5 wires"):
        wc.find_cuts(tape, max_wires=4)


def test_one_wire_cannot_hold_an_entangling_gate():
    with pytest.raises(wc.CutError, match="narrowest has width 2"):
        wc.find_cuts(ladder(range(3)), max_wires=1)


def test_an_oversize_joint_cut_of_the_users_is_refused():
    circuit, angles = chain(2, 10, 9)
    with pytest.raises(wc.CutError, match="more than 8 wires"):
        wc.find_cuts(make_qscript(circuit)(angles), max_wires=9)


@pytest.mark.parametrize("max_wires", [0, -2, 2.5, "3", None, True])
def test_max_wires_must_be_a_positive_integer(max_wires):
    with pytest.raises(wc.CutError, match="max_wires must be a positive integer"):
        wc.find_cuts(ladder(range(3)), max_wires=max_wires)


def test_the_seed_must_be_an_integer():
    with pytest.raises(wc.CutError, match="seed must be an integer"):
        wc.find_cuts(ladder(range(3)), max_wires=2, seed="one")


def test_gate_cuts_are_placed_only_on_request():
    tape = ladder(range(6))
    assert {cut.gate for cut in checked_plan(tape, 3).cuts} == {None}
    (only,) = checked_plan(tape, 3, gate_cuts=True).cuts
    assert (only.gate, only.gamma) == ("CRX", pytest.approx(1 + 2 * np.sin(0.2)))
    with pytest.raises(wc.CutError, match="gate_cuts is True or False"):
        wc.find_cuts(tape, max_wires=3, gate_cuts="yes")


def test_a_run_on_one_pair_is_priced_as_one_gate():
    run = [qml.CNOT([1, 2]), qml.RZ(0.3, 2), qml.CNOT([1, 2])]
    sides = [qml.RY(0.6, 0), qml.RY(0.9, 3), qml.CNOT([0, 1]), qml.CNOT([3, 2])]
    tape = QuantumScript([*sides, *run, *sides], [qml.expval(parity(4))])
    assert checked_plan(tape, 2, gate_cuts=True).gamma == pytest.approx(1 + 2 * np.sin(0.3))


@pytest.mark.parametrize("gate", [qml.MultiControlledX(range(6)), qml.MultiRZ(np.pi / 2, range(6))])
def test_a_wide_gate_is_cut_whole(gate):
    halves = [*ladder(range(3), 2.0).operations, *ladder(range(3, 6), 2.0).operations]
    tape = QuantumScript([*halves, gate, *halves], [qml.expval(parity(6))])
    assert checked_plan(tape, 3, gate_cuts=True).gamma == pytest.approx(3)


def test_the_users_gate_cuts_count():
    operations = ladder(range(8)).operations
    operations[10] = wc.GateCut(operations[10])
    plan = checked_plan(QuantumScript(operations, [qml.expval(parity(8))]), 3)
    assert [cut.gate for cut in plan.cuts] == [None, "CRX"]


def test_gate_cuts_reach_a_single_wire():
    assert checked_plan(ladder(range(3)), 1, gate_cuts=True).width == 1


def test_a_wide_marked_gate_is_no_joint_cut_of_wires():
    def circuit():
        for wire in (0, 1, 2, 3, 5, 6, 7, 8, 9, 10):
            qml.RY(0.1 * wire + 0.5, wire)
            qml.CNOT([wire, wire + 1])
        wc.GateCut(qml.MultiRZ(0.3, range(10)), sides=(tuple(range(5)), tuple(range(5, 10))))
        return qml.expval(qml.X(4) @ qml.X(5) @ qml.Z(11))

    cut = wc.cut_circuit(qml.QNode(circuit, qml.device("default.qubit", wires=6)), auto_cutter=True)
    assert cut() == pytest.approx(qml.QNode(circuit, qml.device("default.qubit"))())
