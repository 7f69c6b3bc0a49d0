"""The plan's forecast of the error against the real error, and the warnings that go with it.

Run ``python -m benchmarks.forecast``. With ``--fit`` it also fits the forecast's constants to the
first half of the circuits. The real error is the root mean square over repeated calls on the
built-in simulator; for ``probs`` it is that of the Euclidean distance.
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pl_wirecut as wc
from benchmarks.forecast_circuits import KINDS, MEASUREMENTS, Case, draws
from benchmarks.report import print_table
from pl_wirecut._core.inspection.planning import find_cutter, prepare
from pl_wirecut._core.protocols.forecast import TYPICAL, StateModel

REPEATS = 12
MAX_CIRCUITS = 1500
"""Keeps the benchmark short. A plan with more circuits draws its gates' settings, or is skipped."""

PROTOCOLS = {
    "static": wc.Static(),
    "adaptive": wc.Adaptive(),
    "dynamic": wc.Dynamic(),
    "Monte Carlo": wc.Adaptive("monte-carlo"),
}
LOWEST, HIGHEST = 0.1, 3.0
"""The target for the real error over the forecast."""


class Outcome(NamedTuple):
    """What repeated calls of one case gave. The errors are in units of the result's range."""

    case: Case
    protocol: str
    forecast: float
    errors: np.ndarray
    warned: np.ndarray

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def ratio(self) -> float:
        return self.error / self.forecast


