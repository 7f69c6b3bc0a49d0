"""Cut gates: shots × mean squared error beside the peers, and a check of a wide circuit."""

import sys
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks import gate_peers
from benchmarks.in_qiskit import by_matrix_product_state
from benchmarks.report import figure, print_table
from benchmarks.workloads import layered, parallel_rotations, parity, trotter

BUDGET = 40_000
HALVES = [range(6), range(6, 12)]
SEEDS = range(4)

Workload = tuple[Callable, np.ndarray]

CASES: dict[str, tuple[list[Workload], int]] = {
    "`layered(12, 2)`": ([layered(12, 2, seed=s) for s in SEEDS], 400),
    "`layered(12, 3)`": ([layered(12, 3, seed=s) for s in SEEDS], 300),
    "`trotter(12, 6)`": ([trotter(12, 6)], 80),
    "`trotter(12, 10)`": ([trotter(12, 10)], 40),
    "three parallel rotations": ([parallel_rotations(seed=s) for s in SEEDS], 100),
    "the same, measuring parity": ([parallel_rotations(parity, s) for s in SEEDS], 100),
}
"""The circuits, and our runs on all of them together."""


def uncut_value(circuit: Callable, angles: np.ndarray) -> float:
    return qml.QNode(circuit, qml.device("lightning.qubit"))(angles)


def halved(circuit: Callable, seed: int) -> qml.QNode:
    qnode = qml.QNode(circuit, qml.device("default.qubit", wires=6, seed=seed), shots=BUDGET)
    return wc.cut_circuit(qnode, partition=HALVES, seed=seed + len(SEEDS))


def with_error(cost: float, error: float) -> str:
    return f"{figure(cost)} ±{error / cost:.0%}"


def ours(workloads: Sequence[Workload], runs: int) -> str:
    costs = []
    for seed, (circuit, angles) in enumerate(workloads):
        qnode, truth = halved(circuit, seed), uncut_value(circuit, angles)
        costs += [BUDGET * (qnode(angles) - truth) ** 2 for _ in range(runs // len(workloads))]
    return with_error(np.mean(costs), np.std(costs, ddof=1) / len(costs) ** 0.5)


def peer(terms_of: Callable, workloads: Sequence[Workload]) -> str:
    rng, all_samples = np.random.default_rng(0), []
    for circuit, angles in workloads:
        samples, value, error = gate_peers.measure(
            terms_of(qml.tape.make_qscript(circuit)(angles)), rng
        )
        if 6 ** len(wc.plan(halved(circuit, 0))(angles).cuts) <= gate_peers.MOST_TERMS:
            assert abs(value - uncut_value(circuit, angles)) < 5 * error  # no term was left out
        all_samples.append(samples / len(workloads))
    samples = np.concatenate(all_samples)
    return with_error(samples.sum(), (2 / 3 * samples @ samples) ** 0.5)  # each is a chi-square


def shot_rows() -> Iterator[list[str]]:
    for name, (workloads, runs) in CASES.items():
        gamma = wc.plan(halved(workloads[0][0], 0))(workloads[0][1]).gamma
        peers = (
            peer(terms, workloads) for terms in (gate_peers.addon_terms, gate_peers.qcut_terms)
        )
        yield [name, figure(gamma), *peers, ours(workloads, runs)]


def wide_rows() -> Iterator[list[str]]:
    circuit, angles = layered(40, 4)
    device = qml.device("default.qubit", wires=10)
    quarters = [range(start, start + 10) for start in range(0, 40, 10)]
    qnode = wc.cut_circuit(qml.QNode(circuit, device), partition=quarters)

    def reference(x: np.ndarray) -> float:
        return by_matrix_product_state(qml.tape.make_qscript(circuit)(x))

    yield [
        "value: difference from Aer's matrix product state",
        f"{abs(qnode(angles) - reference(angles)):.0e}",
    ]
    direction = 1e-4 * np.random.default_rng(0).normal(size=angles.shape)
    slope = (reference(angles + direction) - reference(angles - direction)) / 2
    with jax.enable_x64():
        mismatch = abs(np.vdot(jax.grad(qnode)(angles), direction) / slope - 1)
    yield ["`jax.grad` against that state's finite difference, relative", f"{mismatch:.0e}"]


def main(tables: Sequence[str] = ("shots", "wide")) -> None:
    if "wide" in tables:
        print_table("`layered(40, 4)` in four fragments", ["measure", "result"], wide_rows())
    if "shots" in tables:
        header = ["workload", "gamma", "qiskit-addon-cutting", "QCut", "pl-wirecut"]
        print_table("Shots × MSE with cut gates", header, shot_rows())


if __name__ == "__main__":
    main(sys.argv[1:] or ("shots", "wide"))
