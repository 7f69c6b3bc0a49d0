"""The two ways to turn the shots of dynamic circuits into values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, product
from math import ceil, prod
from typing import Any

import networkx as nx
import numpy as np

from pl_wirecut.links.decompositions import Decomposition
from pl_wirecut.planning.partition import Fragment, Link
from pl_wirecut.protocols.dynamic.circuit import coin_label, outcome_labels, state_labels
from pl_wirecut.protocols.shared.budget import apportion
from pl_wirecut.protocols.shared.readings import Reading, readings, term_rows
from pl_wirecut.protocols.shared.tomography import table_of
from pl_wirecut.protocols.task import Task
from pl_wirecut.reconstruction.contraction import Table, contract
from pl_wirecut.reconstruction.pooling import pair_axes, pool
from pl_wirecut.reconstruction.statistics import Record, Section, TableSection, as_number
from pl_wirecut.support.arrays import Array

Setting = tuple[int, ...]
"""The basis j of each cut."""

SHOTS_PER_CELL = 20
"""Expected in the least likely cell, which is then empty with probability under 3e-9."""


@dataclass(frozen=True)
class Estimator(ABC):
    """One circuit for each reading and setting. Nothing is drawn, so ``jit`` freezes nothing."""

    task: Task
    cuts: Sequence[Decomposition]

    @property
    @abstractmethod
    def dials(self) -> Sequence[int]:
        """For each cut, the first cut whose basis it follows."""

    @property
    @abstractmethod
    def shots_each(self) -> int | None:
        """The fewest shots for one circuit, if any number is enough."""

    @abstractmethod
    def sections(self, reading: Reading, setting: Setting) -> tuple[Section, ...]:
        """What a circuit reports."""

    @abstractmethod
    def values(self, results: Sequence[Any]) -> Array:
        """The value of each term."""

    @cached_property
    def readings(self) -> list[Reading]:
        return readings(self.task)

    @property
    def num_circuits(self) -> int:
        return len(self.readings) * prod(len(self.cuts[i]) for i in set(self.dials))

    @cached_property
    def circuits(self) -> list[tuple[Reading, Setting]]:
        free = sorted(set(self.dials))
        choices = product(*(range(len(self.cuts[i])) for i in free))
        settings = [tuple(js[free.index(dial)] for dial in self.dials) for js in choices]
        return list(product(self.readings, settings))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each circuit's claim on the shots."""
        chances = {i: self.cuts[i].probabilities for i in self.dials}
        return np.array(
            [r.weight * prod(p[js[i]] for i, p in chances.items()) for r, js in self.circuits]
        )

    @cached_property
    def shots(self) -> list[Any]:
        if not self.task.shots:
            return [None] * self.num_circuits
        return apportion(self.task.shots, self.shares, self.shots_each or 1).tolist()


class MonteCarlo(Estimator):
    """The paper's mean over trials. Each setting counts for exactly its probability."""

    shots_each = 1

    @property
    def dials(self) -> Sequence[int]:
        return range(len(self.cuts))

    @property
    def least_shots(self) -> int:
        return self.num_circuits

    def sections(self, reading: Reading, setting: Setting) -> tuple[Section, ...]:
        return (reading.signed(partial(_worths, self.task.partition.links, self.cuts, setting)),)

    def values(self, results: Sequence[Any]) -> Array:
        rows = [reading.rows for reading, _ in self.circuits]
        return pool(results, rows, self.shares)[term_rows(self.task), 0]


class Pooled(Estimator):
    """Each circuit gives a slice of every fragment's table, as means given the state z.

    The means are taken within a circuit, so its result obeys the shift rule without bias.
    """

    @cached_property
    def dials(self) -> Sequence[int]:
        # A table needs every combination of its own cuts' bases only. Cuts that share no fragment
        # turn together, so a chain takes (d + 1)² circuits, however long it is.
        clashes = nx.empty_graph(len(self.cuts))
        for fragment in self.task.partition.fragments:
            clashes.add_edges_from(combinations(fragment.axes, 2))
        dials: list[int] = []
        for i, cut in enumerate(self.cuts):
            taken = {dials[other] for other in clashes[i] if other < i}
            dials.append(next((k for k in dials if self.cuts[k] is cut and k not in taken), i))
        return dials

    @cached_property
    def shots_each(self) -> int | None:
        rarest = [min(min(c.keeps), (1 - max(c.keeps)) / (c.dimension - 1)) for c in self.cuts]
        fragments = self.task.partition.fragments
        chance = min(prod(rarest[link.index] for link in f.incoming) for f in fragments)
        if self.task.function or not chance:
            return None
        return ceil(SHOTS_PER_CELL / chance - 1e-9) if self.cuts else 1

    @property
    def least_shots(self) -> int | None:
        return self.shots_each and self.shots_each * self.num_circuits

    def sections(self, reading: Reading, setting: Setting) -> tuple[Section, ...]:
        return tuple(section for section, _ in self._slices[reading])

    def values(self, results: Sequence[Any]) -> Array:
        return contract([self._table(f, results) for f in self.task.partition.fragments])

    @cached_property
    def _slices(self) -> dict[Reading, list[tuple[TableSection, np.ndarray]]]:
        """For each reading and fragment, its section and the rows of the table that it fills."""
        fragments = self.task.partition.fragments
        return {reading: [self._slice(reading, f) for f in fragments] for reading in self.readings}

    def _slice(self, reading: Reading, fragment: Fragment) -> tuple[TableSection, np.ndarray]:
        pieces = self.task.terms.pieces[fragment.index]
        members = pieces.group_for(reading.bases[fragment.index]).members
        section = TableSection(
            tuple(tuple(((fragment.index, q), s) for q, s in pieces.pieces[i]) for i in members),
            given=tuple(label for link in fragment.incoming for label in state_labels(link)),
            outcome=tuple(label for link in fragment.outgoing for label in outcome_labels(link)),
        )
        return section, pieces.rows_of(members)

    def _table(self, fragment: Fragment, results: Sequence[Any]) -> Table:
        links = fragment.axes
        bases = [len(self.cuts[i]) for i in links]
        parts, rows = [], []
        for result, (reading, setting) in zip(results, self.circuits, strict=True):
            *before, (section, piece_rows) = self._slices[reading][: fragment.index + 1]
            start = sum(earlier.size for earlier, _ in before)
            parts.append(result[start : start + section.size])
            place = np.ravel_multi_index([0, *(setting[i] for i in links)], [1, *bases])
            rows.append(piece_rows * prod(bases) + place)
        dimensions = [self.cuts[i].dimension for i in links]
        values = pair_axes(pool(parts, rows, self.shots), bases, dimensions)
        return table_of(fragment, self.cuts, values, self.task.terms.pieces[fragment.index].rows)


def _worths(
    links: Sequence[Link], cuts: Sequence[Decomposition], setting: Setting, record: Record, n: int
) -> np.ndarray:
    worths = []
    for link, cut, j in zip(links, cuts, setting, strict=True):
        y, z = as_number(record, outcome_labels(link), n), as_number(record, state_labels(link), n)
        worths.append(cut.worth(j, y, z, coin=record.get(coin_label(link), 0 * y)))
    return np.reshape(worths, (len(links), n))
