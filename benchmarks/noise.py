"""Bias and spread on noisy chips, with and without readout mitigation.

    python -m benchmarks.noise

Each circuit is an RY on every wire, a ladder of CNOTs, and Z on the last wire, in fragments of at
most three wires. The bias is that of expected counts, as a root mean square over sets of angles.
The spread is the standard deviation of sampled values, each with a calibration of its own.
"""

from collections.abc import Callable, Collection, Sequence
from itertools import pairwise, product

import numpy as np
import pennylane as qml
from qiskit.providers import BackendV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import pl_wirecut as wc
from benchmarks.noisy_chip import AS_ON_AER, NoisyChip
from benchmarks.report import print_table

CUTS = ("one wire", "two wires", "a gate")
PROTOCOLS = ("uncut", "static", "dynamic", "adaptive")
EXACT_SHOTS, SHOTS, REPEATS, ANGLE_SETS = 200_000, 10_000, 30, 6
TORINO_LINE = (1, 2, 3, 4, 16)
"""The five qubits in a row whose errors and lifetimes are nearest the chip's medians."""


def ladder(cut: str) -> Callable:
    """The circuit with one of ``CUTS``."""
    cut_wires = {"one wire": [2], "two wires": [1, 2], "a gate": []}[cut]
    width = 4 if cut == "two wires" else 5

    def circuit(x: np.ndarray) -> qml.measurements.ExpectationMP:
        for wire in range(width):
            qml.RY(x[..., wire], wire)
        for pair in pairwise(range(3)):
            qml.CNOT(pair)
        if cut_wires:
            qml.WireCut(cut_wires)
        else:
            wc.GateCut(qml.CNOT([2, 3]))
        for pair in pairwise(range(min(cut_wires, default=3), width)):
            qml.CNOT(pair)
        return qml.expval(qml.Z(width - 1))

    return circuit


def angle_sets() -> np.ndarray:
    """Values near ±0.9. Half turns vary which qubits are 1, as those are misread more often."""
    rng = np.random.default_rng(0)
    half_turns = rng.integers(2, size=(ANGLE_SETS, 5)) * (np.arange(ANGLE_SETS) > 0)[:, None]
    return rng.normal(0, 0.2, (ANGLE_SETS, 5)) + np.pi * half_turns


def on(backend: BackendV2, cut: str, protocol: object, shots: int, **options: object) -> qml.QNode:
    wires = 5 if protocol == "uncut" else 3
    device = qml.device("wirecut.qiskit", wires=wires, backend=backend, **options)
    qnode = qml.set_shots(qml.QNode(ladder(cut), device), shots)
    return qnode if protocol == "uncut" else wc.cut_circuit(qnode, protocol=protocol, seed=0)


def bias(qnode: qml.QNode) -> float:
    exact = qml.QNode(qnode.func, qml.device("default.qubit"))
    return float(np.sqrt(np.mean([(qnode(x) - exact(x)) ** 2 for x in angle_sets()])))


def spread(qnode: qml.QNode) -> float:
    values = []
    for _ in range(REPEATS):
        qnode.device.recalibrate()
        values.append(qnode(angle_sets()[0]))
    return float(np.std(values, ddof=1))


def protocols(title: str, chip: NoisyChip) -> None:
    rows = []
    for cut, mitigated in product(CUTS, (False, True)):
        rows.append([cut, "on" if mitigated else "off"])
        for protocol in PROTOCOLS:
            qnode = on(chip, cut, protocol, EXACT_SHOTS, readout_mitigation=mitigated)
            chip.rng = None
            found, chip.rng = bias(qnode), np.random.default_rng(0)
            rows[-1].append(f"{found:.3f} ({spread(qml.set_shots(qnode, SHOTS)):.3f})")
    print_table(f"{title}: bias (spread)", ["cut", "mitigation", *PROTOCOLS], rows)


def sources(fake: BackendV2, qubits: Sequence[int], kinds: Sequence[Collection[str]]) -> None:
    compared = {"static": "static", "dynamic": "dynamic"}
    compared["Monte Carlo"] = wc.Dynamic(estimator="monte-carlo")
    chips = [NoisyChip(fake, qubits, noise) for noise in kinds]
    rows = [
        [cut, name, *(f"{bias(on(chip, cut, protocol, EXACT_SHOTS)):.3f}" for chip in chips)]
        for cut, (name, protocol) in product(CUTS[:2], compared.items())
    ]
    header = ["cut", "protocol", *map(" and ".join, kinds)]
    print_table(f"{fake.name}: bias from one kind of noise, without mitigation", header, rows)


def against_aer() -> None:
    """The model beside Aer itself, which is too slow for the rest."""
    model, x, rows = NoisyChip(FakeManilaV2(), range(5)), angle_sets()[1], []
    for cut, mitigated in product(CUTS, (False, True)):
        options = {"readout_mitigation": mitigated}
        expected = on(model, cut, "dynamic", EXACT_SHOTS, **options)(x)
        found = wc.estimate(on(FakeManilaV2(), cut, "dynamic", 20_000, seed=0, **options))(x)
        rows.append([cut, "on" if mitigated else "off", f"{expected:.3f}", found])
    print_table("The dynamic protocol on fake_manila", ["cut", "mitigation", "model", "Aer"], rows)


def main() -> None:
    torino = FakeTorino()
    protocols("fake_manila", NoisyChip(FakeManilaV2(), range(5)))
    protocols("fake_torino", NoisyChip(torino, TORINO_LINE, (*AS_ON_AER, "idle")))
    sources(torino, TORINO_LINE, [["gates"], ["readout"], ["idle"], ["reset"]])
    against_aer()


if __name__ == "__main__":
    main()
