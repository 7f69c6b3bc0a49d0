"""Cutting a circuit that fits the chip: its error beside the uncut circuit's, on models of chips.

``python -m benchmarks.accuracy [marked] [chosen] [others] [aer]``

The device is as wide as the circuit. The uncut circuit gets the same shots in all, shared among its
bases, and the same options of the device. The models have no crosstalk and no idle noise.
"""

import sys
from collections.abc import Callable, Iterator, Sequence

import networkx as nx
import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeMarrakesh, FakeTorino

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.clifford_workloads import OTHERS, exact_values, of_graph
from benchmarks.report import figure, print_table
from benchmarks.workloads import graph_state

SHOTS, RING = 40_000, 41
MARKED_SHOTS, MARKED_RUNS = 3_600, 60
RUNS = {2_000: 16, SHOTS: 4, 200_000: 4}


def on_chip(circuit: Callable, backend: BackendV2, **options: object) -> Callable[..., qml.QNode]:
    """Return a function of the shots and the objective. All its QNodes share one device."""
    wires = qml.tape.make_qscript(circuit)().num_wires
    device = qml.device("wirecut.qiskit", wires=wires, backend=backend, **options)
    return lambda shots, minimize="shots": wc.cut_circuit(
        qml.QNode(circuit, device, shots=shots), auto_cutter=True, minimize=minimize, seed=0
    )


def errors_of(qnode: qml.QNode, exact: np.ndarray, runs: int) -> np.ndarray:
    """Return each run's absolute error, as a mean over the results: ``(runs,)``."""
    return np.array([abs(np.ravel(qnode()) - exact).mean() for _ in range(runs)])


def most_cz(chip: CliffordChip) -> int:
    return max(c.count_ops().get("cz", 0) for circuits, _ in chip.jobs for c in circuits)


def addon_runner(graph: nx.Graph, edge: tuple[int, int], chip: CliffordChip) -> Callable:
    """qiskit-addon-cutting on a graph state with one gate cut. Its circuits get equal shots."""
    import qiskit_addon_cutting as addon
    from qiskit.primitives import SamplerResult
    from qiskit.quantum_info import PauliList, SparsePauliOp
    from qiskit.result import QuasiDistribution

    circuit, n = QuantumCircuit(len(graph)), len(graph)
    circuit.h(range(n))
    gates = [op.wires.tolist() for op in qml.tape.make_qscript(graph_state(graph))().operations[n:]]
    for pair in gates:
        circuit.cz(*pair)
    terms = [("X" + "Z" * len(graph[node]), [node, *graph[node]], 1) for node in graph]
    observables = PauliList(SparsePauliOp.from_sparse_list(terms, n).paulis)
    cut, _ = addon.cut_gates(circuit, [n + list(map(set, gates)).index(set(edge))])
    experiments, coefficients = addon.generate_cutting_experiments(cut, observables, np.inf)
    compiled = transpile(experiments, chip, seed_transpiler=0)

    def run() -> list[float]:
        shots, found = MARKED_SHOTS // len(compiled), []
        for result in chip.run(compiled, shots).result().results:
            outcomes, counts = np.unique(result.data.memory, return_counts=True)
            found.append({int(x, 16): k / shots for x, k in zip(outcomes, counts, strict=True)})
        results = SamplerResult(list(map(QuasiDistribution, found)), [{}] * len(found))
        return addon.reconstruct_expectation_values(results, coefficients, observables)

    return run


def marked_rows() -> Iterator[Sequence[object]]:
    graph, edge, chips = nx.cycle_graph(RING), (0, RING - 1), (CliffordChip(), CliffordChip())
    ours = on_chip(graph_state(graph, marked=[edge]), chips[0])(MARKED_SHOTS)
    runners = {"pl-wirecut": ours, "qiskit-addon-cutting": addon_runner(graph, edge, chips[1])}
    first = None
    for (name, run), chip in zip(runners.items(), chips, strict=True):
        values = np.array([run() for _ in range(MARKED_RUNS)])
        cost = chip.executions / MARKED_RUNS * values.var(axis=0, ddof=1).mean()
        first = first or cost
        yield name, most_cz(chip), f"{1 - values.mean():.3f}", figure(cost), f"{cost / first:.1f}"


