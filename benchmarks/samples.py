"""Bitstrings from wide circuits: their accuracy, and how time and memory grow."""

import tracemalloc
from collections.abc import Callable, Iterator
from time import process_time
from unittest.mock import patch

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

import pl_wirecut as wc
from benchmarks.report import EXECUTORS, figure, print_table
from benchmarks.workloads import chain, layered
from pl_wirecut._core.measurements import product_observables, results

SHOTS = 10**6


def measuring(workload: tuple[Callable, np.ndarray], measure: Callable) -> Callable:
    """The workload's gates, at its angles, with other measurements."""
    gates = qml.tape.make_qscript(workload[0])(workload[1]).operations

    def circuit() -> object:
        for gate in gates:
            qml.apply(gate)
        return measure()

    return circuit


def cut(circuit: Callable, shots: int | None = None, **options: object) -> qml.QNode:
    device = qml.device("default.qubit", wires=6, seed=0)
    return wc.cut_circuit(qml.QNode(circuit, device, shots=shots), seed=1, **options)


def distance_rows() -> Iterator[list[str]]:
    """Up to 20 wires the whole distribution is listed. Lowering that limit shows the other way."""
    for seed in range(2):
        workload = chain(3, 6, 1, seed=seed)
        gates = qml.tape.make_qscript(workload[0])(workload[1]).operations
        device = qml.device("lightning.qubit", seed=0)
        [exact] = qml.execute([QuantumScript(gates, [qml.probs(range(16))])], device)

        def distance(outcomes: np.ndarray, exact: np.ndarray = exact) -> str:
            return f"{abs(np.bincount(outcomes, minlength=2**16) / SHOTS - exact).sum() / 2:.3f}"

        sampler, place_values = (
            cut(measuring(workload, lambda: qml.sample(wires=range(16))), SHOTS),
            2 ** np.arange(16)[::-1],
        )
        listed = sampler() @ place_values
        with (
            patch.object(product_observables, "MAX_OUTCOME_WIRES", 15),
            patch.object(results, "MAX_OUTCOME_WIRES", 15),
        ):
            by_fragment = cut(
                measuring(workload, lambda: qml.sample(wires=range(15, -1, -1))), SHOTS
            )()
        uncut = np.random.default_rng(0).choice(2**16, SHOTS, p=exact / exact.sum())
        yield [
            f"`chain(3, 6, 1)`, seed {seed}",
            *map(distance, (uncut, listed, by_fragment @ place_values[::-1])),
        ]


def correlation_row(name: str, workload: tuple, pairs: list, **options: object) -> list[str]:
    wires = range(qml.tape.make_qscript(workload[0])(workload[1]).num_wires)
    products = measuring(workload, lambda: [qml.expval(qml.Z(a) @ qml.Z(b)) for a, b in pairs])
    circuit, costs = measuring(workload, lambda: qml.sample(wires=wires)), []
    for fast in (False, True):
        sampler = cut(circuit, SHOTS, fast_simulation=fast, **options)
        tracemalloc.start()
        start, bits = process_time(), sampler()
        seconds, peak = process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        costs += [f"{figure(seconds)} s", f"{peak / bits.nbytes:.1f}×"]
    found = [1 - 2 * np.mean(bits[:, a] ^ bits[:, b]) for a, b in pairs]
    worst = abs(np.subtract(found, cut(products, **options)())).max()
    return [name, str(len(wires)), f"{worst:.3f}", *costs]


def correlation_rows() -> Iterator[list[str]]:
    for n in (6, 12):
        pairs = [
            (edge - 1 - back, edge + ahead)
            for edge in range(5, 5 * n, 5)
            for back in (0, 1)
            for ahead in (0, 1)
        ]
        yield correlation_row(f"`chain({n}, 6, 1)`", chain(n, 6, 1), pairs)
    pairs = [
        (edge - 1 - back, edge + ahead)
        for edge in range(6, 60, 6)
        for back in (0, 1)
        for ahead in (0, 1)
    ]
    sixes = [range(start, start + 6) for start in range(0, 60, 6)]
    yield correlation_row("`layered(60, 1)`, cut gates", layered(60, 1), pairs, partition=sixes)


def projection_rows(runs: int = 1000) -> Iterator[list[str]]:
    """The error and the bias of reconstructed probabilities, as they come and once projected."""
    circuit = measuring(layered(6, 2), qml.probs)
    exact = qml.QNode(circuit, qml.device("default.qubit"))()
    for shots in (2000, 200_000):
        qnode = qml.QNode(circuit, qml.device("default.qubit", wires=3, seed=0), shots=shots)
        cut = wc.cut_circuit(qnode, partition=[range(3), range(3, 6)])
        raw = np.array([cut() for _ in range(runs)])
        for name, found in (("as returned", raw), ("projected", wc.nearest_distribution(raw))):
            error = np.mean(np.sum((found - exact) ** 2, axis=1)) ** 0.5
            bias = np.linalg.norm(found.mean(axis=0) - exact)
            yield [f"{shots:,}", name, f"{error:.2g}", f"{bias:.2g}", f"{np.mean(found <= 0):.0%}"]


def main() -> None:
    header = [
        "shots",
        "probabilities",
        "error",
        "error of the mean",
        "entries that are not positive",
    ]
    print_table("`nearest_distribution` on `layered(6, 2)` in halves", header, projection_rows())
    header = ["workload", "uncut", "listed", "a fragment at a time"]
    print_table("Total variation distance on 16 wires", header, distance_rows())
    header = ["workload", "wires", "worst correlation across a cut"]
    for fast in (False, True):
        header += [f"time, {EXECUTORS[fast]}", "memory ÷ result"]
    print_table(f"{SHOTS:,} bitstrings", header, correlation_rows())


if __name__ == "__main__":
    main()
