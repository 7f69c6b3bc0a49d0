"""The two estimators that turn the shots of dynamic circuits into values.

``MonteCarlo`` is that of Pednault (2023), arXiv:2303.08287. ``Pooled`` averages the same shots into
a table of expectation values for each fragment, and then contracts the tables.

A *reading* is a measurement basis for all the measured wires (``TrialBasis``), and a *choice* is
one QPD term of every cut.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, combinations, product
from math import ceil, prod
from operator import mul
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like, like_each_other
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.dynamic.circuit import gate_settings
from pl_wirecut._core.protocols.dynamic.state_preparation import StatePreparation, state_labels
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
from pl_wirecut._core.protocols.tomography.circuits import sides_of, signed_subobservables
from pl_wirecut._core.protocols.tomography.joining import join
from pl_wirecut._core.protocols.tomography.tables import batch_of, table_of
from pl_wirecut._core.qpd.base import QPD
from pl_wirecut._core.reconstruction.contraction import Table
from pl_wirecut._core.reconstruction.pooling import pair_axes, pool
from pl_wirecut._core.reconstruction.record import Record
from pl_wirecut._core.reconstruction.statistics import Section, TableSection

Choice = tuple[int, ...]
"""One QPD term of each cut, by link index. For cut wires, the term is their basis j."""

SHOTS_PER_ENTRY = 20
"""The fewest shots that ``Pooled`` must expect, in each circuit, of any prepared state z.

