"""The search against brute force and planted cuts, with every answer priced by the planner."""

from itertools import chain as concatenate
from itertools import combinations, pairwise
from math import prod

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from benchmarks.finder import addon_examples, cases, disguised, priced, qaoa
from benchmarks.workloads import parity
from pl_wirecut._core.cut_finding import FragmentLimits, SearchOptions, place_cuts
from pl_wirecut._core.cut_finding.candidates import CandidatePricer
from pl_wirecut._core.cut_finding.decompose import decompose
from pl_wirecut._core.cut_finding.graph_builder import build_graph
from pl_wirecut._core.cut_finding.placement import best_placement
from pl_wirecut._core.cut_finding.search import least_gamma
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.planning.partition import Step, partition, steps_of


def price(steps, measured):
    """The planner's width, and its (gamma, circuits, cyclic)."""
    parts = partition(tuple(steps), tuple(measured))
    circuits = sum(
        prod(link.dimension * (link.dimension + 1) for link in fragment.incoming)
        * prod(link.dimension + 1 for link in fragment.outgoing)
        for fragment in parts.fragments
    )
    gamma = prod(2 * link.dimension - 1 for link in parts.links)
    return parts.width, (gamma, circuits, not nx.is_directed_acyclic_graph(parts.graph))


def expected_gamma(tape):
    return price(steps_of(list(normalise(tape.operations))), tape.measurements[0].wires)


def brute_force(tape, max_wires, acyclic=False):
    """The least cost over every set of markers."""
    steps = steps_of(tape.operations)
    wire_cuts = [
        (position, wire)
        for position, step in enumerate(steps)
        for wire in step.wires
        if not step.is_marker and any(wire in earlier.wires for earlier in steps[:position])
    ]
    best = None
    for size in range(len(wire_cuts) + 1):
        if best is not None and 2 ** (size + 1) - 1 > best[0]:
            break
        for chosen in combinations(wire_cuts, size):
            marked = concatenate.from_iterable(
                (Step(tuple(w for p, w in chosen if p == position), is_marker=True), step)
                for position, step in enumerate(steps)
            )
            width, cost = price(marked, tape.measurements[0].wires)
            if width <= max_wires and not (acyclic and cost[2]) and (best is None or cost < best):
                best = cost
    return best


def random_circuit(seed, markers):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 7))
    operations = [qml.CNOT(rng.choice(n, 2, replace=False).tolist()) for _ in range(7)]
    for extra in [qml.H, *[qml.WireCut] * markers]:
        operations.insert(rng.integers(1, 7), extra(int(rng.integers(n))))
    return QuantumScript(operations, [qml.expval(parity(n))]), int(rng.integers(3, n))


@pytest.mark.parametrize("markers", [0, 2])
@pytest.mark.parametrize("seed", range(15))
def test_equals_brute_force_with_its_tie_breaks(seed, markers):
    tape, max_wires = random_circuit(seed, markers)
    width, cost = expected_gamma(place_cuts(tape, max_wires))
    assert width <= max_wires
    assert cost == brute_force(tape, max_wires)


@pytest.mark.parametrize("seed", range(5))
def test_the_lower_bound_never_exceeds_the_optimum(seed):
    tape, max_wires = random_circuit(seed, markers=0)
    gates, _ = build_graph(steps_of(tape.operations), tape.wires.labels)
    assert least_gamma(gates, max_wires) <= brute_force(tape, max_wires)[0]


@pytest.mark.parametrize(
    "case",
    [c for c in cases() if not c.name.startswith(("layered", "trotter"))],
    ids=lambda case: case.name,
)
def test_is_never_dearer_than_the_planted_cuts(case):
    planted_width, (planted_gamma, *_) = expected_gamma(case.tape)
    width, (gamma, *_) = expected_gamma(place_cuts(disguised(case.tape, seed=1), case.max_wires))
    assert width <= case.max_wires
    assert gamma <= planted_gamma or planted_width > case.max_wires


