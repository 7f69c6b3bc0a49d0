import json
from itertools import permutations

import networkx as nx
import numpy as np
import pytest

from benchmarks.designs import PUBLISHED, SHAPES
from benchmarks.regenerate_designs import connected_shapes, tailor_every_shape
from pl_wirecut import CutError, designs
from pl_wirecut._core.designs.algebraic import kantor_bases, unbiased_bases
from pl_wirecut._core.designs.catalogue import DATA
from pl_wirecut._core.designs.paulis import span
from pl_wirecut._core.designs.stabilisers import StabiliserBases
from pl_wirecut._core.designs.tailoring import cheapest_cover, lower_bound


def assert_unbiased_bases_on(design, edges):
    """There are d+1 circuits of equal weight, with CNOTs on the edges alone."""
    count = 2**design.num_wires + 1
    assert design.weights.tolist() == [1 / count] * count
    assert design.gamma == 2 * count - 3
    assert design.residual() < 1e-12
    gates = [gate for circuit in design.circuits for gate in circuit]
    assert {gate.name for gate in gates} <= {"Hadamard", "S", "CNOT"}
    pairs = [frozenset(gate.wires) for gate in gates if gate.name == "CNOT"]
    assert set(pairs) <= set(map(frozenset, edges))
    assert len(pairs) == sum(design.two_qubit_gates)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_every_connected_coupling_is_shipped(k):
    for edges in connected_shapes(k):
        labels = np.random.default_rng(len(edges)).permutation(k)
        coupling = [(labels[a], labels[b]) for a, b in edges]
        assert_unbiased_bases_on(designs.mub(k, coupling), coupling)


@pytest.mark.parametrize(("k", "shape"), PUBLISHED)
def test_gate_counts_match_or_beat_the_published_ones(k, shape):
    assert sum(designs.mub(k, SHAPES[shape](k)).two_qubit_gates) <= PUBLISHED[k, shape]


def test_a_shape_is_recognised_under_every_relabelling():
    for a, b, c, d in permutations(range(4)):
        assert sum(designs.mub(4, [(a, b), (b, c), (c, d), (d, a)]).two_qubit_gates) == 40


def test_another_edge_never_costs_gates():
    for edges in connected_shapes(5):
        total = sum(designs.mub(5, edges).two_qubit_gates)
        for extra in nx.non_edges(nx.Graph(edges)):
            assert sum(designs.mub(5, [*edges, extra]).two_qubit_gates) <= total


@pytest.mark.parametrize(
    "graph",
    [nx.complete_graph(6), nx.path_graph(7), nx.star_graph(5), nx.lollipop_graph(4, 4)],
    ids=["all", "line", "star", "lollipop"],
)
def test_wider_designs_are_routed_along_the_edges(graph):
    design = designs.mub(len(graph), graph.edges)
    assert_unbiased_bases_on(design, graph.edges)
    assert design.circuits[0] == ()


def test_a_wide_design_is_unbiased_by_its_matrices_too():
    first, *others = designs.mub(6, SHAPES["ring"](6)).unitaries()[::-1]
    np.testing.assert_allclose(np.abs(first.conj().T @ others) ** 2, 1 / 64)


def test_a_qiskit_coupling_map_is_a_coupling():
    transpiler = pytest.importorskip("qiskit.transpiler")
    coupling = transpiler.CouplingMap([(1, 0), (1, 2)])
    assert designs.mub(3, coupling) == designs.mub(3, [(0, 1), (2, 1), (1, 2)])


@pytest.mark.parametrize(("appendix", "sizes"), [("A", (3, 5, 28, 136)), ("B", (3, 5, 17, 122))])
def test_the_papers_designs_keep_their_printed_weights(appendix, sizes):
    tables = json.loads((DATA / "pednault.json").read_bytes())[appendix]
    for k, size in enumerate(sizes, start=1):
        design = designs.pednault(k, appendix)
        assert (design.num_wires, len(design), design.gamma) == (k, size, 2 ** (k + 1) - 1)
        assert design.residual() < 1e-12
        printed = [probability for probability, _ in tables[str(k)]]
        np.testing.assert_allclose(design.weights, printed, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("k", "size"), [(1, 3), (2, 15), (3, 135), (4, 2295)])
def test_the_clifford_group_collapses_to_its_superoperators(k, size):
    design = designs.clifford(k)
    assert (len(design), len(set(design.weights))) == (size, 1)
    assert design.residual() < 1e-12


@pytest.mark.parametrize("construction", [unbiased_bases, kantor_bases])
def test_algebraic_bases_cover_each_word_once(construction):
    words = [word for basis in construction(5) for word in span(basis)[1:]]
    assert sorted(words) == list(range(1, 4**5))


def test_the_regeneration_script_finds_the_shipped_circuits():
    assert tailor_every_shape(3) == json.loads((DATA / "mub.json").read_bytes())["shapes"]["3"]


@pytest.mark.parametrize(("shape", "found", "bound"), [("ring", 40, 40), ("line", 51, 50)])
def test_annealing_and_its_bound(shape, found, bound):
    bases, edges = StabiliserBases(4), tuple(SHAPES[shape](4))
    design = designs.Design([1 / 17] * 17, cheapest_cover(bases, edges, steps=200, seed=1))
    assert (sum(design.two_qubit_gates), lower_bound(bases, edges)) == (found, bound)


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (designs.mub, (0,), "from 1 up"),
        (designs.mub, (2.5,), "whole number"),
        (designs.mub, (11,), "at most 10"),
        (designs.mub, (3, [(0, 1)]), "disconnected"),
        (designs.mub, (2, []), "disconnected"),
        (designs.mub, (2, [(0, 2)]), "wires 0 to 1"),
        (designs.mub, (2, [(0, 1), (1, 1)]), "does not join"),
        (designs.mub, (2, "line"), "list of pairs"),
        (designs.pednault, (5,), "at most 4"),
        (designs.pednault, (2, "C"), "no appendix"),
        (designs.clifford, (5,), "at most 4"),
    ],
)
def test_refusals_name_their_cause(function, arguments, cause):
    with pytest.raises(CutError, match=cause):
        function(*arguments)
