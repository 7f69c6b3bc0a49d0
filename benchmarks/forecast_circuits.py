"""Small circuits of many kinds, with many kinds of measurement, for the forecast's benchmark.

Each function applies one kind of circuit to ``n`` wires, with angles from ``rng``. The forecast is
fitted on one half of the kinds, and checked on the other.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, cycle, pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np
import pennylane as qml
from numpy.random import Generator

from benchmarks.workloads import block, ising, parity


def angles(rng: Generator, *shape: int) -> np.ndarray:
    """Angles near 0, as at the start of a training, or anywhere on the circle."""
    return rng.normal(size=shape) * rng.choice([0.3, 0.8, 3.0])


def ring_layers(n: int, rng: Generator) -> None:
    qml.BasicEntanglerLayers(angles(rng, rng.integers(1, 5), n), range(n))


def strongly_entangling(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(rng.uniform(0, 3, n), range(n))
    qml.StronglyEntanglingLayers(angles(rng, rng.integers(1, 3), n, 3), range(n))


def two_design(n: int, rng: Generator) -> None:
    qml.SimplifiedTwoDesign(angles(rng, n), angles(rng, rng.integers(1, 5), n - 1, 2), range(n))


def ladders(n: int, rng: Generator) -> None:
    block(angles(rng, rng.integers(1, 4), n, 2), range(n))


def random_layers(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(angles(rng, n), range(n), "Y")
    qml.RandomLayers(angles(rng, 2, 2 * n), range(n), 0.4, seed=int(rng.integers(1000)))


def two_wire_block(weights: np.ndarray, wires: list[int]) -> None:
    qml.RY(weights[0], wires[0])
    qml.RY(weights[1], wires[1])
    qml.CNOT(wires)


def matrix_product_state(n: int, rng: Generator) -> None:
    qml.MPS(range(n), 2, two_wire_block, 2, angles(rng, n - 1, 2))


def tree(n: int, rng: Generator) -> None:
    for wire in range(n - 1, 0, -1):
        two_wire_block(angles(rng, 2), [wire, (wire - 1) // 2])


def iqp_kernel(n: int, rng: Generator) -> None:
    x = rng.uniform(0, 1, n)
    qml.IQPEmbedding(x, range(n))
    qml.adjoint(qml.IQPEmbedding(x + rng.normal(size=n) * rng.choice([0.1, 0.4]), range(n)))


def trained_kernel(n: int, rng: Generator) -> None:
    x, weights = rng.uniform(0, 2, n), angles(rng, 1, n, 2)

    def feature_map(point: np.ndarray) -> None:
        qml.AngleEmbedding(point, range(n))
        block(weights, range(n))
        qml.AngleEmbedding(point, range(n), "Y")

    feature_map(x)
    qml.adjoint(feature_map)(x + rng.normal(size=n) * rng.choice([0.1, 0.4]))


def qaoa_embedding(n: int, rng: Generator) -> None:
    qml.QAOAEmbedding(rng.uniform(0, 2, n), angles(rng, rng.integers(1, 3), 2 * n), range(n))


def maxcut(n: int, rng: Generator) -> None:
    graph = nx.connected_watts_strogatz_graph(n, 3, 0.5, seed=int(rng.integers(1000)))
    with qml.QueuingManager.stop_recording():
        cost, mixer = qml.qaoa.maxcut(graph)
    for wire in range(n):
        qml.H(wire)
    for gamma, beta in rng.uniform(0.1, 0.8, (rng.integers(1, 3), 2)):
        qml.qaoa.cost_layer(gamma, cost)
        qml.qaoa.mixer_layer(beta, mixer)


def ising_evolution(n: int, rng: Generator) -> None:
    qml.TrotterProduct(ising(n), rng.uniform(0.3, 1.2), n=int(rng.integers(2, 6)))


def heisenberg_evolution(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(rng.uniform(0, 3, n), range(n), "Y")
    bonds = [kind(i) @ kind(i + 1) for i in range(n - 1) for kind in (qml.X, qml.Y, qml.Z)]
    qml.ApproxTimeEvolution(qml.dot([1.0] * len(bonds), bonds), rng.uniform(0.1, 0.5), 2)


def excitations(n: int, rng: Generator) -> None:
    state, (singles, doubles) = qml.qchem.hf_state(2, n), qml.qchem.excitations(2, n)
    qml.AllSinglesDoubles(0.2 * angles(rng, 3), range(n), state, singles[:2], doubles[:1])
    qml.AngleEmbedding(rng.normal(size=n) * 0.3, range(n), "Y")


def particle_conserving(n: int, rng: Generator) -> None:
    state = qml.qchem.hf_state(n // 2, n)
    qml.ParticleConservingU2(angles(rng, rng.integers(1, 3), 2 * n - 1), range(n), state)
    qml.AngleEmbedding(rng.normal(size=n) * 0.3, range(n), "Y")


def ghz(n: int, rng: Generator) -> None:
    qml.H(0)
    for pair in pairwise(range(n)):
        qml.CNOT(pair)
    qml.AngleEmbedding(rng.normal(size=n) * 0.3, range(n), "Y")


def w_state(n: int, rng: Generator) -> None:
    qml.X(0)
    for wire in range(n - 1):
        qml.CRY(2 * np.arccos((n - wire) ** -0.5), [wire, wire + 1])
        qml.CNOT([wire + 1, wire])
    qml.AngleEmbedding(rng.normal(size=n) * 0.3, range(n))


def graph_state(n: int, rng: Generator) -> None:
    for wire in range(n):
        qml.H(wire)
    for pair in pairwise([*range(n), 0]):
        qml.CZ(pair)
    qml.AngleEmbedding(angles(rng, n), range(n), "Y")


def grover(n: int, rng: Generator) -> None:
    for wire in range(n):
        qml.H(wire)
    for _ in range(rng.integers(1, 3)):
        qml.FlipSign([0] * n, range(n))
        qml.GroverOperator(range(n))


def fourier_transform(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(angles(rng, n), range(n))
    qml.AQFT(min(2, n - 2), range(n))


def toffoli_chain(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(rng.uniform(0, 3, n), range(n), "Y")
    for wire in range(n - 2):
        qml.Toffoli([wire, wire + 1, wire + 2])


def convolution(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(rng.uniform(0, 3, n), range(n))
    wires = list(range(n))
    while len(wires) > 1:
        for pair in pairwise(wires):
            for kind, angle in zip((qml.IsingXX, qml.IsingYY), angles(rng, 2), strict=True):
                kind(angle, pair)
        for kept, pooled in zip(wires[::2], wires[1::2], strict=False):
            qml.CRX(rng.normal(), [pooled, kept])
        wires = wires[::2]


def brickwork(n: int, rng: Generator) -> None:
    for layer in range(rng.integers(2, 4)):
        for wire in range(layer % 2, n - 1, 2):
            matrix = np.linalg.qr(rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))[0]
            qml.QubitUnitary(matrix, [wire, wire + 1])


def all_pairs(n: int, rng: Generator) -> None:
    qml.AngleEmbedding(rng.uniform(0, 3, n), range(n), "Y")
    for pair in combinations(range(n), 2):
        qml.CRZ(0.5 * rng.normal(), pair)
    qml.AngleEmbedding(angles(rng, n), range(n))


KINDS = {
    "fit": [
        *(ring_layers, two_design, random_layers, matrix_product_state, iqp_kernel, maxcut),
        *(ising_evolution, excitations, ghz, grover, toffoli_chain, brickwork),
    ],
    "check": [
        *(strongly_entangling, ladders, tree, trained_kernel, qaoa_embedding, w_state),
        *(heisenberg_evolution, particle_conserving, graph_state, fourier_transform, convolution),
        all_pairs,
    ],
}
MEASUREMENTS: dict[str, Callable[[int], qml.measurements.MeasurementProcess]] = {
    "local": lambda n: qml.expval(qml.Z(n // 2)),
    "Hamiltonian": lambda n: qml.expval(ising(n)),
    "global": lambda n: qml.expval(parity(n)),
    "projector": lambda n: qml.expval(qml.Projector([0] * n, range(n))),
    "probs": lambda n: qml.probs(range(n)),
}


class Case(NamedTuple):
    """A circuit with its measurement, the device's width, the shots and the way of cutting."""

    kind: Callable[[int, Generator], None]
    measurement: str
    n: int
    wires: int
    shots: int
    cutting: str
    seed: int

    def circuit(self) -> qml.measurements.MeasurementProcess:
        self.kind(self.n, np.random.default_rng(self.seed))
        return MEASUREMENTS[self.measurement](self.n)

    def __str__(self) -> str:
        name = f"{self.kind.__name__}({self.n} → {self.wires}), {self.measurement}"
        return f"{name}, {self.cutting}, {self.shots:,} shots"


def draws(kind: Callable, measurement: str, seed: int) -> Iterator[Case]:
    """Yield cases of one kind and measurement, with random sizes, budgets and ways of cutting."""
    rng = np.random.default_rng(seed)
    cuttings = cycle(np.roll(["auto_cutter", "find_cuts", "partition"], seed).tolist())
    for number, cutting in zip(range(100), cuttings, strict=False):
        n = int(rng.integers(4, 10))
        wires = int(rng.integers(max(3, n // 3 + 1), max(4, n // 2 + 2)))
        shots = int(rng.choice([2_000, 20_000, 100_000]))
        yield Case(kind, measurement, n, wires, shots, cutting, 1000 * seed + number)
