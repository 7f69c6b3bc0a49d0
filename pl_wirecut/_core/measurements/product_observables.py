"""Words: products of one-wire operators, which split cleanly between fragments.

A letter is a Pauli operator (``X``, ``Y``, ``Z``), a projector (``0``, ``1``), or *open*
(``x``, ``y``, ``z``): both projectors of that basis, side by side. A word with m open letters
stands for 2^m *terms*, one for each outcome; any other word is one term. A *wide* word has too many
outcomes to list. Only the first is a term, and its bitstrings are drawn from its pieces.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml

from pl_wirecut._core.limits import MAX_OUTCOME_WIRES

ProductObservable = tuple[tuple[Any, str], ...]

PAULI, OPEN = "XYZ", "xyz"
EIGENVALUES = {"X": (1, -1), "Y": (1, -1), "Z": (1, -1), "0": (1, 0), "1": (0, 1)}


def num_terms(observable: ProductObservable) -> int:
    """How many numbers the word stands for."""
    count = sum(letter in OPEN for _, letter in observable)
    return 2**count if count <= MAX_OUTCOME_WIRES else 1


def is_wide(observable: ProductObservable) -> bool:
    return len(observable) > MAX_OUTCOME_WIRES and observable[0][1] in OPEN


def basis_of(observable: ProductObservable) -> dict[Hashable, str]:
    """The Pauli basis in which each wire is read."""
    return {wire: "Z" if letter in "01" else letter.upper() for wire, letter in observable}


@dataclass(frozen=True)
class CommutingGroup:
    """A basis for some wires, and every piece that can be read in it."""

    basis: ProductObservable
    members: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Subobservables:
    """The parts of some words that lie on one set of wires.

    Attributes:
        distinct: The distinct parts, open ones last. Their terms are the rows of a table.
        of_word: For each word, the number of its piece.
        rows: For each term of the words, its row.
        blind_to: For each piece, the links that are outside its words' light cones.
    """

    distinct: tuple[ProductObservable, ...]
    of_observable: np.ndarray
    rows: np.ndarray
    blind_to: tuple[frozenset[int], ...]

    @classmethod
    def of(
        cls,
        observables: tuple[ProductObservable, ...],
        qubits: Mapping[Hashable, int],
        blind_to: Sequence[frozenset[int]] | None = None,
    ) -> "Subobservables":
        """Keep the letters on the wires in ``qubits``, under the numbers that it gives them."""
        parts = [
            tuple(sorted((qubits[w], s) for w, s in observable if w in qubits))
            for observable in observables
        ]
        keys = list(zip(parts, blind_to or [frozenset()] * len(observables), strict=True))
        distinct = sorted(dict.fromkeys(keys), key=lambda key: num_terms(key[0]))
        number = {key: i for i, key in enumerate(distinct)}
        subobservables = tuple(subobservable for subobservable, _ in distinct)
        starts = [0, *accumulate(map(num_terms, subobservables))]
        of_observable = np.array([number[key] for key in keys], dtype=int)
        rows = [
            starts[i] + _outcomes_within(observable, qubits)
            for observable, i in zip(observables, of_observable.tolist(), strict=True)
        ]
        all_rows = np.concatenate([np.zeros(0, np.int32), *rows])
        return cls(subobservables, of_observable, all_rows, tuple(links for _, links in distinct))

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The first row of each piece, then the number of rows."""
        return (0, *accumulate(map(num_terms, self.distinct)))

    @property
    def num_rows(self) -> int:
        return self.starts[-1]

    def rows_blind_to(self, link: int) -> np.ndarray:
        """For each row, whether a link is outside its light cone."""
        return np.repeat([link in links for links in self.blind_to], np.diff(self.starts))

    def rows_outside(self, links: set[int]) -> np.ndarray:
        """For each row, whether it is the identity and blind to all these links."""
        pairs = zip(self.distinct, self.blind_to, strict=True)
        return np.repeat(
            [not subobservable and links <= blind for subobservable, blind in pairs],
            np.diff(self.starts),
        )

    def rows_of(self, members: tuple[int, ...]) -> np.ndarray:
        """The rows of some pieces, in order."""
        return np.concatenate([np.arange(self.starts[i], self.starts[i + 1]) for i in members])

    @cached_property
    def commuting_groups(self) -> tuple[CommutingGroup, ...]:
        """A few bases that read all the pieces between them."""
        bases = [basis_of(subobservable) for subobservable in self.distinct]
        with qml.QueuingManager.stop_recording():
            paulis = [qml.pauli.PauliWord(basis).operation() for basis in bases if basis]
            classes = qml.pauli.compute_partition_indices(paulis, "qwc") if paulis else [()]
        read = [basis for basis in bases if basis]
        joined = [{w: s for i in members for w, s in read[i].items()} for members in classes]
        return tuple(self.group_for(tuple(sorted(basis.items()))) for basis in joined)

    def group_for(self, basis: ProductObservable) -> CommutingGroup:
        """The pieces that can be read in a given basis."""
        letters = dict(basis).items()
        readable = (
            i
            for i, subobservable in enumerate(self.distinct)
            if basis_of(subobservable).items() <= letters
        )
        return CommutingGroup(basis, tuple(readable))


def _outcomes_within(observable: ProductObservable, qubits: Mapping[Hashable, int]) -> np.ndarray:
    """For each outcome of a word's open letters, the outcome of those among ``qubits``."""
    wires = [wire for wire, letter in observable if letter in OPEN]
    outcomes = np.arange(num_terms(observable), dtype=np.int32)
    within = np.zeros_like(outcomes)
    for wire in sorted((w for w in wires if w in qubits), key=qubits.__getitem__):
        within = 2 * within + (outcomes >> min(31, len(wires) - 1 - wires.index(wire)) & 1)
    return within
