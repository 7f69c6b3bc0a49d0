"""How the words to estimate fall on the fragments."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import networkx as nx
import numpy as np

from pl_wirecut.measurements.words import Pieces, Word
from pl_wirecut.planning.partition import Partition
from pl_wirecut.support.arrays import kron

ON_IDLE_WIRE = {"X": [0], "Y": [0], "Z": [1], "0": [1], "1": [0], "z": [1, 0]}
UNDECIDED = [0.5, 0.5]


@dataclass(frozen=True, eq=False)
class Terms:
    """Words, split along a partition. Each part is worked out when it is first needed."""

    partition: Partition
    words: tuple[Word, ...]

    @cached_property
    def pieces(self) -> tuple[Pieces, ...]:
        """The pieces on each fragment, on its qubits."""
        return tuple(Pieces.of(self.words, f.finals) for f in self.partition.fragments)

    @cached_property
    def finals(self) -> tuple[tuple[int, int], ...]:
        """The fragment and qubit at which each measured wire ends."""
        return tuple((f.index, q) for f in self.partition.fragments for q in f.finals.values())

    @cached_property
    def whole(self) -> Pieces:
        """The words across all the fragments, on wires numbered as in ``finals``."""
        wires = [wire for fragment in self.partition.fragments for wire in fragment.finals]
        return Pieces.of(self.words, {wire: i for i, wire in enumerate(wires)})

    @cached_property
    def idle_factors(self) -> np.ndarray:
        """For each term, the value of its letters on wires that stay in state 0."""
        idle = Pieces.of(self.words, {wire: i for i, wire in enumerate(self.partition.idle)})
        values = [
            kron([ON_IDLE_WIRE.get(letter, UNDECIDED) for _, letter in piece])
            for piece in idle.pieces
        ]
        return np.concatenate([[], *values])[idle.rows]

    @cached_property
    def depends_on(self) -> np.ndarray:
        """Entry [fragment, word] says whether the fragment can affect the word."""
        touched = np.array(
            [np.array([bool(piece) for piece in p.pieces])[p.of_word] for p in self.pieces]
        )
        graph = self.partition.graph
        return np.array([touched[[f, *nx.descendants(graph, f)]].any(axis=0) for f in graph])


@lru_cache(maxsize=32)
def terms_of(partition: Partition, words: tuple[Word, ...]) -> Terms:
    """The one ``Terms`` for a structure, so that every training step shares its work."""
    return Terms(partition, words)
