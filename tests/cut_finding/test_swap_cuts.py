"""The gates that are cut to save SWAPs, on a chip whose couplers are given as a graph."""

import networkx as nx
import pennylane as qml

import pl_wirecut as wc
from pl_wirecut._core.cut_finding.swap_cuts import MOST_CUT_GATES, SwapCutter


def cut_pairs(edges, chip, most_pairs=MOST_CUT_GATES):
    def couples(pairs):
        return nx.isomorphism.GraphMatcher(chip, nx.Graph(pairs)).subgraph_is_monomorphic()

    marked = SwapCutter(couples).marked([qml.CZ(edge) for edge in edges], most_pairs)
    assert [op.wires.labels for op in marked] == list(edges)
    return [op.wires.labels for op in marked if isinstance(op, wc.GateCut)]


RING = [(i, (i + 1) % 6) for i in range(6)]


def test_a_ring_is_opened_only_on_a_chip_that_has_none():
    assert cut_pairs(RING, nx.path_graph(8)) == [(5, 0)]
    assert cut_pairs(RING, nx.cycle_graph(6)) == []


def test_the_pair_with_the_fewest_gates_is_cut():
    assert cut_pairs([*RING, *RING[:2], *RING[3:]], nx.path_graph(8)) == [(2, 3)]


def test_the_farthest_pair_goes_first():
    edges = [*nx.path_graph(8).edges, (1, 3), (0, 6)]
    assert cut_pairs(edges, nx.path_graph(8), most_pairs=1) == [(0, 6)]


def test_a_pair_with_too_many_gates_is_left():
    assert cut_pairs(RING * (MOST_CUT_GATES + 1), nx.path_graph(8)) == []