def chosen_rows() -> Iterator[Sequence[object]]:
    ring, line, grid = nx.cycle_graph(RING), nx.path_graph(101), nx.grid_2d_graph(6, 6)
    cases = [
        ("ring of 41", ring, {}),
        ("line of 101", line, {}),
        ("grid of 6 × 6", grid, {}),
        ("ring of 41, packed", ring, {"pack": True}),
        ("ring of 41, mitigated", ring, {"readout_mitigation": True}),
        ("grid of 6 × 6, mitigated", grid, {"readout_mitigation": True}),
    ]
    for name, graph, options in cases:
        circuit, ones = of_graph(graph), np.ones(len(graph))
        at_levels = (
            on_chip(circuit, CliffordChip(), optimization_level=level, **options)(SHOTS)
            for level in (2, 3)
        )
        uncut = min(errors_of(qnode, ones, RUNS[SHOTS]).mean() for qnode in at_levels)
        qnode = on_chip(circuit, CliffordChip(), **options)(SHOTS, "error")
        plan, error = wc.plan(qnode)(), errors_of(qnode, ones, RUNS[SHOTS]).mean()
        figures = uncut, plan.uncut_prediction.error, error, plan.prediction.error
        yield name, plan.choice.partition(",")[0], *(f"{x:.3f}" for x in figures)


def others_rows() -> Iterator[Sequence[object]]:
    """Yield the ratio of the cut error to the uncut one, with its standard error, or "uncut"."""
    for name, circuit in OTHERS.items():
        exact, row = exact_values(circuit), [name]
        for fake in (FakeMarrakesh, FakeFez, FakeTorino):
            qnode_for = on_chip(circuit, CliffordChip(fake))
            for shots in (2_000, 200_000):
                plan = wc.plan(qnode := qnode_for(shots, "error"))()
                if len(plan.parts) == 1 and not plan.cuts:
                    row.append("uncut")
                    continue
                both = np.array(
                    [errors_of(q, exact, RUNS[shots]) for q in (qnode, qnode_for(shots))]
                )
                means = both.mean(axis=1)
                noise = np.hypot(*both.std(axis=1, ddof=1) / means) / RUNS[shots] ** 0.5
                row.append(f"{(ratio := means[0] / means[1]):.2f} ±{ratio * noise:.2f}")
        yield row


def aer_rows() -> Iterator[Sequence[object]]:
    n = 7

    def circuit() -> list[qml.measurements.ExpectationMP]:
        for _ in range(2):
            for wire in range(n):
                qml.RX(0.5, wire)
            for wire in [*range(0, n, 2), *range(1, n, 2)]:
                qml.IsingZZ(0.4, [wire, (wire + 1) % n])
        return [qml.expval(qml.Z(wire)) for wire in range(n)]

    exact = np.array(qml.QNode(circuit, qml.device("default.qubit"))())
    qnode_for = on_chip(circuit, AerSimulator.from_backend(FakeGuadalupeV2()), seed=0)
    plan = wc.plan(qnode := qnode_for(SHOTS, "error"))()
    uncut, error = (errors_of(q, exact, RUNS[SHOTS]).mean() for q in (qnode_for(SHOTS), qnode))
    figures = uncut, plan.uncut_prediction.error, error, plan.prediction.error
    yield (
        "Ising ring of 7, two steps",
        plan.choice.partition(",")[0],
        *(f"{x:.3f}" for x in figures),
    )


ERRORS = ("circuit", "chosen", "uncut", "predicted", "cut", "predicted")
TABLES = {
    "marked": (
        "The graph state on a ring of 41, with its closing gate cut",
        ("library", "most CZ gates", "mean bias", "shots × variance", "ratio"),
        marked_rows,
    ),
    "chosen": ('The mean error of graph states under minimize="error"', ERRORS, chosen_rows),
    "others": (
        "The error over the uncut circuit's, at 2,000 and 200,000 shots",
        ("circuit", *(f"{c}, {n}" for c in ("Marrakesh", "Fez", "Torino") for n in ("2k", "200k"))),
        others_rows,
    ),
    "aer": ("The mean error on Aer, with FakeGuadalupeV2's noise", ERRORS, aer_rows),
}


def main(names: Sequence[str] = tuple(TABLES)) -> None:
    for title, header, rows in map(TABLES.__getitem__, names):
        print_table(title, header, rows())


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(TABLES))
