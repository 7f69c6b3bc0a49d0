"""The Monte Carlo estimator: the mean over trials of gamma × sign × f(x).

A *trial* is one shot of every fragment, with one QPD term of each cut. Its measured bitstring is x,
and f(x) is the observable's value there (Pednault 2023, arXiv:2303.08287). A *reading* is a basis
in which all the measured wires of a trial are read.

A measured bit is named by a *label*: its fragment's index, paired with its qubit or the key of its
mid-circuit measurement. A *letter* is the Pauli operator or projector that is read from a bit. A
*section* is a range of the vector of means that a circuit's shots are reduced to.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_wirecut._core.measurements.product_observables import (
    CommutingGroup,
    ProductObservable,
    num_terms,
)
from pl_wirecut._core.protocols.shot_allocation import group_weights
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.gate import GateQPD
from pl_wirecut._core.qpd.wire import WireLink
from pl_wirecut._core.reconstruction.record import Record
from pl_wirecut._core.reconstruction.statistics import (
    Contributions,
    FunctionSection,
    Section,
    TableSection,
)


class TrialWeights(NamedTuple):
    """The factors by which the cuts multiply some trials.

    Each array has shape ``(cuts, trials)``, or ``(cuts, 1)`` if the trials are all alike.

    Attributes:
        inside: The factor for an observable that has the cut in its light cone.
        outside: The factor for any other observable.
        signs: For each (label, letter) that a cut gate may measure, a mask of where it does. Its
            eigenvalue then multiplies the observables that have the cut in their light cone.
    """

    inside: np.ndarray
    outside: np.ndarray
    signs: Mapping[tuple[Hashable, str], np.ndarray]


def gate_signs(
    gates: Sequence[GateQPD], terms: Sequence[np.ndarray], num_cuts: int
) -> dict[tuple[Hashable, str], np.ndarray]:
    """Find the trials in which each cut gate measures a bit whose eigenvalue multiplies the result.

    Args:
        gates: The QPDs of the cut gates.
        terms: For each gate, its QPD term in each trial, shape ``(trials,)``.
        num_cuts: The number of all the cuts, of wires and of gates.

    Returns:
        ``TrialWeights.signs``: for each (label, letter), a mask of shape ``(cuts, trials)``.
    """
    signs: dict[tuple[Hashable, str], np.ndarray] = {}
    for cut, drawn in zip(gates, terms, strict=True):
        for fragment, side in cut.sides.items():
            settings = cut.entry_blocks(fragment)[drawn]
            for setting in np.unique(settings).tolist():
                for label, letter in side.setting(setting).sign:
                    empty = np.zeros((num_cuts, len(drawn)), dtype=bool)
                    where = signs.setdefault(((fragment, label), letter), empty)
                    where[cut.link.index] |= settings == setting
    return signs


@dataclass(frozen=True)
class TrialSection:
    """A section of means in which each shot is multiplied by the weights of the cuts.

    An observable takes the QPD weights only of the cuts in its light cone. For the others it takes
    ``TrialWeights.outside``, whose mean is 1, and so their gammas stay out of its variance.

    Attributes:
        section: The unweighted section.
        weights: Computes the cuts' weights from the shots' bits.
        depends: Whether each cut can affect each observable, shape ``(cuts, observables)``.
    """

    section: Section
    weights: Callable[[Record], TrialWeights]
    depends: np.ndarray

    @property
    def size(self) -> int:
        return self.section.size

    @property
    def joint_bits(self) -> int:
        return self.section.joint_bits

    def entries(self, record: Record, factors: np.ndarray | None = None) -> Contributions:
        inside, outside, signs = self.weights(record)
        weights = np.ones((self.depends.shape[1], record.shots)) if factors is None else factors
        for within, without, depends in zip(inside, outside, self.depends, strict=True):
            weights = weights * np.where(depends[:, None], within, without)
        for (label, letter), where in signs.items():
            weights = weights * np.where(
                self.depends.T @ where, record.eigenvalues(label, letter), 1
            )
        return self.section.entries(record, weights)


@dataclass(frozen=True, eq=False)
class TrialBasis:
    """A reading: one basis for all the measured wires, with the observables that it measures.

    Attributes:
        weight: Its relative share of the shots.
        bases: The Pauli basis of each fragment's qubits.
        section: The means of its observables' terms, on the labels (fragment, qubit).
        rows: The rows of ``ObservableTerms.whole`` that the section estimates.
        depends: Whether each cut can affect each of its observables, shape ``(cuts, observables)``.
    """

    weight: float
    bases: tuple[ProductObservable, ...]
    section: Section
    rows: np.ndarray
    depends: np.ndarray

    @cached_property
    def depends_by_row(self) -> np.ndarray:
        """``depends`` with a column for each term, shape ``(cuts, rows)``."""
        subobservables = getattr(self.section, "subobservables", [()])
        return np.repeat(self.depends, list(map(num_terms, subobservables)), axis=1)

    def signed(self, weights: Callable[[Record], TrialWeights]) -> TrialSection:
        """Return the section, with each shot multiplied by the cuts' ``weights``."""
        return TrialSection(self.section, weights, self.depends)


def readings(task: Task) -> list[TrialBasis]:
    """Return a few bases that together measure all of a task's observables."""
    terms, links = task.terms, task.partition.links
    if task.function:
        ends = {w: (f.index, q) for f in task.partition.fragments for w, q in f.finals.items()}
        section = FunctionSection(task.function, tuple(ends.get(w) for w in task.measured))
        bases = _by_fragment(task, tuple((label, "Z") for label in terms.finals))
        return [TrialBasis(1.0, bases, section, np.zeros(1, int), np.ones((len(links), 1), bool))]
    whole = terms.whole
    by_subobservable = terms.cones[:, np.unique(whole.of_observable, return_index=True)[1]]
    weights = group_weights(whole, task.weights**2)
    return [
        _reading(task, g, w, by_subobservable)
        for g, w in zip(whole.commuting_groups, weights, strict=True)
    ]


def outcome_labels(link: WireLink) -> tuple[Hashable, ...]:
    """Return the labels of the bits of y, the outcome measured upstream of a cut."""
    return tuple((link.source, qubit) for qubit in link.source_qubits)


def term_rows(task: Task) -> np.ndarray:
    """Return each term's row among those that the readings estimate, shape ``(terms,)``."""
    return np.zeros(1, int) if task.function else task.terms.whole.rows


def _reading(task: Task, group: CommutingGroup, weight: float, depends: np.ndarray) -> TrialBasis:
    whole = task.terms.whole
    subobservables = tuple(_labelled(whole.distinct[i], task.terms.finals) for i in group.members)
    bases = _by_fragment(task, _labelled(group.basis, task.terms.finals))
    rows = whole.rows_of(group.members)
    return TrialBasis(
        weight, bases, TableSection(subobservables), rows, depends[:, list(group.members)]
    )


def _labelled(observable: ProductObservable, labels: Sequence[Hashable]) -> ProductObservable:
    return tuple((labels[i], letter) for i, letter in observable)


def _by_fragment(task: Task, basis: ProductObservable) -> tuple[ProductObservable, ...]:
    """Split a basis on the labels (fragment, qubit) into one on each fragment's qubits."""
    letters = dict(basis)
    return tuple(
        tuple((q, letters[f.index, q]) for q in range(len(f.wires)) if (f.index, q) in letters)
        for f in task.partition.fragments
    )
