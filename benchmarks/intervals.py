"""How often the 95% intervals of ``wc.estimate`` hold the true value."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks.report import print_table
from benchmarks.workloads import chain, ising, layered, parity, trotter

RUNS = 1000
HALVES = [range(2), range(2, 4)]


class Case(NamedTuple):
    """A workload, and how it is cut. A ``partition`` cuts gates."""

    name: str
    workload: tuple[Callable, np.ndarray]
    width: int
    shots: int
    protocols: dict[str, Any]
    partition: list[range] | None = None


BOTH = {"default": "auto", "static": "static"}
EVERY = BOTH | {
    "dynamic, pooled": wc.Dynamic(),
    "dynamic, Monte Carlo": wc.Dynamic(estimator="monte-carlo"),
}
CASES = [
    Case("`chain(3, 3, 1)`", chain(3, 3, 1, parity), 3, 10_000, EVERY),
    Case("`chain(3, 3, 1, ising)`", chain(3, 3, 1, ising), 3, 10_000, EVERY),
    Case("`chain(2, 3, 2)`", chain(2, 3, 2), 3, 1000, {"default": "auto"}),
    Case("`layered(4, 2, parity)`, listed", layered(4, 2, parity), 2, 1000, BOTH, HALVES),
    Case("`trotter(4, 2)`, listed", trotter(4, 2), 2, 400, BOTH, HALVES),
    Case("`layered(4, 3)`, drawn", layered(4, 3), 2, 200, {"default": "auto"}, HALVES),
]


def rows(runs: int) -> Iterator[list[str]]:
    for seed, case in enumerate(CASES):
        circuit, angles = case.workload
        truth = qml.QNode(circuit, qml.device("default.qubit"))(angles)
        for name, protocol in case.protocols.items():
            device = qml.device("default.qubit", wires=case.width, seed=seed)
            qnode = qml.QNode(circuit, device, shots=case.shots)
            cut = wc.cut_circuit(
                qnode, protocol=protocol, partition=case.partition, seed=seed + 100
            )
            found = [wc.estimate(cut)(angles) for _ in range(runs)]
            held = np.mean([low <= truth <= high for low, high in (e.interval() for e in found)])
            stated = np.mean([e.stderr**2 for e in found])
            ratio = np.sqrt(stated / np.mean([(e.value - truth) ** 2 for e in found]))
            yield [case.name, f"{case.shots:,}", name, f"{held:.1%}", f"{ratio:.2f}"]


def main(runs: int = RUNS) -> None:
    header = ["workload", "shots", "protocol", "held", "stated ÷ true error"]
    print_table(f"95% intervals that hold the true value, of {runs:,}", header, rows(runs))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
