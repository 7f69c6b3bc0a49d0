"""Clifford circuits of many kinds, with their exact results, for the model of a chip."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import networkx as nx
import numpy as np
import pennylane as qml
import stim

from benchmarks.workloads import (
    chain,
    graph_state,
    ising,
    layered,
    right_angles,
    trotter,
    without_markers,
)


def exact_values(circuit: Callable) -> np.ndarray:
    """Return the expectation values of a Clifford circuit that takes no argument, by stim."""
    tape, simulator = qml.tape.make_qscript(circuit)(), stim.TableauSimulator()
    for op in tape.operations:
        simulator.do_tableau(_tableau(op), op.wires.tolist())

    def value(word: qml.pauli.PauliWord) -> int:
        letters = "".join(word[wire] for wire in range(tape.num_wires))
        return simulator.peek_observable_expectation(stim.PauliString(letters))

    sums = (measurement.obs.pauli_rep for measurement in tape.measurements)
    return np.real([sum(c * value(word) for word, c in terms.items()) for terms in sums])


def _tableau(op: qml.operation.Operator) -> stim.Tableau:
    return stim.Tableau.from_unitary_matrix(qml.matrix(op), endian="big")


def of_graph(graph: nx.Graph) -> Callable:
    """``graph_state``, with the nodes numbered."""
    return graph_state(nx.convert_node_labels_to_integers(graph))


def summed(circuit: Callable) -> Callable:
    """The same circuit, measuring the sum of its observables."""

    def total() -> qml.measurements.ExpectationMP:
        measurements = circuit()
        for measurement in measurements:
            qml.QueuingManager.remove(measurement)
        return qml.expval(qml.sum(*(measurement.obs for measurement in measurements)))

    return total


def ghz(n: int, is_global: bool) -> Callable:
    """The GHZ state, measuring X on every wire, or else ZZ on each neighbouring pair."""

    def circuit() -> list[qml.measurements.ExpectationMP]:
        qml.Hadamard(0)
        for pair in pairwise(range(n)):
            qml.CNOT(pair)
        if is_global:
            return [qml.expval(qml.prod(*map(qml.X, range(n))))]
        return [qml.expval(qml.Z(a) @ qml.Z(b)) for a, b in pairwise(range(n))]

    return circuit


def bernstein_vazirani(n: int) -> Callable:
    """The search for a secret of ones, whose gates all act on the last wire."""

    def circuit() -> list[qml.measurements.ExpectationMP]:
        qml.X(n - 1)
        for wire in range(n):
            qml.Hadamard(wire)
        for wire in range(n - 1):
            qml.CNOT([wire, n - 1])
        return [qml.expval(qml.X(wire)) for wire in range(n - 1)]

    return circuit


def at_right_angles(workload: tuple[Callable, np.ndarray]) -> Callable:
    """A workload at random multiples of π/2 and without its markers. Most of its terms are 0."""
    function, angles = workload
    return partial(without_markers(function), right_angles(angles))


def with_stabilisers(circuit: Callable) -> Callable:
    """The same gates, measuring what they make of each wire's Z. Without noise, each is ±1."""
    tape = qml.tape.make_qscript(circuit)()
    whole = stim.Tableau(tape.num_wires)
    for op in tape.operations:
        whole.append(_tableau(op), op.wires.tolist())
    words = [str(whole.z_output(wire))[1:].replace("_", "I") for wire in range(tape.num_wires)]

    def measured() -> list[qml.measurements.ExpectationMP]:
        for op in tape.operations:
            qml.apply(op)
        return [qml.expval(qml.pauli.string_to_pauli_word(word)) for word in words]

    return measured


def with_chords(n: int) -> nx.Graph:
    """A line with two more edges between far nodes."""
    return nx.compose(nx.path_graph(n), nx.Graph([(2, n // 2 + 2), (n // 3, n - 3)]))


OTHERS: dict[str, Callable] = {
    "graph state, line of 8": of_graph(nx.path_graph(8)),
    "graph state, line of 60": of_graph(nx.path_graph(60)),
    "graph state, ring of 12": of_graph(nx.cycle_graph(12)),
    "graph state, ring of 7": of_graph(nx.cycle_graph(7)),
    "graph state, line of 30 with two chords": of_graph(with_chords(30)),
    "graph state, ladder of 20": of_graph(nx.ladder_graph(10)),
    "graph state, binary tree of 31": of_graph(nx.balanced_tree(2, 4)),
    "graph state, star of 8": of_graph(nx.star_graph(7)),
    "graph state, complete on 6": of_graph(nx.complete_graph(6)),
    "graph state, 3-regular on 24": of_graph(nx.random_regular_graph(3, 24, seed=0)),
    "the sum of the stabilisers, ring of 25": summed(of_graph(nx.cycle_graph(25))),
    "the sum of the stabilisers, grid of 16": summed(of_graph(nx.grid_2d_graph(4, 4))),
    "GHZ of 12, X on every wire": ghz(12, is_global=True),
    "GHZ of 40, X on every wire": ghz(40, is_global=True),
    "GHZ of 24, ZZ": ghz(24, is_global=False),
    "Bernstein–Vazirani on 12": bernstein_vazirani(12),
    "`layered(40, 2)`": at_right_angles(layered(40, 2)),
    "`layered(20, 3)`, ring": at_right_angles(layered(20, 3, is_ring=True)),
    "`chain(4, 5, 1, ising)`, unmarked": at_right_angles(chain(4, 5, 1, ising)),
    "`layered(30, 2)`, its stabilisers": with_stabilisers(at_right_angles(layered(30, 2))),
    "`layered(14, 4)`, ring, its stabilisers": with_stabilisers(
        at_right_angles(layered(14, 4, is_ring=True))
    ),
    "`trotter(24, 2)`, its stabilisers": with_stabilisers(
        partial(trotter(24, 2)[0], [np.pi / 2, np.pi / 2])
    ),
}
