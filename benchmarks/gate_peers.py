"""QCut and qiskit-addon-cutting on a circuit of 12 wires, with the gates between its halves cut.

Each peer builds its own circuits and reconstructs each term of its decomposition, from counts drawn
at the circuits' exact chances. The value is Σ c_t E_t over those terms, whose shots are
independent. At the best shares, in proportion to |c_t|, and with m circuits for a term,

    shots × variance = m Σ|c_t| × Σ |c_t| v_t,

where v_t is the variance of E_t for one shot of each circuit. Two runs of every term measure that.
A decomposition too long to list is sampled. That leaves the sum unbiased, and the further error
that sampling would cause is not charged to the peer.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from benchmarks.in_qiskit import Distribution, as_qiskit, counts_key, observable_of

HALF = 6
MOST_TERMS = 216
SHOTS = 200
"""For each circuit: enough that products of errors do not count."""


class Term(NamedTuple):
    """A coefficient, its circuits, and c × E from each circuit's frequencies."""

    coefficient: float
    circuits: Sequence[Any]
    value: Callable[[Sequence[dict[int, float]]], float]


def addon_terms(tape: QuantumScript) -> list[Term]:
    import qiskit_addon_cutting as addon
    from qiskit.primitives import SamplerResult
    from qiskit.result import QuasiDistribution

    observable = observable_of(tape)
    problem = addon.partition_problem(as_qiskit(tape), "A" * HALF + "B" * HALF, observable.paulis)
    samples = np.inf if 6 ** len(problem.bases) <= MOST_TERMS else MOST_TERMS
    np.random.seed(0)  # noqa: NPY002 (the addon samples from NumPy's global stream)
    experiments, coefficients = addon.generate_cutting_experiments(
        problem.subcircuits, problem.subobservables, samples
    )
    sizes = {name: len(circuits) // len(coefficients) for name, circuits in experiments.items()}

    def term(t: int) -> Term:
        def value(frequencies: Sequence[dict[int, float]]) -> float:
            found = map(QuasiDistribution, frequencies)
            results = {
                name: SamplerResult([next(found) for _ in range(n)], [{}] * n)
                for name, n in sizes.items()
            }
            words = addon.reconstruct_expectation_values(
                results, coefficients[t : t + 1], problem.subobservables
            )
            return float(observable.coeffs.real @ words)

        own = [c for name, n in sizes.items() for c in experiments[name][t * n : (t + 1) * n]]
        return Term(coefficients[t][0], own, value)

    return list(map(term, range(len(coefficients))))


def qcut_terms(tape: QuantumScript) -> list[Term]:
    """With its joint cuts of parallel rotations, which are on by default."""
    import QCut

    whole = as_qiskit(tape)
    marked = whole.copy_empty_like()
    for step in whole.data:
        qubits = [whole.find_bit(qubit).index for qubit in step.qubits]
        if len({qubit // HALF for qubit in qubits}) > 1:
            marked.append(**QCut.cutGate(step.operation, *qubits))
        else:
            marked.append(step)
    options = QCut.CutOptions(max_exact_groups=MOST_TERMS, seed=0)
    fragments = QCut.get_locations_and_subcircuits(marked, options=options)
    experiment = QCut.get_experiment_circuits(fragments, observable_of(tape))

    def term(t: int) -> Term:
        alone, group = copy(experiment), experiment.experiments[t]
        alone.experiments, alone.coefficients = [group], experiment.coefficients[t : t + 1]
        alone.qpd_bits = {(0, *key[1:]): n for key, n in experiment.qpd_bits.items() if key[0] == t}

        def value(frequencies: Sequence[dict[int, float]]) -> float:
            found = iter(frequencies)
            results = [
                {
                    side: QCut.CircuitResult({counts_key(x, c): p for x, p in next(found).items()})
                    for side, c in setting.items()
                }
                for setting in group
            ]
            return float(QCut.estimate_expectation_values(QCut.RawResult([results], 1, alone)))

        return Term(alone.coefficients[0], [c for s in group for c in s.values()], value)

    return list(map(term, range(len(experiment.experiments))))


def measure(terms: Sequence[Term], rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """Samples that add up to shots × variance; the value that the runs gave, and its error."""
    gamma, repeats = sum(abs(term.coefficient) for term in terms), -(-MOST_TERMS // len(terms))
    samples, total, variance = [], 0.0, 0.0
    for coefficient, circuits, value in terms:
        probabilities = list(map(Distribution.of, circuits))
        runs = [
            value([{x: n / SHOTS for x, n in d.draw(SHOTS, rng).items()} for d in probabilities])
            for _ in range(2 * repeats)
        ]
        variances = np.diff(np.reshape(runs, (repeats, 2))).ravel() ** 2 / 2
        samples.append(len(circuits) * gamma * SHOTS * variances / abs(coefficient) / repeats)
        total, variance = total + np.mean(runs), variance + variances.mean() / len(runs)
    return np.concatenate(samples), total, variance**0.5