def test_cuts_more_wires_when_that_is_cheaper():
    # Two deep blocks share five wires, and each has two more wires that hang on by one gate.
    upstream = [(9, 0), (10, 6), *list(pairwise(range(7))) * 8]
    downstream = [*list(pairwise(range(2, 9))) * 8, (2, 11), (8, 12)]
    gates = [qml.CNOT(pair) for pair in upstream + downstream]
    tape = QuantumScript(gates, [qml.expval(parity(13))])
    four_cuts = [*gates[:2], qml.WireCut([0, 6]), *gates[2:-2], qml.WireCut([2, 8]), *gates[-2:]]
    width, (gamma, *_) = expected_gamma(tape.copy(operations=four_cuts))
    assert (width, gamma) == (9, 3**4)

    marked = place_cuts(tape, 9)
    assert sum(len(op.wires) for op in marked.operations if isinstance(op, qml.WireCut)) == 5
    assert expected_gamma(marked)[1][0] == 63


def test_finds_the_bottleneck_of_a_deep_circuit():
    ladders = [list(pairwise(range(first, first + 8))) * 12 for first in (0, 5)]
    operations = [qml.CNOT(pair) for ladder in ladders for pair in ladder]
    tape = disguised(QuantumScript(operations, [qml.expval(parity(13))]))
    assert expected_gamma(place_cuts(tape, 8)) == (8, (15, 9 + 72, False))


def test_a_circuit_without_bottlenecks_is_still_made_to_fit():
    layers = qml.StronglyEntanglingLayers(np.ones((3, 10, 3)), range(10))
    tape = QuantumScript([layers], [qml.expval(parity(10))])
    width, _ = expected_gamma(place_cuts(tape, 6, max_circuits=10**30))
    assert width <= 6


@pytest.mark.parametrize("seed", range(3))
def test_every_seed_finds_the_planted_cost(seed):
    planted = qaoa(4, 6, 2, 1, seed)
    _, (gamma, *_) = expected_gamma(place_cuts(disguised(planted, seed), 10, seed=seed))
    assert gamma <= expected_gamma(planted)[1][0]


@pytest.mark.parametrize("seed", range(10))
def test_equals_brute_force_without_cycles(seed):
    tape, max_wires = random_circuit(seed, markers=0)
    options = SearchOptions(FragmentLimits(max_wires, acyclic=True), seed=0)
    _, found = best_placement(
        [decompose(tape.operations)], tape.wires.labels, options, CandidatePricer()
    )
    assert found.cost == brute_force(tape, max_wires, acyclic=True)


@pytest.mark.parametrize("seed", range(8))
def test_equals_brute_force_with_gate_cuts(seed):
    rng = np.random.default_rng(seed)
    pairs = rng.permutation(list(combinations(range(5), 2)))[:5].tolist()
    gates = [qml.IsingZZ(rng.uniform(0.3, 1.6), pair) for pair in pairs]
    tape = QuantumScript(gates, [qml.expval(parity(5))])

    def with_cut(chosen):
        of_gates = prod(1 + 2 * np.sin(gate.data[0]) for gate in chosen)
        rest = [gate for gate in gates if gate not in chosen]
        return of_gates * brute_force(tape.copy(operations=rest), 3)[0]

    # Dropping the cut gates is exact here: a lone half of one can stay with either neighbour.
    least = min(with_cut(chosen) for size in range(5) for chosen in combinations(gates, size))
    assert priced(place_cuts(tape, 3, gate_cuts=True), 3).gamma == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(("index", "gamma"), [(0, 9), (1, 8.46)])
def test_the_addons_examples(index, gamma):
    case = list(addon_examples())[index]
    marked = place_cuts(case.tape, case.max_wires, gate_cuts=True)
    assert priced(marked, case.max_wires).gamma == pytest.approx(gamma, abs=0.01)