def cut(case: Case, protocol: str, seed: int = 0) -> qml.QNode:
    """Return a case's cut QNode. The seed changes its shots and draws, but not its cuts."""
    device = qml.device("default.qubit", wires=case.wires, seed=seed)
    qnode, options = qml.QNode(case.circuit, device, shots=case.shots), {}
    if case.cutting == "find_cuts":
        qnode = wc.find_cuts(qnode, max_wires=case.wires)
    elif case.cutting == "partition":
        groups = np.array_split(range(case.n), -(-case.n // case.wires))
        options = {"partition": [group.tolist() for group in groups]}
    else:
        options = {"auto_cutter": True}
    qnode = wc.cut_circuit(
        qnode, protocol=PROTOCOLS[protocol], seed=0, max_circuits=MAX_CIRCUITS, **options
    )
    find_cutter(qnode)[1].options.rng.bit_generator.advance(seed << 64)
    return qnode


def first_that_is_cut(kind: Callable, measurement: str, seed: int) -> Case:
    """Draw cases until one has a cut, and runs in the static protocol."""
    for case in draws(kind, measurement, seed):
        with warnings.catch_warnings(action="ignore"), suppress(wc.CutError):
            plan = wc.plan(cut(case, "static"))()
            if plan.cuts and plan.least_shots <= case.shots:
                return case
    raise RuntimeError(f"No case of {kind.__name__} with {measurement} can be cut.")


def width_of_range(case: Case) -> float:
    if case.measurement == "Hamiltonian":
        return 2 * sum(map(abs, MEASUREMENTS["Hamiltonian"](case.n).obs.terms()[0]))
    return 1.0 if case.measurement in ("projector", "probs") else 2.0


def measured(case: Case, protocol: str) -> Outcome:
    """Call a case repeatedly, each time as a new QNode, since each warns only once."""
    exact, errors, warned = qml.QNode(case.circuit, qml.device("default.qubit"))(), [], []
    with warnings.catch_warnings(action="ignore"):
        forecast = (wc.plan(cut(case, protocol))().variance / case.shots) ** 0.5
    for seed in range(REPEATS):
        with warnings.catch_warnings(record=True, action="always") as caught:
            errors.append(np.linalg.norm(cut(case, protocol, seed)() - exact))
        warned.append(any("shots" in str(warning.message) for warning in caught))
    scale = width_of_range(case)
    return Outcome(case, protocol, forecast / scale, np.array(errors) / scale, np.array(warned))


def in_every_protocol(kind: Callable, measurement: str, seed: int) -> list[Outcome]:
    case, outcomes = first_that_is_cut(kind, measurement, seed), []
    for protocol in PROTOCOLS:
        with suppress(wc.CutError):  # as when the dynamic protocol meets a cycle
            outcomes.append(measured(case, protocol))
    return outcomes


def outcomes_of(half: str) -> list[Outcome]:
    """Run every kind of circuit in one half of the benchmark with every measurement."""
    first_seed = 100 * list(KINDS).index(half)
    work = [(*pair, i) for i, pair in enumerate(product(KINDS[half], MEASUREMENTS), first_seed)]
    with multiprocessing.get_context("forkserver").Pool() as pool:
        return [each for found in pool.starmap(in_every_protocol, work, 1) for each in found]


def fitted(outcomes: Sequence[Outcome]) -> StateModel:
    """Find the constants that centre the ratios in the target, and keep them under its top."""
    with warnings.catch_warnings(action="ignore"):
        qnodes = [cut(outcome.case, outcome.protocol) for outcome in outcomes]
        plans = [prepare(qnode, qnode.construct((), {})).parts.parts for qnode in qnodes]
    errors = np.array([outcome.error * width_of_range(outcome.case) for outcome in outcomes])

    def loss(constants: np.ndarray) -> float:
        model = StateModel(*constants)
        variances = [
            sum(p.task.weights**2 @ p.forecast.variances(model) / p.task.shots for p in parts)
            for parts in plans
        ]
        logs = np.log(errors / np.sqrt(variances) + 1e-9)
        # A result with hardly any error must not dominate, and too low a forecast is the worse.
        off_centre = np.log1p((logs - np.log(LOWEST * HIGHEST) / 2) ** 4)
        return float(np.mean(off_centre + 100 * (logs - np.log(0.75 * HIGHEST)).clip(min=0) ** 2))

    bounds = [(0.3, 1)] * 3 + [(0, 2)]
    return StateModel(*minimize(loss, TYPICAL, bounds=bounds, tol=1e-4).x.round(2).tolist())


def ratios(outcomes: Sequence[Outcome]) -> Iterator[list]:
    """The spread of the real error over the forecast: in all, by protocol and by measurement."""
    groups = {"all": list(outcomes)}
    groups |= {name: [x for x in outcomes if x.protocol == name] for name in PROTOCOLS}
    groups |= {name: [x for x in outcomes if x.case.measurement == name] for name in MEASUREMENTS}
    for name, some in groups.items():
        found = np.array([outcome.ratio for outcome in some])
        spread = (f"{ratio:.2g}" for ratio in np.quantile(found, [0, 0.05, 0.5, 0.95, 1]))
        yield [name, len(some), *spread, (found < LOWEST).sum(), (found > HIGHEST).sum()]


def warnings_given(outcomes: Sequence[Outcome]) -> list[object]:
    """Count the calls that are far off and those that are accurate, and which of them warned."""
    far = np.concatenate([x.warned[x.errors > 1 / 2] for x in outcomes])
    near = np.concatenate([x.warned for x in outcomes if x.error < 1 / 20])
    return [len(far), (~far).sum(), len(near), near.sum()]


def report(halves: dict[str, list[Outcome]]) -> None:
    header = ["", "plans", "least", "5%", "median", "95%", "most", "under 0.1", "over 3"]
    for half, outcomes in halves.items():
        print_table(f"Real error over the forecast, circuits to {half}", header, ratios(outcomes))
        for x in outcomes:
            if not LOWEST <= x.ratio <= HIGHEST:
                print(f"- {x.case}, {x.protocol}: {x.ratio:.2g}")
    header = ["circuits", "calls off by half the range", "silent", "accurate calls", "warned"]
    print_table("Warnings", header, ([half, *warnings_given(x)] for half, x in halves.items()))


def main(should_fit: bool = False) -> None:
    report(halves := {half: outcomes_of(half) for half in KINDS})
    if should_fit:
        print(f"\nFitted: {fitted(halves['fit'])}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="also fit the forecast's constants")
    main(parser.parse_args().fit)
