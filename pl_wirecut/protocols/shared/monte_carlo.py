"""The paper's Algorithm 1 with its fragments as separate jobs, joined trial by trial."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut.execution.rounds import Rounds, together
from pl_wirecut.links.decompositions import Decomposition
from pl_wirecut.planning.partition import Fragment, Link
from pl_wirecut.protocols.base import Cost, Job, check_circuits, hosted_job
from pl_wirecut.protocols.dynamic.circuit import outcome_labels
from pl_wirecut.protocols.shared.budget import apportion
from pl_wirecut.protocols.shared.readings import Reading, readings, term_rows
from pl_wirecut.protocols.shared.tomography import Gates, count_settings, design_state, tally
from pl_wirecut.protocols.task import Task
from pl_wirecut.reconstruction.pooling import pool
from pl_wirecut.reconstruction.statistics import Means, RawBits, as_number


@dataclass(frozen=True)
class Trials:
    """Trials that take one shot of each fragment. They give whole bitstrings, however wide.

    Without ``feed_forward``, and within cycles, a cut's state is drawn blind to its outcome.
    Settings are drawn while running, never while tracing, so each call has its own.
    """

    task: Task
    feed_forward: bool

    @property
    def size(self) -> int:
        return len(term_rows(self.task))

    def cost(self) -> Cost:
        task, cuts = self.task, self.task.decompositions()
        fragments, groups = task.partition.fragments, len(readings(task))
        settings = groups * sum(prod(count_settings(fragment, cuts)) for fragment in fragments)
        gammas, circuits = tuple(cut.gamma for cut in cuts), min(settings, task.shots or settings)
        check_circuits(task, circuits, gammas)
        least = groups * len(fragments)
        note = f"Each Monte Carlo trial takes {len(fragments)} shots, one of every fragment."
        return Cost(gammas, circuits, least, 100 * least, (note,), is_hosted=True)

    def job(self) -> Job:
        return hosted_job(self.task, replace(self, task=self.task.on([])))

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        return together([self._values(self.task.on(t.operations)) for t in (tape, *shifted)])

    def _values(self, task: Task) -> Rounds[np.ndarray]:
        groups = readings(task)
        trials = (task.shots or 0) // len(task.partition.fragments)
        counts = apportion(trials, np.array([reading.weight for reading in groups])).tolist()
        batches = [_Batch(task, reading, n) for reading, n in zip(groups, counts, strict=True)]
        means = yield from together([batch.means(self.feed_forward) for batch in batches])
        return pool(means, [reading.rows for reading in groups], counts)[term_rows(task), 0]


class _Batch:
    """Some trials in one reading. Every array has an entry for each trial."""

    def __init__(self, task: Task, reading: Reading, count: int) -> None:
        self.task, self.reading, self.count = task, reading, count
        self.cuts: Sequence[Decomposition] = task.decompositions()
        self.rng = task.options.rng
        self.bases = [self.rng.choice(len(cut), count, p=cut.probabilities) for cut in self.cuts]
        self.states: dict[int, np.ndarray] = {}
        self.blind: set[int] = set()
        self.record: dict[Hashable, np.ndarray] = {}

    def means(self, feed_forward: bool) -> Rounds[np.ndarray]:
        partition = self.task.partition
        layers = partition.generations if feed_forward else [range(len(partition.fragments))]
        for layer in layers:
            fragments = [partition.fragments[i] for i in layer]
            for link in (link for fragment in fragments for link in fragment.incoming):
                self._draw_states(link)
            yield from together([self._run(fragment) for fragment in fragments])
        worths = np.reshape([self._worths(link) for link in partition.links], (-1, self.count))
        statistic = Means(tuple(self.record), (self.reading.signed(lambda *_: worths),))
        bits = np.stack(list(self.record.values()), axis=1)
        return statistic(bits, np.ones(self.count))  # equal bits need not be of equal worth

    def _outcomes(self, link: Link) -> np.ndarray:
        return as_number(self.record, outcome_labels(link), self.count)

    def _draw_states(self, link: Link) -> None:
        if outcome_labels(link)[0] in self.record:
            keeps = (
                self.rng.random(self.count) < self.cuts[link.index].keeps[self.bases[link.index]]
            )
            flips = np.where(keeps, 0, self.rng.integers(1, link.dimension, self.count))
            self.states[link.index] = self._outcomes(link) ^ flips
        else:
            self.blind.add(link.index)
            self.states[link.index] = self.rng.integers(link.dimension, size=self.count)

    def _worths(self, link: Link) -> np.ndarray:
        cut, j = self.cuts[link.index], self.bases[link.index]
        weights = cut.kernel[j, self._outcomes(link), self.states[link.index]]
        if link.index in self.blind:
            return weights * link.dimension / cut.probabilities[j]
        return cut.gamma * np.sign(weights)

    def _run(self, fragment: Fragment) -> Rounds[None]:
        """Run one circuit for each distinct setting, and deal its shots to the trials."""
        task, basis = self.task, self.reading.bases[fragment.index]
        qubits = (*fragment.outputs, *(qubit for qubit, _ in basis))
        choices = [self.bases[link.index] for link in fragment.incoming + fragment.outgoing]
        choices += [self.states[link.index] for link in fragment.incoming]
        settings = np.reshape(choices, (-1, self.count)).T
        _, firsts, owners, counts = np.unique(settings, True, True, True, axis=0)
        gates, tapes = task.gates(fragment), []
        for trial, shots in zip(firsts, counts.tolist(), strict=True):
            every_bit = RawBits(shots * len(qubits), needs_every_shot=True)
            final, measurements = tally(task, fragment, every_bit, qubits)
            before, after = self._cut_gates(fragment, trial)
            operations = [*before, *gates, *after, *task.rotations(basis), *final]
            tapes.append(QuantumScript(operations, measurements, shots=shots))
        results = yield tapes
        # Some devices return their shots sorted, which would pair like outcomes with like.
        shuffled = [self.rng.permutation(np.reshape(r, (-1, len(qubits)))) for r in results]
        bits = np.empty((self.count, len(qubits)), dtype=np.int64)
        bits[np.argsort(owners, kind="stable")] = np.concatenate(shuffled)
        self.record |= {
            (fragment.index, q): column for q, column in zip(qubits, bits.T, strict=True)
        }

    def _cut_gates(self, fragment: Fragment, trial: int) -> tuple[Gates, Gates]:
        before, after = list[Operator](), list[Operator]()
        for link in fragment.incoming:
            j, z = int(self.bases[link.index][trial]), int(self.states[link.index][trial])
            before += design_state(self.task, self.cuts[link.index], link.target_qubits, j, z)
        for link in fragment.outgoing:
            cut, j = self.cuts[link.index], int(self.bases[link.index][trial])
            after += self.task.basis_change(cut, j, link.source_qubits, inverse=True)
        return before, after
