"""Wide fragments on a simulator: time over the floor, memory, and the peers beside them.

The floor is one plain run of an uncut fragment for each branch of its cuts. Each figure is taken in
a process of its own, so that its memory can be read and a peer that takes too long can be stopped.
"""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterator, Sequence
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks.in_qiskit import by_matrix_product_state
from benchmarks.report import figure, print_table
from benchmarks.workloads import chain, ising, layered, parity, trotter

WIDTHS = (16, 20, 22)
PEER_SECONDS = 60
BRANCHES = 4
"""The most branches of one fragment, in both workloads."""

rng = np.random.default_rng(0)


class Workload(NamedTuple):
    """A circuit with its angles and how to cut it, and the plain runs that make its floor."""

    circuit: Callable
    angles: np.ndarray
    options: dict
    fragment: tuple[Callable, np.ndarray]
    runs: int


def halves(n: int) -> Workload:
    return Workload(
        *layered(2 * n, 2), {"partition": [range(n), range(n, 2 * n)]}, layered(n, 2), 8
    )


def three_blocks(n: int) -> Workload:
    return Workload(*chain(3, n, 2, ising), {}, chain(1, n, 2, ising), 9)


def deep_blocks(n: int) -> Workload:
    """Two blocks of 16 layers, which entangle their wires almost fully."""
    angles = np.random.default_rng(0).normal(size=(2, 16, n, 2))
    return Workload(chain(2, n, 1)[0], angles, {}, (chain(1, n, 1)[0], angles[:1]), 3)


def seconds(function: Callable, angles: np.ndarray) -> float:
    """The median processor time of the calls that fit in two seconds, after one to warm up."""
    function(angles)
    times: list[float] = []
    while sum(times) < 2:
        fresh, start = angles + 0.01 * rng.normal(size=angles.shape), process_time()
        function(fresh)
        times.append(process_time() - start)
    return float(np.median(times))


def gradient(node: qml.QNode) -> Callable:
    return lambda angles: qml.grad(node)(qml.numpy.array(angles))


def in_new_process(function: Callable, *arguments: object, limit: int | None = None) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(limit)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def cut(workload: Workload, name: str, n: int) -> qml.QNode:
    node = qml.QNode(workload.circuit, qml.device(name, wires=n))
    return wc.cut_circuit(node, **workload.options)


def our_cells(make: Callable, name: str, n: int) -> list[str]:
    """A value's time, both ratios to the floor, the memory, and the error."""
    small, workload = make(4), make(n)
    gradient(cut(small, name, 4))(small.angles)  # finishes the imports
    before, node = peak_bytes(), cut(workload, name, n)
    value, slope = (seconds(work, workload.angles) for work in (node, gradient(node)))
    memory = (peak_bytes() - before) / (16 * BRANCHES * 2**n)
    circuit, angles = workload.fragment
    plain, trained = (
        qml.QNode(circuit, qml.device(name, wires=n), diff_method=way) for way in (None, "best")
    )
    floors = [workload.runs * seconds(work, angles) for work in (plain, gradient(trained))]
    tape = qml.tape.make_qscript(workload.circuit)(workload.angles)
    error = abs(node(workload.angles) - by_matrix_product_state(tape))
    ratios = value / floors[0], slope / floors[1]
    return [f"{figure(value)} s", *(f"{r:.2f}" for r in ratios), f"{memory:.1f}", f"{error:.0e}"]


def tensor_seconds(make: Callable, n: int) -> float:
    workload = make(n)
    node = qml.QNode(workload.circuit, qml.device("default.tensor"), diff_method=None)
    return seconds(node, workload.angles)


def qcut_seconds(make: Callable, n: int) -> float:
    workload = make(n)
    node = qml.cut_circuit(qml.QNode(workload.circuit, qml.device("lightning.qubit", wires=n)))
    start = process_time()
    node(workload.angles)
    return process_time() - start


def peer_cell(function: Callable, make: Callable, n: int) -> str:
    try:
        return f"{figure(in_new_process(function, make, n, limit=PEER_SECONDS))} s"
    except multiprocessing.TimeoutError:
        return f"stopped at {PEER_SECONDS} s"


