"""QCut and qiskit-addon-cutting on ``chain(2, 6, k, parity, seed)``, for the shots benchmark.

Each peer builds its own circuits, allocates its own shots and does its own reconstruction. Only
the simulator is replaced: counts are drawn from each circuit's exact outcome distribution, which
is computed once. One shot is one run of one fragment.

Needs ``qcut==2.2.0`` and ``qiskit-addon-cutting==0.10.0``, which are imported on first use.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pennylane as qml

from benchmarks.in_qiskit import Distribution, as_qiskit, counts_key
from benchmarks.workloads import chain, parity

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.circuit import Instruction

# (budget of shots, generator) -> (estimate, shots executed)
Runner = Callable[[int, np.random.Generator], tuple[float, int]]


def qcut_runner(k: int, seed: int) -> Runner:
    """QCut with one communicating joint cut and every term of its decomposition."""
    import QCut

    circuit = _marked_chain(k, seed, QCut.cut())
    # By default a lone wire does not communicate, and a long decomposition is only sampled.
    options = QCut.CutOptions(wire_cut_communication="always", expansion="exact")
    fragments = QCut.get_locations_and_subcircuits(circuit, options=options)
    experiment = QCut.get_experiment_circuits(fragments, ["Z" * circuit.num_qubits])
    backend = _DrawingBackend()

    def run(budget: int, rng: np.random.Generator) -> tuple[float, int]:
        backend.restart(rng)
        results = QCut.run_experiments(
            experiment,
            # QCut takes a mean for each circuit, and shares the total out by itself.
            shots=_shots_per_circuit(budget, experiment.num_circuits),
            backend=backend,
            # A batch runs at one shot count, so larger ones would blur QCut's allocation.
            max_batch_size=1,
        )
        return float(QCut.estimate_expectation_values(results)[0]), backend.shots_executed

    return run


def addon_runner(k: int, seed: int) -> Runner:
    """qiskit-addon-cutting with ``k`` wire cuts and exact weights for all ``8**k`` terms.

    Be generous with the budget for wide cuts: with only a few shots for each of the ``2 * 8**k``
    circuits, the addon would do better to sample its terms.
    """
    import qiskit_addon_cutting as addon
    from qiskit.primitives import SamplerResult
    from qiskit.quantum_info import PauliList
    from qiskit.result import QuasiDistribution
    from qiskit_addon_cutting.instructions import CutWire

    circuit = _marked_chain(k, seed, CutWire())
    with_moves = addon.cut_wires(circuit)
    observable = PauliList(["Z" * circuit.num_qubits])
    problem = addon.partition_problem(
        with_moves, observables=addon.expand_observables(observable, circuit, with_moves)
    )
    experiments, coefficients = addon.generate_cutting_experiments(
        problem.subcircuits, problem.subobservables, num_samples=np.inf
    )
    distributions = {name: _distributions(circuits) for name, circuits in experiments.items()}
    num_circuits = sum(map(len, experiments.values()))

    def run(budget: int, rng: np.random.Generator) -> tuple[float, int]:
        # Every term has the same |coefficient|, so equal shots are also proportional shots.
        allocation = np.full(num_circuits // 2, _shots_per_circuit(budget, num_circuits))
        # Wide cuts get only a few shots a circuit, where the remainder is too large to waste.
        allocation[: budget % num_circuits // 2] += 1
        shots_executed = 0
        results = {}
        for name, fragment_distributions in distributions.items():
            frequencies = []
            for distribution, shots in zip(fragment_distributions, allocation, strict=True):
                counts = distribution.draw(shots, rng)
                shots_executed += sum(counts.values())
                frequencies.append(QuasiDistribution({x: n / shots for x, n in counts.items()}))
            # The addon reads this format once for each outcome, and SamplerV2's for each shot.
            results[name] = SamplerResult(frequencies, [{}] * len(frequencies))
        (value,) = addon.reconstruct_expectation_values(
            results, coefficients, problem.subobservables
        )
        return float(value), shots_executed

    return run


def _marked_chain(k: int, seed: int, cut_marker: Instruction) -> QuantumCircuit:
    quantum_function, angles = chain(2, 6, k, parity, seed)
    return as_qiskit(qml.tape.make_qscript(quantum_function)(angles), cut_marker)


def _shots_per_circuit(budget: int, num_circuits: int) -> int:
    if budget < num_circuits:
        raise ValueError(f"{num_circuits} circuits need at least as many shots, not {budget}.")
    return budget // num_circuits


def _distributions(circuits: Sequence[QuantumCircuit]) -> list[Distribution]:
    """A distribution for each circuit of standard gates; repeated circuits are simulated once."""
    known: dict[Hashable, Distribution] = {}
    distributions = []
    for circuit in circuits:
        steps = tuple((s.name, *s.params, *s.qubits, *s.clbits) for s in circuit.data)
        if steps not in known:
            known[steps] = Distribution.of(circuit)
        distributions.append(known[steps])
    return distributions


@dataclass(frozen=True)
class _FinishedJob:
    """As much of a Qiskit job, and of its result, as QCut reads."""

    counts: list[dict[str, int]]

    def result(self) -> _FinishedJob:
        return self

    def get_counts(self, index: int) -> dict[str, int]:
        return self.counts[index]


class _DrawingBackend:
    """As much of a Qiskit backend as QCut calls. It counts the shots that it is asked for."""

    def __init__(self) -> None:
        # Circuits are not hashable. Holding on to each one keeps its id from being reused.
        self._known: dict[int, tuple[QuantumCircuit, Distribution, dict[int, str]]] = {}
        self.restart(np.random.default_rng())

    def restart(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.shots_executed = 0

    def run(self, circuits: Sequence[QuantumCircuit], shots: int) -> _FinishedJob:
        self.shots_executed += shots * len(circuits)
        return _FinishedJob([self._counts(circuit, shots) for circuit in circuits])

    def _counts(self, circuit: QuantumCircuit, shots: int) -> dict[str, int]:
        if id(circuit) not in self._known:
            distribution = Distribution.of(circuit)
            keys = {x: counts_key(x, circuit) for x in distribution.outcomes.tolist()}
            self._known[id(circuit)] = circuit, distribution, keys
        _, distribution, keys = self._known[id(circuit)]
        return {keys[x]: n for x, n in distribution.draw(shots, self._rng).items()}