Its table entries then get no shot, which would bias them, with probability under 3e-9.
"""


@dataclass(frozen=True)
class DynamicEstimator(ABC):
    """An estimator with one circuit for each reading and each choice of QPD terms that it needs.

    The choices are listed, not sampled, so no random draw is frozen under ``jax.jit``.

    Attributes:
        task: The task.
        cuts: The QPDs of all the links, by link index.
        algorithm: Which of the paper's Algorithms 1 and 2 prepares the states.
    """

    task: Task
    cuts: Sequence[QPD]
    algorithm: int

    @property
    @abstractmethod
    def term_sources(self) -> Sequence[int]:
        """For each cut, the index of the cut whose QPD term it copies, or else its own."""

    @property
    @abstractmethod
    def shots_each(self) -> int | None:
        """The fewest shots that one circuit needs, or ``None`` if no number is enough."""

    @abstractmethod
    def sections(self, reading: TrialBasis, terms: Choice) -> tuple[Section, ...]:
        """Return the sections of the vector of means that one circuit reports."""

    @abstractmethod
    def values(self, results: Sequence[Any]) -> Array:
        """Compute the value of each term from the results of ``circuits``.

        The shape is ``(task.size,)``, or ``(task.size, items)`` for a batch.
        """

    def preparations(self, terms: Choice) -> list[StatePreparation]:
        """Return the state preparation at each wire cut, for one choice of QPD terms."""
        wires, is_pooled = self.task.cut_wires(self.cuts), isinstance(self, Pooled)
        return [
            StatePreparation(cut, terms[cut.link.index], self.algorithm, is_pooled) for cut in wires
        ]

    @cached_property
    def readings(self) -> list[TrialBasis]:
        return readings(self.task)

    @property
    def num_circuits(self) -> int:
        return len(self.readings) * prod(len(self.cuts[i]) for i in set(self.term_sources))

    @cached_property
    def circuits(self) -> list[tuple[TrialBasis, Choice]]:
        """The reading and the QPD terms of each circuit."""
        free = sorted(set(self.term_sources))
        choices = product(*(range(len(self.cuts[i])) for i in free))
        terms = [tuple(js[free.index(source)] for source in self.term_sources) for js in choices]
        return list(product(self.readings, terms))

    @cached_property
    def shares(self) -> np.ndarray:
        """The relative shots of each circuit, shape ``(circuits,)``."""
        probabilities = {i: self.cuts[i].probabilities for i in self.term_sources}
        return np.array(
            [r.weight * prod(p[js[i]] for i, p in probabilities.items()) for r, js in self.circuits]
        )

    @cached_property
    def shots(self) -> list[Any]:
        """The shots of each circuit, or ``None`` for each if the task has none."""
        if not self.task.shots:
            return [None] * self.num_circuits
        return apportion(self.task.shots, self.shares, self.shots_each or 1).tolist()


class MonteCarlo(DynamicEstimator):
    """The mean of ±gamma × f(x), where f(x) is the observable's value on a shot's bitstring x.

    Each choice of QPD terms is weighted by exactly its probability.
    """

    shots_each = 1

    @property
    def term_sources(self) -> Sequence[int]:
        return range(len(self.cuts))

    @property
    def least_shots(self) -> int:
        return self.num_circuits

    def sections(self, reading: TrialBasis, terms: Choice) -> tuple[Section, ...]:
        weights = partial(_trial_weights, self.preparations(terms), self._gate_weights(terms))
        return (reading.signed(weights),)

    def values(self, results: Sequence[Any]) -> Array:
        rows, shares = [reading.rows for reading, _ in self.circuits], list(self.shares)
        batch = batch_of(results)
        if self.task.partition.gate_links:
            shares = [np.repeat(self.shares, list(map(len, rows)))]
            results, rows = [self._weighted(results)], [np.concatenate(rows)]
        return qml.math.reshape(pool(results, rows, shares)[term_rows(self.task)], (-1, *batch))

    def _gate_weights(self, terms: Choice) -> TrialWeights:
        """Return trial weights that hold only the measured signs of the cut gates.

        The gates' coefficients may be traced, so ``_weighted`` applies them after execution.
        """
        gates, ones = self.task.cut_gates(self.cuts), np.ones((len(self.cuts), 1))
        drawn = [np.array([terms[cut.link.index]]) for cut in gates]
        return TrialWeights(ones, ones, gate_signs(gates, drawn, len(self.cuts)))

    def _weighted(self, results: Sequence[Any]) -> Array:
        """Concatenate the results, and multiply them by the cut gates' importance weights.

        The shape is ``(rows of all the results, items)``, with one item if there is no batch.
        """
        values, sizes = qml.math.concatenate(list(results)), [len(r.rows) for r, _ in self.circuits]
        values = qml.math.reshape(values, (sum(sizes), -1))
        terms = np.repeat([terms for _, terms in self.circuits], sizes, axis=0)
        depends = np.concatenate([r.depends_by_row for r, _ in self.circuits], axis=1)
        for cut in self.task.cut_gates(self.cuts):
            (within, without), i = cut.factors(), cut.link.index
            factors = within[terms[:, i]] * constant_like(depends[i] * 1.0, within)
            factors = factors + constant_like(without[terms[:, i]] * ~depends[i], within)
            values = mul(*like_each_other(values, factors[:, None]))
        return values


class Pooled(DynamicEstimator):
    """Estimates a slice of every fragment's table from each circuit, and contracts the tables.

    An entry is a mean conditional on the prepared state z. It is taken within one circuit, so that
    the circuit's result obeys the parameter-shift rule without bias.
    """

    @cached_property
    def term_sources(self) -> Sequence[int]:
        # A table needs every combination of its own cuts' bases only. Cuts that share no fragment
        # change basis together, so a chain takes (d + 1)² circuits, however long it is.
        clashes = nx.empty_graph(len(self.cuts))
        for fragment in self.task.partition.fragments:
            clashes.add_edges_from(combinations([link.index for link in fragment.links], 2))
        term_sources: list[int] = []
        for i, cut in enumerate(self.cuts):
            taken = {term_sources[other] for other in clashes[i] if other < i}
            alike = (
                k
                for k in term_sources
                if np.array_equal(self.cuts[k].probabilities, cut.probabilities)
            )
            term_sources.append(next((k for k in alike if k not in taken), i))
        return term_sources

    @cached_property
    def shots_each(self) -> int | None:
        wires = [cut.identity for cut in self.task.cut_wires(self.cuts)]
        rarest = [min(min(c.keeps), (1 - max(c.keeps)) / (c.dimension - 1)) for c in wires]
        fragments = self.task.partition.fragments
        probability = min(prod(rarest[link.index] for link in f.incoming) for f in fragments)
        if self.task.function or not probability:
            return None
        return ceil(SHOTS_PER_ENTRY / probability - 1e-9) if wires else 1

    @property
    def least_shots(self) -> int | None:
        return self.shots_each and self.shots_each * self.num_circuits

    def sections(self, reading: TrialBasis, terms: Choice) -> tuple[Section, ...]:
        return tuple(self._section(reading, terms, f) for f in self.task.partition.fragments)

    def values(self, results: Sequence[Any]) -> Array:
        return join(self.task, [self._table(f, results) for f in self.task.partition.fragments])

    @cached_property
    def _members(self) -> dict[TrialBasis, list[tuple[int, ...]]]:
        """For each reading and fragment, the indices of the subobservables that it measures."""
        all_subobservables = self.task.terms.subobservables
        return {
            r: [
                p.group_for(basis).members
                for p, basis in zip(all_subobservables, r.bases, strict=True)
            ]
            for r in self.readings
        }

    def _section(self, reading: TrialBasis, terms: Choice, fragment: Fragment) -> TableSection:
        f, settings = fragment.index, gate_settings(fragment, self.cuts, terms)
        subobservables = signed_subobservables(
            self.task.terms.subobservables[f], self._members[reading][f], *settings
        )
        return TableSection(
            tuple(
                tuple(((f, label), letter) for label, letter in subobservable)
                for subobservable in subobservables
            ),
            given=tuple(label for link in fragment.incoming for label in state_labels(link)),
            outcome=tuple(label for link in fragment.outgoing for label in outcome_labels(link)),
        )

    @cached_property
    def _starts(self) -> dict[TrialBasis, list[int]]:
        """For each reading, the offset of each fragment's section in a circuit's result."""
        sizes = {
            r: [s.size for s in self.sections(r, (0,) * len(self.cuts))] for r in self.readings
        }
        return {reading: [0, *accumulate(found)] for reading, found in sizes.items()}

    def _table(self, fragment: Fragment, results: Sequence[Any]) -> Table:
        """Assemble a fragment's table from its section of every circuit's result."""
        f, sides = fragment.index, sides_of(fragment, self.cuts)
        subobservables, runs = (
            self.task.terms.subobservables[f],
            [self.cuts[s.link].entry_blocks(f) for s in sides],
        )
        counts = [int(run.max()) + 1 for run in runs]
        parts, rows = [], []
        for result, (reading, terms) in zip(results, self.circuits, strict=True):
            parts.append(result[slice(*self._starts[reading][f : f + 2])])
            own = (run[terms[side.link]] for run, side in zip(runs, sides, strict=True))
            place = np.ravel_multi_index([0, *own], [1, *counts])
            rows.append(subobservables.rows_of(self._members[reading][f]) * prod(counts) + place)
        lengths = [side.num_entries // count for side, count in zip(sides, counts, strict=True)]
        values = pair_axes(pool(parts, rows, self.shots), counts, lengths, batch_of(results))
        return table_of(fragment, self.cuts, subobservables, values)


def _trial_weights(
    preparations: Sequence[StatePreparation], gates: TrialWeights, record: Record
) -> TrialWeights:
    """Add the wire cuts' weights for the shots in ``record`` to those of the cut gates."""
    inside = np.ones((len(gates.inside), record.shots))
    for i, preparation in enumerate(preparations):
        inside[i] = preparation.trial_weights(record)
    return gates._replace(inside=inside)