def floor_rows() -> Iterator[list[str]]:
    for label, make in {
        "`layered(2n, 2)`": halves,
        "`chain(3, n, 2, ising)`": three_blocks,
    }.items():
        for name, n in [*(("lightning.qubit", n) for n in WIDTHS), ("default.qubit", 18)]:
            cells = in_new_process(our_cells, make, name, n)
            yield [label, f"`{name}`", str(n), *cells]


def peer_rows() -> Iterator[list[str]]:
    for label, make, n in [
        ("`layered(40, 2)` in halves", halves, 20),
        ("`chain(3, 16, 2, ising)`", three_blocks, 16),
        ("two blocks of 18 wires and 16 layers", deep_blocks, 18),
    ]:
        workload = make(n)
        ours = seconds(cut(workload, "lightning.qubit", n), workload.angles)
        qcut = "cuts no gates" if workload.options else peer_cell(qcut_seconds, make, n)
        yield [label, f"{figure(ours)} s", qcut, peer_cell(tensor_seconds, make, n)]


def auto(circuit: Callable, name: str, wires: int) -> qml.QNode:
    return wc.cut_circuit(qml.QNode(circuit, qml.device(name, wires=wires)), auto_cutter=True)


def ring(weights: np.ndarray) -> list:
    qml.BasicEntanglerLayers(weights, range(6))
    return [qml.expval(qml.Z(wire)) for wire in range(6)]


def ratio_rows() -> Iterator[list[str]]:
    def row(name: str, target: float, first: float, second: float) -> list[str]:
        times = f"{figure(first)} s ÷ {figure(second)} s"
        return [name, f"{target:g}", f"{first / second:.2f}", times]

    circuit, angles = layered(40, 2)
    for name in ("default.qubit", "lightning.qubit"):
        times = (seconds(gradient(auto(circuit, name, n)), angles) for n in (20, 6))
        yield row(f"`layered(40, 2)`, a gradient on `{name}`: 20 wires ÷ 6", 1.2, *times)

    weights = rng.uniform(-1, 1, (2, 6))
    nodes = auto(ring, "default.mixed", 4), qml.QNode(ring, qml.device("default.mixed", wires=6))
    times = (seconds(node, weights) for node in nodes)
    yield row("two ring layers of 6 qubits on 4 wires of `default.mixed` ÷ uncut", 10, *times)

    circuit, angles = layered(40, 4, parity)
    tensor = qml.QNode(circuit, qml.device("default.tensor"), diff_method=None)
    for wires in (10, 20):
        nodes = auto(circuit, "lightning.qubit", wires), tensor
        np.testing.assert_allclose(nodes[0](angles), tensor(angles), rtol=1e-5)
        times = (seconds(node, angles) for node in nodes)
        yield row(f"`layered(40, 4, parity)` on {wires} wires ÷ `default.tensor`", 1, *times)

    circuit, angles = trotter(12, 6)
    node = qml.QNode(circuit, qml.device("default.qubit", wires=6, seed=0), shots=40_000)
    node = wc.cut_circuit(node, partition=[range(6), range(6, 12)], seed=1)
    times = seconds(gradient(node), angles), seconds(node, angles)
    yield row("`trotter(12, 6)` with drawn settings: a gradient ÷ a value", 10, *times)


TABLES = {
    "floor": (
        "Wide fragments",
        ["circuit", "device", "n", "value", "÷ floor", "gradient ÷ floor", "memory", "error"],
        floor_rows,
    ),
    "peers": (
        "One value beside the peers",
        ["circuit", "pl-wirecut", "`qml.cut_circuit`", "`default.tensor`"],
        peer_rows,
    ),
    "ratios": ("Other ratios of time", ["work", "target", "ratio", "times"], ratio_rows),
}


def main(tables: Sequence[str] = tuple(TABLES)) -> None:
    for title, header, rows in map(TABLES.__getitem__, tables):
        print_table(title, header, rows())


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(TABLES))
