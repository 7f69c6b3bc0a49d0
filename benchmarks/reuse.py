"""Qubit reuse: the widths that it reaches, its results, the shots that it saves, and its time.

``python -m benchmarks.reuse [widths] [values] [shots] [planning] [simulation]``

The widths need the peer's environment, from ``make .venv-qiskit1/.installed``.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from qiskit import ClassicalRegister, qasm2

import pl_wirecut as wc
from benchmarks.in_qiskit import as_qiskit, by_matrix_product_state
from benchmarks.report import figure, print_table
from benchmarks.workloads import (
    chain,
    graph_state,
    layered,
    parity,
    qaoa,
    trotter,
    without_markers,
)

Workload = tuple[Callable, np.ndarray]

SHOTS, RUNS, PATIENCE = 20_000, 24, 120
HERE = Path(__file__).parent
PEER = HERE.parent / ".venv-qiskit1" / "bin" / "python", "-P", HERE / "reuse_peer.py"


def on(circuit: Callable, wires: int | None, name: str = "default.qubit", **options) -> qml.QNode:
    qnode = qml.QNode(circuit, qml.device(name, wires, seed=0), shots=options.pop("shots", SHOTS))
    return wc.cut_circuit(qnode, **{"reuse_qubits": True, "seed": 0} | options)


def regular(nodes: int, seed: int = 0) -> nx.Graph:
    return nx.random_regular_graph(3, nodes, seed)


def sampled_qaoa(graph: nx.Graph) -> Workload:
    return qaoa(graph, lambda: qml.sample(wires=range(len(graph))))


def peer_width(workload: Workload) -> int:
    """The peer gets only the two-qubit gates, which decide its width, as it is slow with more."""
    tape = qml.tape.make_qscript(workload[0])(workload[1])
    circuit = as_qiskit(tape.copy(operations=[op for op in tape.operations if op.wires[1:]]))
    circuit.add_register(ClassicalRegister(circuit.num_qubits))
    circuit.measure(circuit.qubits, circuit.clbits)
    return int(
        subprocess.check_output(PEER, input=qasm2.dumps(circuit), text=True, timeout=PATIENCE)
    )


def width_rows() -> Iterator[Sequence[object]]:
    blocks, angles = chain(20, 6, 1)
    cases = {
        "`chain(20, 6, 1)`, unmarked": [(without_markers(blocks), angles)],
        **{f"`layered(100, {n}, parity)`": [layered(100, n, parity)] for n in (2, 3, 4, 6)},
        "`trotter(40, 6, parity)`": [trotter(40, 6, parity)],
        **{
            f"QAOA on {n} nodes, mean of 5 graphs": [sampled_qaoa(regular(n, s)) for s in range(5)]
            for n in (50, 80)
        },
    }
    for name, workloads in cases.items():
        plans = [wc.plan(on(circuit, None))(angles) for circuit, angles in workloads]
        try:
            theirs = f"{np.mean(list(map(peer_width, workloads))):g}"
        except subprocess.TimeoutExpired:
            theirs = f"over {PATIENCE} s"
        yield name, f"{np.mean([p.width for p in plans]):g}", theirs, max(p.gamma for p in plans)


def exact_cut(graph: nx.Graph, angles: np.ndarray) -> float:
    """The mean cut of one QAOA layer, edge by edge on the few nodes around it."""

    def of_edge(a: int, b: int) -> float:
        around = nx.Graph(graph.edges([a, b]))
        circuit, _ = qaoa(around, lambda: qml.expval(qml.Z(a) @ qml.Z(b)))
        return (1 - qml.QNode(circuit, qml.device("default.qubit"))(angles)) / 2

    return sum(of_edge(*edge) for edge in graph.edges)


def value_rows() -> Iterator[Sequence[object]]:
    circuit, angles = layered(100, 4, parity)
    graph = regular(50)
    sampler, betas = sampled_qaoa(graph)
    for device, name in (("built-in simulator", "default.qubit"), ("Aer", "wirecut.qiskit")):
        for scale in (1, 0.08):
            found = wc.estimate(on(circuit, 6, name))(scale * angles)
            exact = by_matrix_product_state(qml.tape.make_qscript(circuit)(scale * angles))
            work = f"`layered(100, 4, parity)` on 6 wires, angles × {scale}"
            yield work, device, f"{found.value:.4f} ±{found.stderr:.4f}", f"{exact:.4f}"
        bits = on(sampler, 12, name)(betas)
        cuts = sum(bits[:, a] != bits[:, b] for a, b in graph.edges)
        mean = f"{cuts.mean():.3f} ±{cuts.std() / len(cuts) ** 0.5:.3f}"
        yield "QAOA samples, 50 nodes on 12 wires", device, mean, f"{exact_cut(graph, betas):.3f}"


def shot_rows() -> Iterator[Sequence[object]]:
    cases = {
        "`layered(8, 2, parity)`, ring": (layered(8, 2, parity, is_ring=True), 4),
        "`layered(20, 2)`, ring": (layered(20, 2, is_ring=True), 3),
        "`layered(12, 3)`, ring": (layered(12, 3, is_ring=True), 5),
        "QAOA's cut, 20 nodes": (qaoa(regular(20)), 4),
    }
    for name, ((circuit, angles), wires) in cases.items():
        exact, costs = qml.QNode(circuit, qml.device("lightning.qubit"))(angles), []
        for reuses in (False, True):
            qnode = on(circuit, wires, auto_cutter=True, reuse_qubits=reuses)
            squares = SHOTS * np.square([qnode(angles) - exact for _ in range(RUNS)])
            costs.append((squares.mean(), squares.std() / squares.mean() / RUNS**0.5))
        alone, plan = wc.plan(on(circuit, None))(angles), wc.plan(qnode)(angles)
        figures = (f"{figure(cost)} ±{noise:.0%}" for cost, noise in costs)
        yield name, wires, alone.width, f"{plan.gamma:.3g}", *figures


def on_grid(_: np.ndarray) -> list[qml.measurements.ExpectationMP]:
    return graph_state(nx.convert_node_labels_to_integers(nx.grid_2d_graph(10, 20)))()


PLANNED = {
    "`layered(200, 2)` on 6": (layered(200, 2), 6),
    "`layered(200, 2, parity)` on 6": (layered(200, 2, parity), 6),
    "`layered(200, 2)`, ring, on 3": (layered(200, 2, is_ring=True), 3),
    "`layered(200, 4)` on 4": (layered(200, 4), 4),
    "graph state, grid of 10 × 20, on 6": ((on_grid, np.zeros(1)), 6),
    "QAOA's cut, 200 nodes, on 12": (qaoa(regular(200)), 12),
}


def planning_seconds(name: str, reuses: bool) -> tuple[float, bool]:
    """Time one plan, and say whether it was refused."""
    (circuit, angles), wires = PLANNED[name]
    planner = wc.plan(on(circuit, wires, auto_cutter=True, reuse_qubits=reuses, shots=10**6))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            planner(angles)
        except wc.CutError:
            return time.process_time() - start, True
    return time.process_time() - start, False


def planning_rows() -> Iterator[Sequence[object]]:
    """Time each plan in a new process, as searches are cached."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in PLANNED:
            both = list(pool.map(planning_seconds, [name] * 2, [False, True]))
            shown = (f"{figure(seconds)} s{', refused' * refused}" for seconds, refused in both)
            yield name, *shown, f"{both[1][0] / both[0][0]:.2f}"


