"""Shots × mean squared error, beside the other cutters. One shot is one run of one fragment.

Name some of the tables to run only those: ``python -m benchmarks.shots gradients``.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pl_wirecut as wc
from benchmarks import pennylane_peers, qiskit_peers
from benchmarks.pennylane_peers import Runner
from benchmarks.report import figure, print_table
from benchmarks.workloads import chain, ising, parity

SEEDS = range(4)
BUDGET = 40_000
AMPLE_BUDGET = 200_000  # for the peers whose many circuits would be starved by less
PLOT = Path(__file__).parent.parent / "docs" / "shots.png"
PEER, UNCUT, DEFAULT = "`qml.cut_circuit`", "uncut", "default (adaptive)"
PROTOCOLS = {
    "dynamic, Monte Carlo": wc.Dynamic(estimator="monte-carlo"),
    "adaptive, Monte Carlo": wc.Adaptive("monte-carlo"),
    "static": wc.Static(),
    "dynamic, pooled": wc.Dynamic(),
    "adaptive, weights": wc.Adaptive("weights"),
    DEFAULT: "auto",
}
QISKIT_PEERS = {"QCut": qiskit_peers.qcut_runner, "qiskit-addon-cutting": qiskit_peers.addon_runner}
TOLERANCES = {DEFAULT: 0.07, "QCut": 0.1, PEER: 0.1, "static": 0.1, "qiskit-addon-cutting": 0.25}
"""The relative error of a row, where it is not 20%. The runs needed go as its inverse square."""


class Case(NamedTuple):
    """A chain of blocks, and whether its gradient is wanted in place of its value."""

    fragments: int
    width: int
    k: int
    observable: Callable = parity
    gradient: bool = False

    def __str__(self) -> str:
        last = "" if self.observable is parity else f", {self.observable.__name__}"
        return f"`chain({self.fragments}, {self.width}, {self.k}{last})`"


@cache
def truth(case: Case, seed: int) -> Any:
    circuit, angles = chain(*case[:4], seed=seed)
    qnode = qml.QNode(circuit, qml.device("lightning.qubit"))
    return qml.grad(qnode)(pnp.array(angles)) if case.gradient else qnode(angles)


def ours(protocol: Any, case: Case, seed: int) -> Runner:
    """A budget always takes the same shots, so the device counts them on its first run only."""
    circuit, angles = chain(*case[:4], seed=seed)
    device = qml.device("default.qubit", wires=case.width, seed=seed)
    qnode = wc.cut_circuit(qml.QNode(circuit, device), protocol=protocol, seed=seed + len(SEEDS))
    runs_per_shot = case.fragments if isinstance(protocol, wc.Dynamic) else 1

    def call(budget: int) -> Any:
        sampled = qml.set_shots(qnode, budget // runs_per_shot)
        return qml.grad(sampled)(pnp.array(angles)) if case.gradient else sampled(angles)

    spent: dict[int, int] = {}

    def run(budget: int, _: np.random.Generator) -> tuple[Any, int]:
        if budget in spent:
            return call(budget), spent[budget]
        with qml.Tracker(device) as tracker:
            result = call(budget)
        spent[budget] = tracker.totals["shots"] * runs_per_shot
        return result, spent[budget]

    return run


@cache
def runner(method: str, case: Case, seed: int) -> Callable[[int], tuple[Any, int]]:
    """From a budget to one estimate and the shots that it took."""
    circuit, angles = chain(*case[:4], seed=seed)
    if method in QISKIT_PEERS:
        run = QISKIT_PEERS[method](case.k, seed)
    elif method == PEER:
        run = pennylane_peers.cut_runner(circuit, angles, case.width, case.gradient)
    elif method == UNCUT:
        run = pennylane_peers.uncut_runner(circuit, angles, case.gradient)
    else:
        run = ours(PROTOCOLS[method], case, seed)
    rng = np.random.default_rng(seed)
    return lambda budget: run(budget, rng)


class Measured(NamedTuple):
    """Shots × MSE, its relative standard error, and the shots of one estimate."""

    cost: float
    error: float
    shots: float

    def __str__(self) -> str:
        return f"{figure(self.cost)} ±{self.error:.0%}"


@cache
def measure(method: str, case: Case, budget: int, tolerance: float) -> Measured:
    """Repeat on every seed until the mean is known to the tolerance."""
    costs, shots, least_rounds = [], [], 5
    while True:
        runs = [runner(method, case, seed)(budget) for seed in SEEDS]
        errors = [np.sum((v - truth(case, s)) ** 2) for s, (v, _) in zip(SEEDS, runs, strict=True)]
        shots.append([spent for _, spent in runs])
        costs.append(np.mean(np.multiply(errors, shots[-1])))
        if len(costs) >= least_rounds:
            error = np.std(costs, ddof=1) / len(costs) ** 0.5 / np.mean(costs)
            # A scalar's squared errors are heavy-tailed, so their spread can look small too early.
            enough = case.gradient or len(costs) * len(SEEDS) >= 2 / tolerance**2
            if error <= tolerance and enough:
                return Measured(float(np.mean(costs)), float(error), float(np.mean(shots)))


def by_cut_size(method: str) -> dict[int, Measured]:
    tolerance = TOLERANCES.get(method, 0.2)
    budget = AMPLE_BUDGET if method in QISKIT_PEERS else BUDGET
    return {k: measure(method, Case(2, 6, k), budget, tolerance) for k in range(1, 5)}


def values() -> None:
    rows = ([method, *by_cut_size(method).values()] for method in [*QISKIT_PEERS, PEER, *PROTOCOLS])
    header = ["method", *(f"k = {k}" for k in range(1, 5))]
    print_table("Shots × MSE on `chain(2, 6, k)`", header, rows)


def hamiltonian() -> None:
    case, methods = Case(4, 6, 2, ising), [PEER, "static", DEFAULT]
    row = [case, *(measure(method, case, 10 * BUDGET, 0.15) for method in methods)]
    print_table("Shots × MSE of a Hamiltonian", ["workload", *methods], [row])


def gradients() -> None:
    shapes = [(2, 4, 1), (2, 4, 2), (2, 4, 3), (2, 6, 2), (4, 4, 1, ising)]
    tolerances = {UNCUT: 0.03, PEER: 0.1, "static": 0.1, DEFAULT: 0.03}
    rows = (
        [case, *(measure(method, case, BUDGET, within) for method, within in tolerances.items())]
        for case in (Case(*shape, gradient=True) for shape in shapes)
    )
    print_table("All shots × summed MSE of a whole gradient", ["workload", *tolerances], rows)


def plot() -> None:
    import matplotlib.pyplot as plt

    fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for method in [*QISKIT_PEERS, PEER, "dynamic, Monte Carlo", "static", DEFAULT]:
        style = {"marker": "o", "linestyle": "-" if method in PROTOCOLS else "--"}
        found = by_cut_size(method)
        left.plot(list(found), [m.cost for m in found.values()], label=method.strip("`"), **style)
        points = [measure(method, Case(2, 6, 3), n, 0.25) for n in (4000, 32_000, 256_000)]
        right.plot([m.shots for m in points], [(m.cost / m.shots) ** 0.5 for m in points], **style)
    left.set(xlabel="wires in the cut", ylabel="shots × mean squared error", yscale="log")
    left.set(xticks=range(1, 5), title="Cost of a cut (lower is better)")
    right.set(xlabel="shots", ylabel="root mean squared error", xscale="log", yscale="log")
    right.set_title("Error with three wires cut")
    fig.legend(loc="outside lower center", ncols=3, frameon=False)
    fig.savefig(PLOT, dpi=110)


TABLES = {table.__name__: table for table in (values, hamiltonian, gradients, plot)}


def main(names: Sequence[str] = ()) -> None:
    if unknown := set(names) - set(TABLES):
        sys.exit(
            f"There is no table {', '.join(sorted(unknown))}. Choose from {', '.join(TABLES)}."
        )
    for name in names or TABLES:
        TABLES[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
