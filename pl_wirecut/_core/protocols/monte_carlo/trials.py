"""Monte Carlo trials in which each fragment runs as a circuit of its own.

This is Algorithm 1 of Pednault (2023), arXiv:2303.08287, without mid-circuit feed-forward: states
are drawn in NumPy between rounds, and the fragments' shots are matched up trial by trial.

A *trial* is one shot of every fragment, with one QPD term of each cut. At a wire cut it measures an
outcome y and prepares a state z. A *reading* is a basis for all the circuit's measured wires.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.base import Cost, Job, check_circuits, cost_of, job_in_rounds
from pl_wirecut._core.protocols.monte_carlo.estimator import (
    TrialBasis,
    TrialWeights,
    gate_signs,
    outcome_labels,
    readings,
    term_rows,
)
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import FragmentTemplate, sides_of
from pl_wirecut._core.qpd.wire import WireQPD
from pl_wirecut._core.reconstruction.pooling import pool
from pl_wirecut._core.reconstruction.record import Record
from pl_wirecut._core.reconstruction.statistics import RawBits


@dataclass(frozen=True)
class Trials:
    """A ``MultiRoundEstimator`` whose trials each take one shot of every fragment.

    Each trial gives a whole bitstring, of any width. Settings are drawn at run time, never while
    tracing, so each call has its own.

    Attributes:
        task: The task.
        feed_forward: Whether a cut's state is drawn given its outcome. Without it, and always
            within a cycle of fragments, the state is drawn uniformly.
    """

    task: Task
    feed_forward: bool

    @property
    def size(self) -> int:
        return len(term_rows(self.task))

    def cost(self) -> Cost:
        task, cuts = self.task, self.task.decompositions()
        fragments, groups = task.partition.fragments, len(readings(task))
        settings = groups * sum(prod(map(len, sides_of(f, cuts))) for f in fragments)
        circuits = min(settings, task.shots or settings)
        check_circuits(task, circuits, [cut.gamma for cut in cuts])
        least = groups * len(fragments)
        note = f"Each Monte Carlo trial takes {len(fragments)} shots, one of every fragment."
        return cost_of(cuts, circuits, least, 100 * least, (note,), runs_in_rounds=True)

    def job(self) -> Job:
        return job_in_rounds(self.task, replace(self, task=self.task.on([])))

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        return self.shifts(tape, (tape, *shifted))

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        return batched_rounds([self._values(self.task.on(t.operations)) for t in shifted])

    def _values(self, task: Task) -> Rounds[np.ndarray]:
        """Estimate the value of each term, shape ``(terms,)``."""
        groups = readings(task)
        shots = int((task.shots or 0) * (1 - task.options.traits.calibration_share))
        trials = max(len(groups), shots // len(task.partition.fragments))
        counts = apportion(trials, np.array([reading.weight for reading in groups])).tolist()
        batches = [_TrialBatch(task, reading, n) for reading, n in zip(groups, counts, strict=True)]
        means = yield from batched_rounds([batch.means(self.feed_forward) for batch in batches])
        return pool(means, [reading.rows for reading in groups], counts)[term_rows(task), 0]


class _TrialBatch:
    """The ``count`` trials that share one reading. Every array has shape ``(count,)``.

    Attributes:
        terms: For each cut, the sampled QPD terms.
        states: The prepared states z, by link index.
        blind: The wire cuts whose states were drawn without knowing the outcome.
        bits: The raw bits, by (fragment index, qubit or key of a mid-circuit measurement).
        soft: Their estimates corrected for readout error.
    """

    def __init__(self, task: Task, reading: TrialBasis, count: int) -> None:
        self.task, self.reading, self.count = task, reading, count
        self.cuts, self.rng = task.decompositions(), task.options.rng
        self.terms = [self.rng.choice(len(cut), count, p=cut.probabilities) for cut in self.cuts]
        self.states: dict[int, np.ndarray] = {}
        self.blind: set[int] = set()
        self.bits: dict[Hashable, np.ndarray] = defaultdict(lambda: np.zeros(count, np.int64))
        self.soft: dict[Hashable, np.ndarray] = defaultdict(lambda: np.zeros(count))

    @property
    def record(self) -> Record:
        is_mitigated = self.task.options.traits.calibration_share > 0
        return Record(self.count, self.bits, self.soft if is_mitigated else {})

    def means(self, feed_forward: bool) -> Rounds[np.ndarray]:
        """Run the fragments, and return the weighted means of the reading's terms."""
        partition, wires = self.task.partition, self.task.cut_wires(self.cuts)
        layers = partition.generations if feed_forward else [range(len(partition.fragments))]
        for layer in layers:
            fragments = [partition.fragments[i] for i in layer]
            for link in (link for fragment in fragments for link in fragment.incoming):
                self._draw_states(wires[link.index])
            yield from batched_rounds([self._run(fragment) for fragment in fragments])
        section = self.reading.signed(self._trial_weights)
        indices, values, _ = section.entries(self.record)
        return np.bincount(indices.ravel(), values.ravel(), section.size) / self.count

    def _draw_states(self, cut: WireQPD) -> None:
        """Draw the state z of each trial, given the outcome y if that is already measured."""
        link = cut.link
        if outcome_labels(link)[0] in self.bits:
            keeps = self.rng.random(self.count) < cut.identity.keeps[self.terms[link.index]]
            flips = np.where(keeps, 0, self.rng.integers(1, link.dimension, self.count))
            self.states[link.index] = self.record.number(outcome_labels(link)) ^ flips
        else:
            self.blind.add(link.index)
            self.states[link.index] = self.rng.integers(link.dimension, size=self.count)

    def _trial_weights(self, record: Record) -> TrialWeights:
        """Weight each trial by its QPD coefficients over the probability of drawing them.

        For cut wires in basis j that is K[j, y, z] / (p(j) p(z | y)). K holds the coefficients, and
        is corrected for readout errors in y if the device mitigates them.
        """
        inside, outside = np.ones((2, len(self.cuts), self.count))
        for i, cut in enumerate(self.task.cut_wires(self.cuts)):
            j, z, d = self.terms[i], self.states[i], cut.link.dimension
            labels, keeps = outcome_labels(cut.link), cut.identity.keeps[j]
            outcomes, weights = record.numbers(labels)
            kernel = (weights * cut.identity.kernel[j, outcomes, z]).sum(axis=0)
            probabilities = np.where(record.number(labels) == z, keeps, (1 - keeps) / (d - 1))
            inside[i] = (
                kernel / cut.probabilities[j] / (1 / d if i in self.blind else probabilities)
            )
        gates = self.task.cut_gates(self.cuts)
        for gate in gates:
            i = gate.link.index
            inside[i], outside[i] = (factors[self.terms[i]] for factors in gate.factors())
        terms = [self.terms[gate.link.index] for gate in gates]
        return TrialWeights(inside, outside, gate_signs(gates, terms, len(self.cuts)))

    def _run(self, fragment: Fragment) -> Rounds[None]:
        """Run a fragment for each combination of settings drawn, and deal its shots to trials."""
        task, f, sides = self.task, fragment.index, sides_of(fragment, self.cuts)
        template = FragmentTemplate(
            task, fragment, task.gates(fragment), sides, self.reading.bases[f]
        )
        columns = [self.cuts[s.link].entry_blocks(f)[self.terms[s.link]] for s in sides]
        for i, link in enumerate(fragment.incoming):
            columns[i] = columns[i] * link.dimension + self.states[link.index]
        rows = np.array([np.zeros(self.count, int), *columns]).T
        choices, owners, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        trials = np.split(np.argsort(owners.ravel(), kind="stable"), np.cumsum(counts)[:-1])
        tapes, runs = [], []
        for choice, own in zip(choices[:, 1:].tolist(), trials, strict=True):
            settings = [side.setting(i) for side, i in zip(sides, choice, strict=True)]
            labels = template.labels(settings)
            every_bit = RawBits(len(own) * len(labels), needs_every_shot=True)
            reduction = template.reduction(every_bit, settings)
            tapes.append(QuantumScript(template.operations(settings), [reduction], shots=len(own)))
            runs.append((labels, own))
        for (labels, own), result in zip(runs, (yield tapes), strict=True):
            # Some devices return their shots sorted, which would pair like outcomes with like.
            bits = self.rng.permutation(np.reshape(result, (-1, len(labels))))
            for label, column in zip(labels, bits.T, strict=True):
                self.bits[f, label][own], self.soft[f, label][own] = column > 0.5, column
