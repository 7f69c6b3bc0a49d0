"""Product observables: tensor products of one-wire operators, which factor between fragments.

One is a tuple of (wire, letter) pairs. A letter is a Pauli operator (``X``, ``Y``, ``Z``), a
projector (``0``, ``1``), or *open* (``x``, ``y``, ``z``), which stands for both projectors of that
basis. An observable with m open letters, as for ``qml.probs``, has 2^m *terms*, one for each
outcome. Any other has one term.

A *wide* observable has too many outcomes to list. Only its first outcome counts as a term, and its
bitstrings are sampled from the fragments' own distributions.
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
    """Return an observable's number of terms: 2^m for m open letters, or 1 if it is wide."""
    count = sum(letter in OPEN for _, letter in observable)
    return 2**count if count <= MAX_OUTCOME_WIRES else 1


def is_wide(observable: ProductObservable) -> bool:
    """Return whether an observable is a distribution with too many outcomes to list."""
    return len(observable) > MAX_OUTCOME_WIRES and observable[0][1] in OPEN


def basis_of(observable: ProductObservable) -> dict[Hashable, str]:
    """Return the Pauli basis, "X", "Y" or "Z", in which each wire of an observable is measured."""
    return {wire: "Z" if letter in "01" else letter.upper() for wire, letter in observable}


@dataclass(frozen=True)
class CommutingGroup:
    """A measurement basis, and the indices of the subobservables that can be read in it."""

    basis: ProductObservable
    members: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Subobservables:
    """The factors of some observables on one set of wires, usually those of a fragment.

    Their terms are the rows of the fragment's table of expectation values.

    Attributes:
        distinct: The distinct subobservables, with those that have several outcomes last.
        of_observable: The index in ``distinct`` of each observable's factor, of shape
            ``(observables,)``.
        rows: The table's row for each term of the observables, of shape ``(terms,)``.
        links_outside: For each subobservable, the cuts outside its observables' light cones.
    """

    distinct: tuple[ProductObservable, ...]
    of_observable: np.ndarray
    rows: np.ndarray
    links_outside: tuple[frozenset[int], ...]

    @classmethod
    def of(
        cls,
        observables: tuple[ProductObservable, ...],
        qubits: Mapping[Hashable, int],
        links_outside: Sequence[frozenset[int]] | None = None,
    ) -> "Subobservables":
        """Restrict observables to some wires.

        Args:
            observables: Product observables on the circuit's wires.
            qubits: Maps each wire that is kept to its new label.
            links_outside: For each observable, the cuts outside its light cone. Equal factors that
                differ in these are kept apart.
        """
        parts = [
            tuple(sorted((qubits[w], s) for w, s in observable if w in qubits))
            for observable in observables
        ]
        keys = list(zip(parts, links_outside or [frozenset()] * len(observables), strict=True))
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
        """The first table row of each subobservable, followed by the number of rows."""
        return (0, *accumulate(map(num_terms, self.distinct)))

    @property
    def num_rows(self) -> int:
        return self.starts[-1]

    def rows_unaffected_by(self, link: int) -> np.ndarray:
        """Return whether a cut is outside each table row's light cone, in shape ``(rows,)``."""
        return np.repeat([link in links for links in self.links_outside], np.diff(self.starts))

    def rows_outside(self, links: set[int]) -> np.ndarray:
        """Return whether each table row is the identity, with these cuts outside its light cone."""
        pairs = zip(self.distinct, self.links_outside, strict=True)
        return np.repeat(
            [not subobservable and links <= blind for subobservable, blind in pairs],
            np.diff(self.starts),
        )

    def rows_of(self, members: tuple[int, ...]) -> np.ndarray:
        """Return the table rows of the subobservables with these indices, in order."""
        return np.concatenate([np.arange(self.starts[i], self.starts[i + 1]) for i in members])

    @cached_property
    def commuting_groups(self) -> tuple[CommutingGroup, ...]:
        """The subobservables in a few groups that commute qubit-wise, each with its basis.

        The groups may overlap, as each has every subobservable that can be read in its basis.
        """
        bases = [basis_of(subobservable) for subobservable in self.distinct]
        with qml.QueuingManager.stop_recording():
            paulis = [qml.pauli.PauliWord(basis).operation() for basis in bases if basis]
            classes = qml.pauli.compute_partition_indices(paulis, "qwc") if paulis else [()]
        read = [basis for basis in bases if basis]
        joined = [{w: s for i in members for w, s in read[i].items()} for members in classes]
        return tuple(self.group_for(tuple(sorted(basis.items()))) for basis in joined)

    def group_for(self, basis: ProductObservable) -> CommutingGroup:
        """Return the group of all the subobservables that can be read in a given basis."""
        letters = dict(basis).items()
        readable = (
            i
            for i, subobservable in enumerate(self.distinct)
            if basis_of(subobservable).items() <= letters
        )
        return CommutingGroup(basis, tuple(readable))


def _outcomes_within(observable: ProductObservable, qubits: Mapping[Hashable, int]) -> np.ndarray:
    """Map each outcome of an observable to the outcome of its wires among ``qubits``."""
    wires = [wire for wire, letter in observable if letter in OPEN]
    outcomes = np.arange(num_terms(observable), dtype=np.int32)
    within = np.zeros_like(outcomes)
    for wire in sorted((w for w in wires if w in qubits), key=qubits.__getitem__):
        within = 2 * within + (outcomes >> min(31, len(wires) - 1 - wires.index(wire)) & 1)
    return within
