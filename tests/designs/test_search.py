from functools import partial

import numpy as np
import pennylane as qml
import pytest

from pl_wirecut import CutError, designs
from pl_wirecut._core import progress
from pl_wirecut._core.designs import solvers
from pl_wirecut._core.designs.generators import place_gates
from pl_wirecut._core.designs.superoperator_columns import (
    CliffordSuperoperators,
    DenseSuperoperators,
    distinct_superoperators,
)

GENERIC = [partial(qml.RY, 0.7), qml.RX(1.1, 0)]


def gates_of(design):
    return [gate for circuit in design.circuits for gate in circuit]


def assert_rebuilds_a_state(design):
    """The decomposition itself, from the unitaries alone."""
    d = 2**design.num_wires
    rho = np.random.default_rng(0).normal(size=(d, d, 2)) @ [1, 1j]
    u = design.unitaries()
    outcomes = np.einsum("jay,ab,jby->jy", u.conj(), rho, u) @ ((d + 1) * np.eye(d) - 1)
    rebuilt = np.einsum("j,jz,jaz,jbz->ab", design.weights, outcomes, u, u.conj())
    np.testing.assert_allclose(rebuilt, rho, rtol=0, atol=1e-12)


@pytest.mark.parametrize("include_identity", [False, True])
@pytest.mark.parametrize("solver", ["lstsq", "nnls", "linprog"])
@pytest.mark.parametrize(
    ("k", "gates"),
    [(1, [qml.H, qml.S]), (3, [qml.H, qml.S]), (2, [qml.H, qml.T]), (2, GENERIC)],
    ids=["one wire", "Clifford", "T", "generic"],
)
def test_every_solver_finds_a_design(k, gates, solver, include_identity):
    design = designs.search(
        k, one_qubit_gates=gates, solver=solver, include_identity=include_identity
    )
    assert_rebuilds_a_state(design)
    assert solver == "lstsq" or design.gamma == 2 ** (k + 1) - 1
    assert not include_identity or (design.circuits[0] == () and design.weights[0] > 0)


def test_least_squares_reports_its_larger_gamma():
    design = designs.search(2, solver="lstsq")
    assert design.weights.min() < 0
    assert design.gamma == pytest.approx(7 * np.abs(design.weights).sum())


@pytest.mark.parametrize("appendix", ["A", "B"])
def test_four_wires_need_no_more_circuits_than_in_the_paper(appendix):
    design = designs.search(4, include_identity=appendix == "B")
    assert len(design) <= len(designs.pednault(4, appendix))


def test_gates_stay_on_the_coupling():
    design = designs.search(
        3, coupling=[(0, 2), (2, 1)], one_qubit_gates=[qml.SX, qml.S], two_qubit_gates=qml.ECR
    )
    assert {gate.name for gate in gates_of(design)} == {"SX", "S", "ECR"}
    assert all(2 in gate.wires for gate in gates_of(design) if gate.name == "ECR")
    assert_rebuilds_a_state(design)


def test_qubit_specific_gates_keep_their_wires():
    allowed = [qml.CNOT([1, 0]), qml.CZ([1, 2])]
    design = designs.search(3, two_qubit_gates=allowed)
    assert {gate for gate in gates_of(design) if len(gate.wires) == 2} == set(allowed)


def test_a_gate_group_with_no_unbiased_bases_can_include_the_identity():
    # Rotations of the icosahedron: six axes, no two of them perpendicular.
    tilt = np.arctan(2)
    turns = [qml.RZ(2 * np.pi / 5, 0), qml.Rot(np.pi, tilt, 0, 0)]
    design = designs.search(1, one_qubit_gates=turns, include_identity=True)
    np.testing.assert_allclose(design.weights, [1 / 6] * 6)


def test_both_routes_generate_the_same_clifford_superoperators():
    generators = place_gates(2, None, [qml.H, qml.S], [qml.CNOT])
    fast, dense = (
        [circuit for circuit, _ in distinct_superoperators(route(2), generators)]
        for route in (CliffordSuperoperators, DenseSuperoperators)
    )
    assert fast == dense
    assert len(fast) == 15


def test_the_rough_criterion_agrees_with_the_exact_one():
    superoperators = CliffordSuperoperators(3)
    found = distinct_superoperators(
        superoperators, place_gates(3, None, [qml.H, qml.S], [qml.CNOT])
    )
    columns = superoperators.columns(circuit for circuit, _ in found)
    for count, solvable in [(60, False), (135, True)]:
        for solver in (solvers.nnls, solvers.rough_nnls):
            assert (solver(columns[:, :count], superoperators.target) is not None) == solvable


def test_a_long_search_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    designs.search(2)
    assert "Searching for a design" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("k", "options", "cause"),
    [
        (2, {"one_qubit_gates": [qml.H]}, r"cannot give a design.*\(6 in all\)"),
        (2, {"one_qubit_gates": [qml.H], "include_identity": True}, "cannot give a design"),
        (2, {"two_qubit_gates": [qml.SWAP], "solver": "lstsq"}, "cannot give a design"),
        (3, {"one_qubit_gates": [qml.RY(0.3, 0)]}, "invisible"),
        (1, {"one_qubit_gates": [qml.RY(0.01, 0), qml.RX(0.01, 0)]}, "first 5000 channels"),
        (3, {"coupling": [(0, 1)]}, "coupling is disconnected"),
        (3, {"two_qubit_gates": [qml.CNOT([0, 1])]}, "leave the wires disconnected"),
        (3, {"coupling": [(0, 1), (1, 2)], "two_qubit_gates": [qml.CZ([0, 2])]}, "not on one of"),
        (2, {"one_qubit_gates": [qml.RX]}, "fix its angle"),
        (2, {"one_qubit_gates": ["h"]}, "Give a class"),
        (2, {"one_qubit_gates": [qml.CZ([0, 1])]}, "Move it"),
        (2, {"two_qubit_gates": [qml.H]}, "2-qubit gate"),
        (2, {"solver": "qr"}, "no solver"),
        (4, {"one_qubit_gates": [qml.H, qml.T]}, "at most 3 wires"),
        (6, {}, "at most 5 wires"),
    ],
)
def test_refusals_name_their_cause(k, options, cause):
    with pytest.raises(CutError, match=cause):
        designs.search(k, **options)