def simulation_rows() -> Iterator[Sequence[object]]:
    for name, shots, is_fast in [
        ("default.qubit", 10_000, True),
        ("default.qubit", 200, False),
        ("lightning.qubit", 200, False),
    ]:
        row = []
        for resets in (25, 50, 100):
            circuit, angles = layered(resets + 6, 4, parity)
            qnode = on(circuit, 6, name, shots=shots, fast_simulation=is_fast)
            start = time.process_time()
            qnode(angles)
            row.append(f"{figure(time.process_time() - start)} s")
        yield "built-in simulator" if is_fast else f"`{name}` itself", f"{shots:,}", *row


TABLES = {
    "widths": ("Widths", ("circuit", "pl-wirecut", "qiskit-qubit-reuse", "gamma"), width_rows),
    "values": ("Results at 20,000 shots", ("work", "run on", "found", "exact"), value_rows),
    "shots": (
        "Shots × mean squared error, where reuse alone does not fit",
        ("circuit", "wires", "reuse alone needs", "gamma", "cutting alone", "with reuse"),
        shot_rows,
    ),
    "planning": (
        "Planning 200 wires",
        ("circuit", "without", "with reuse", "ratio"),
        planning_rows,
    ),
    "simulation": (
        "One value of `layered(n, 4, parity)` on 6 wires",
        ("run on", "shots", "25 resets", "50", "100"),
        simulation_rows,
    ),
}


def main(names: Sequence[str] = tuple(TABLES)) -> None:
    for title, header, rows in map(TABLES.__getitem__, names):
        print_table(title, header, rows())


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(TABLES))
