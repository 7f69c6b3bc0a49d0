"""Forecast the statistical error of a plan from its structure, without running anything.

A term's estimate is a contraction of the fragments' tables, and each table is its true value plus
independent shot noise. So the variance is a sum over the non-empty sets S of fragments that give
their noise, while the others give their true values:

    variance = Σ_S  Π_{f in S} noise[f]  ×  Π_{f not in S} signal[f]  ×  Π_{cuts within S} coupling.

A fragment's noise follows from its shots and its cuts. Sets of one fragment fall as 1 / shots. The
larger sets, which are products of noises, take over when the cuts have many settings for the shots.
A signal is the square of a true value, so it depends on the state. A ``StateModel`` stands for it.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import networkx as nx
import numpy as np

from pl_wirecut._core.measurements.product_observables import OPEN, PAULI, Subobservables
from pl_wirecut._core.planning.partition import Fragment, Partition
from pl_wirecut._core.protocols.base import Cost, Protocol
from pl_wirecut._core.protocols.dynamic import Dynamic
from pl_wirecut._core.protocols.nominal_variance import (
    MOST_VARIANCE,
    CircuitSet,
    circuit_sets,
    draws_settings,
    group_errors_of,
    is_monte_carlo,
    lasting_gammas,
)
from pl_wirecut._core.protocols.shot_allocation import group_shares, group_weights
from pl_wirecut._core.protocols.static.sampled_settings import most_draws
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.base import Link
from pl_wirecut._core.qpd.gate import InnerGateLink
from pl_wirecut._core.qpd.wire import WireLink

PLENTY = 1e100
"""The shots that are assumed without any, at which no product of noises counts."""

MOST_LETTERS = 10
"""A wider observable has the signal of this many wires, since it must not be assumed to vanish."""


class StateModel(NamedTuple):
    """How far the squares of the fragments' true values lie under their bounds.

    Attributes:
        pauli: The factor for each wire of a Pauli word.
        outcome: The probability that a wire has the value that a projector asks for.
        collision: The probability that two shots agree on a wire.
        gate: A cut gate multiplies one side's noise by its bound, gamma², over gamma to this power.
    """

    pauli: float = 1.0
    outcome: float = 1.0
    collision: float = 1.0
    gate: float = 0.0


WORST_CASE = StateModel()
TYPICAL = StateModel(pauli=0.73, outcome=0.72, collision=0.74, gate=0.28)
"""Fitted by ``python -m benchmarks.forecast --fit``."""


class Forecast:
    """The variance with which a protocol would estimate each observable of a task.

    Args:
        task: The task.
        protocol: The protocol that runs it.
        cost: The cost of that protocol on that task.
    """

    def __init__(self, task: Task, protocol: Protocol, cost: Cost) -> None:
        self._task, self._protocol, self._cost = task, protocol, cost
        self._partition, self._shots = task.partition, task.shots or PLENTY
        self._gammas = np.array(lasting_gammas(task, cost))
        self._is_monte_carlo = is_monte_carlo(task, protocol, cost)
        has_tables = bool(self._partition.fragments) and not self._is_monte_carlo
        self._is_drawn = has_tables and draws_settings(task, protocol)
        self._sets = list(circuit_sets(task, protocol)) if has_tables else []

    def variances(self, model: StateModel = TYPICAL) -> np.ndarray:
        """Return shots × variance for each observable, summed over its outcomes if it has several.

        The shape is ``(observables,)``. The observables' coefficients are left out.
        """
        if not self._partition.fragments:
            return np.zeros(len(self._task.observables))
        with np.errstate(over="ignore", invalid="ignore"):
            found = self._of_trials(model) if self._is_monte_carlo else self._of_tables(model)
            found = np.nan_to_num(self._shots * found, nan=MOST_VARIANCE)
        return np.minimum(found, MOST_VARIANCE) * self._task.terms.depends_on.any(axis=0)

    def _of_trials(self, model: StateModel) -> np.ndarray:
        """Return the variances of Monte Carlo estimates: a trial's mean square, over the trials."""
        task, partition = self._task, self._partition
        squares, trials = self._gammas**2, self._shots
        if not isinstance(self._protocol, Dynamic):
            trials /= len(partition.fragments)
            feeds_forward = self._protocol.name == "adaptive"
            for link in partition.wire_links:
                if not feeds_forward or _is_in_cycle(partition, link):  # states are drawn blindly
                    squares[link.index] = (d := link.dimension) * (d * d + d - 1)
        if task.function:
            return np.array([squares.prod() / trials])
        hits = prod(self._noise_and_signal(f, model)[0] for f in partition.fragments)
        return hits * self._within_cones(squares, partition.links) / (trials * self._by_reading())

    def _of_tables(self, model: StateModel) -> np.ndarray:
        """Return the variances of contractions of tables, by the sum in the module's docstring."""
        fragments, gates = self._partition.fragments, self._partition.gate_links
        noises, signals = map(
            np.array, zip(*(self._noise_and_signal(f, model) for f in fragments), strict=True)
        )
        couplings = np.ones((len(self._gammas), len(self._task.observables)))
        reached = np.zeros(noises.shape, dtype=bool)
        for circuits, shots in zip(self._sets, self._shots_by_set(), strict=True):
            place = circuits.fragment, circuits.observables
            noises[place] /= shots
            reached[place] = True
            for link in fragments[circuits.fragment].links:
                if isinstance(link, WireLink) or not self._is_drawn:
                    factor, coupling = self._factors(link, circuits, model)
                    inside = self._task.terms.cones[link.index, circuits.observables]
                    noises[place] *= np.where(inside, factor, 1)
                    couplings[link.index, circuits.observables] *= np.where(inside, coupling, 1)
        noises *= reached & self._task.terms.depends_on
        if not self._is_drawn:
            return self._summed(noises, signals, couplings)
        # All the fragments run the same draws, which couple them as the settings of one cut would.
        draws = most_draws(self._task, self._task.decompositions())
        listed = self._within_cones(self._settings(), gates)
        settings, gamma = np.minimum(listed, draws), self._within_cones(self._gammas, gates)
        alone = self._summed(noises / PLENTY, signals, couplings) * PLENTY
        together = self._summed(noises * settings, signals, couplings) / settings - alone
        of_draws = signals.prod(axis=0) * (listed > draws) * (1 - 1 / gamma) ** 2 / draws
        between = gamma / self._within_cones(self._gammas, self._partition.inner_links)
        return gamma**2 * ((alone + of_draws) / between**model.gate + together.clip(min=0))

    def _factors(self, link: Link, circuits: CircuitSet, model: StateModel) -> tuple[float, float]:
        """Return the factor by which a cut multiplies one side's noise, and that side's coupling.

        The product of both over all the sides is the factor when every side gives its noise. That
        does not depend on the state.
        """
        if isinstance(link, InnerGateLink):
            return self._gammas[link.index] ** 2, 1.0
        if not isinstance(link, WireLink):
            gamma, sides = self._gammas[link.index], len(link.fragments)
            factor = gamma ** (2 - model.gate)
            return factor, (gamma**2 * self._settings()[link.index]) ** (1 / sides) / factor
        d = link.dimension
        if circuits.fragment == link.source:
            bound, together = (d + 1) * d ** _is_in_cycle(self._partition, link), d + 1
        elif link.index in circuits.links:
            bound, together = d * (d + 1), d * d * (d + 1)
        else:  # it prepares only the eigenvectors of the operator that the source has measured
            return 1.0, d * d
        return bound, together / bound

    def _summed(self, noises: np.ndarray, signals: np.ndarray, couplings: np.ndarray) -> np.ndarray:
        """Sum over the sets of noisy fragments, one fragment at a time.

        Whether an earlier neighbour is noisy is taken to be independent of the others. That is
        exact for a chain, and for any graph in the limits of few and of many shots.

        Args:
            noises: Shape ``(fragments, observables)``.
            signals: Shape ``(fragments, observables)``.
            couplings: Shape ``(cuts, observables)``.
        """
        clean, variance = np.ones(noises.shape[1]), np.zeros(noises.shape[1])
        shares: dict[int, np.ndarray] = {}
        for fragment in self._partition.fragments:
            alone, signal = noises[fragment.index], signals[fragment.index]
            by_neighbour: dict[int, np.ndarray] = {}
            for link in fragment.links:
                if (other := max(f for f in (-1, *link.fragments) if f < fragment.index)) >= 0:
                    coupling = couplings[link.index] ** (1 / (len(link.fragments) - 1))
                    by_neighbour[other] = by_neighbour.get(other, 1) * coupling
            noise = alone * prod(1 + (c - 1) * shares[g] for g, c in by_neighbour.items())
            variance = variance * (signal + noise) + clean * noise
            clean, shares[fragment.index] = clean * signal, noise / (signal + noise)
        return variance

    def _noise_and_signal(
        self, fragment: Fragment, model: StateModel
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean square of one shot and the square of the mean, for each observable."""
        own = self._task.terms.subobservables[fragment.index]
        kinds = (PAULI, "01", OPEN)
        counts = [[sum(s in kind for _, s in each) for kind in kinds] for each in own.distinct]
        lengths = np.maximum(list(map(len, self._task.observables)), MOST_LETTERS)
        paulis, projectors, opened = np.array(counts)[own.of_observable].T * MOST_LETTERS / lengths
        hits = model.outcome**projectors
        return hits, hits * model.pauli**paulis * model.collision ** (projectors + opened)

    def _shots_by_set(self) -> Iterator[np.ndarray]:
        """Yield the shots that read each observable of each set of subexperiments."""
        if isinstance(self._protocol, Dynamic):  # one shot runs every fragment
            shots = self._shots * self._by_reading()
            yield from (shots[circuits.observables] for circuits in self._sets)
            return
        errors = [group_errors_of(self._task, self._gammas, circuits) for circuits in self._sets]
        total = sum(own.sum() for own in errors) or 1.0
        for circuits, own in zip(self._sets, errors, strict=True):
            yield _read_by(circuits.subobservables, np.maximum(self._shots * own / total, 1))

    def _by_reading(self) -> np.ndarray:
        """Return the share of the shots that read each observable, if all fragments run as one."""
        whole = self._task.terms.whole
        weights = group_weights(whole, self._task.weights**2) + 1e-300
        return _read_by(whole, weights / weights.sum())

    def _settings(self) -> np.ndarray:
        """Return how many settings each cut gate in effect divides its shots among: ``(cuts,)``."""
        settings = np.ones(len(self._gammas))
        if self._task.shots:
            cuts = self._task.decompositions(getattr(self._protocol, "decomposition", "pednault"))
            for cut in self._task.cut_gates(cuts):
                counts = sorted(len(side) - 1 for side in cut.sides.values())
                settings[cut.link.index] = prod(counts[:-1] or [len(cut)])
        return settings

    def _within_cones(self, factors: np.ndarray, links: Sequence[Link]) -> np.ndarray:
        """Multiply the factors ``(cuts,)`` of those links that are in each observable's cone."""
        indices = [link.index for link in links]
        return np.where(self._task.terms.cones[indices], factors[indices, None], 1).prod(axis=0)


def _read_by(subobservables: Subobservables, by_group: np.ndarray) -> np.ndarray:
    """Sum a number for each commuting group over the groups that read each observable."""
    return by_group @ (group_shares(subobservables, subobservables.commuting_groups) > 0)


def _is_in_cycle(partition: Partition, link: WireLink) -> bool:
    return nx.has_path(partition.graph, link.target, link.source)
