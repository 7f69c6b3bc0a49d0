"""No SWAP inside a basis change, wherever the rest of the circuit drags the wires."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke, FakeTorino
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from benchmarks.clifford_chip import CliffordChip
from pl_wirecut._core.devices.qiskit.layout import Chip
from pl_wirecut._core.errors import CutError
from tests.devices.qiskit.support import (
    assert_within_error,
    basis_changes,
    circuits_of,
    exact,
    sampled,
    tape_of,
)

SHOTS = 1000


def basis_change(wires, edges):
    qml.Barrier(wires)
    for a, b in edges:
        qml.H(wires[a])
        qml.CZ([wires[a], wires[b]])
        qml.S(wires[b])
    qml.Barrier(wires)


def tangled(edges):
    """No layout on a chip without triangles suits all three basis changes."""
    for wire, angle in enumerate([0.3, 1.1, 0.5, 2.0, 0.8]):
        qml.RY(angle, wire)
    qml.Toffoli([0, 2, 4])
    qml.SWAP([1, 4])
    basis_change([4, 0, 2], edges)
    qml.cond(qml.measure(0, reset=True), qml.CRY)(1.3, [1, 3])
    basis_change([0, 4, 2], edges)
    qml.CNOT([3, 0])
    basis_change([1, 2, 3], edges)
    return qml.probs([3, 1, 4, 2])


@pytest.mark.parametrize(
    ("chip", "options"),
    [
        *((FakeManilaV2, {"optimization_level": level}) for level in range(4)),
        (FakeManilaV2, {"initial_layout": [3, 0, 4, 1, 2]}),
        (FakeTorino, {}),
        pytest.param(
            FakeTorino,
            {"initial_layout": [0, 15, 2, 19, 4], "optimization_level": 3},
            marks=pytest.mark.filterwarnings("ignore:.*marks as broken.*the coupler 15-19"),
        ),
        (FakeSherbrooke, {}),
    ],
)
def test_basis_changes_get_no_swap_and_the_result_is_right(chip, options, jobs):
    chip = chip()
    # The chip's layout and gates without its noise, so that the exact result is the oracle.
    ideal = AerSimulator.from_backend(chip, noise_model=None)
    device = qml.device("wirecut.qiskit", wires=5, backend=ideal, seed=1, **options)
    edges = device.cutting_traits().cut_coupling(3)

    result = sampled(tangled, device, SHOTS)(edges)

    expected = exact(tangled, edges)
    assert_within_error(result, expected, np.sqrt((expected + 1 / SHOTS) / SHOTS))
    [circuit] = circuits_of(jobs)
    assert not is_isa_circuit(circuit, chip.target)
    assert [len(gates) for gates in basis_changes(circuit)] == [2, 2, 2]


@pytest.mark.parametrize("level", range(4))
def test_a_fully_coupled_backend_needs_no_layout(level):
    device = qml.device("wirecut.qiskit", wires=5, seed=1, optimization_level=level)
    edges = [(0, 1), (0, 2)]
    expected = exact(tangled, edges)
    stderr = np.sqrt((expected + 1 / SHOTS) / SHOTS)
    assert_within_error(sampled(tangled, device, SHOTS)(edges), expected, stderr)


def test_a_circuit_that_fits_the_chip_gets_no_swap_at_all(jobs):
    def ladder():
        for pair in pairwise([3, 0, 4, 1, 2]):
            qml.CNOT(pair)
        basis_change([4, 1, 2], [(0, 1), (1, 2)])
        return qml.probs()

    device = qml.device("wirecut.qiskit", wires=5, backend=FakeManilaV2(), optimization_level=0)
    sampled(ladder, device, 1)()
    assert circuits_of(jobs)[0].count_ops()["cx"] == 6


@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
def test_a_basis_change_that_cannot_fit_is_routed():
    def triangle():
        basis_change([0, 1, 2], [(0, 1), (1, 2), (2, 0)])
        return qml.expval(qml.X(0) @ qml.Z(1) @ qml.Z(2)), qml.expval(qml.Y(1) @ qml.Z(0))

    line = {"coupling_map": [[0, 1], [1, 2]], "basis_gates": ["u", "cx"]}
    device = qml.device("wirecut.qiskit", wires=3, seed=1, **line)
    assert_within_error(sampled(triangle, device, SHOTS)(), exact(triangle), SHOTS**-0.5)


def test_a_chip_without_a_long_line_offers_a_tree():
    star = Chip(CouplingMap([(2, leaf) for leaf in (0, 1, 3, 4)]))
    assert star.cut_coupling(1) == []
    assert star.cut_coupling(3) == [(0, 1), (1, 2)]
    assert star.cut_coupling(4) == [(0, 1), (1, 2), (1, 3)]
    with pytest.raises(CutError, match="6 connected qubits"):
        star.cut_coupling(6)


@pytest.mark.parametrize(
    ("graph", "needs_swaps"),
    [(nx.path_graph(100), False), (nx.path_graph(156), True), (nx.cycle_graph(71), True)],
)
def test_a_wide_circuit_that_cannot_lie_on_the_couplers_is_known_at_once(graph, needs_swaps):
    circuit = QuantumCircuit(len(graph))
    circuit.cz(*zip(*graph.edges, strict=True))
    assert Chip(CliffordChip().coupling_map).needs_swaps(circuit) == needs_swaps


def test_wide_circuits_that_are_coupled_alike_share_their_qubits_and_keep_their_bits():
    def flipped(wires):
        qml.X(wires[3])
        for pair in pairwise(wires):
            qml.CNOT(pair)
        return qml.sample(wires=range(14))

    chip, orders = CliffordChip(is_noisy=False), [list(range(14)), [*range(5, 14), *range(5)]]
    device = qml.device("wirecut.qiskit", 14, backend=chip)
    found = device.execute([tape_of(flipped, order, shots=1) for order in orders])
    for [sample], order in zip(found, orders, strict=True):
        assert sample[order].tolist() == [0] * 3 + [1] * 11
    first, second = ({q for step in c.data for q in step.qubits} for c in chip.jobs[0][0])
    assert first == second
