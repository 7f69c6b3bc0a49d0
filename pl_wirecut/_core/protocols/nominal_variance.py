"""The nominal variance of a task: the rule of thumb by which its shots are allocated.

To first order, a fragment's shot noise is propagated as if the other fragments were exact. So the
variance v that a fragment adds to a term grows only with the cuts that touch that fragment and lie
in the term's light cone. When shots are allocated optimally, the circuits' standard errors add:

    shots × variance = (Σ_fragments Σ_bases √Σ_terms v)².

``forecast`` predicts the error that this allocation leaves.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import networkx as nx
import numpy as np

from pl_wirecut._core.measurements.product_observables import Subobservables
from pl_wirecut._core.planning.gate_gammas import constants_of, expected_gamma
from pl_wirecut._core.protocols.adaptive import Adaptive
from pl_wirecut._core.protocols.adaptive.forward import BY_WEIGHT
from pl_wirecut._core.protocols.adaptive.schedule import schedule
from pl_wirecut._core.protocols.base import Cost, Protocol
from pl_wirecut._core.protocols.shot_allocation import group_weights
from pl_wirecut._core.protocols.static import Static
from pl_wirecut._core.protocols.static.sampled_settings import must_draw
from pl_wirecut._core.protocols.task import Task

MOST_VARIANCE = 1e200
"""Predicted variances are capped here, so that they cannot overflow."""


class CircuitSet(NamedTuple):
    """The subexperiments of one fragment that estimate some of the observables.

    Attributes:
        fragment: The fragment's index.
        subobservables: The observables' factors on the fragment.
        observables: The observables' indices.
        links: The indices of the links among whose settings the shots are divided.
        saving: Multiplies the standard error, for what the protocol's shot allocation saves.
    """

    fragment: int
    subobservables: Subobservables
    observables: np.ndarray
    links: Sequence[int]
    saving: float = 1.0


def nominal_variance(task: Task, protocol: Protocol, cost: Cost) -> float:
    """Return the nominal shots × variance for the weighted sum of a task's observables.

    Each observable is taken to have a single-shot variance of 1 in the uncut circuit.
    """
    if not task.partition.fragments:
        return 0.0
    gammas = lasting_gammas(task, cost)
    if is_monte_carlo(task, protocol, cost):
        gamma = prod(gammas)
        return gamma * gamma * float(task.weights @ task.weights)
    sets = circuit_sets(task, protocol)
    return sum(float(group_errors_of(task, gammas, circuits).sum()) for circuits in sets) ** 2


def lasting_gammas(task: Task, cost: Cost) -> list[float]:
    """Return each cut's gamma; for a trainable gate, the largest that training can make it."""
    gammas = list(cost.gammas)
    for link in task.partition.gate_links:
        if constants_of(gate := task.operations[link.position]) is None:
            gammas[link.index] = max(gammas[link.index], expected_gamma([gate]))
    return gammas


def is_monte_carlo(task: Task, protocol: Protocol, cost: Cost) -> bool:
    """Return whether every shot is weighted by the product of all the gammas."""
    estimator = getattr(protocol, "estimator", getattr(protocol, "rule", None))
    return bool(task.function) or estimator == "monte-carlo" or cost.falls_back_to_monte_carlo


def draws_settings(task: Task, protocol: Protocol) -> bool:
    """Return whether the protocol would sample the settings of the cut gates."""
    fills_tables = bool(task.shots) and isinstance(protocol, Static | Adaptive)
    return fills_tables and bool(must_draw(task, task.decompositions()))


def circuit_sets(task: Task, protocol: Protocol) -> Iterator[CircuitSet]:
    """Yield the sets of subexperiments that the protocol would run."""
    partition, every_observable = task.partition, np.arange(len(task.observables))
    is_drawn = draws_settings(task, protocol)
    if isinstance(protocol, Adaptive) and not is_drawn:
        for groups in schedule(task.terms, protocol.tunes).groups.values():
            for group in groups:
                inputs = sum(link.index in group.whole for link in group.fragment.incoming)
                yield CircuitSet(
                    group.fragment.index,
                    group.subobservables,
                    group.observables,
                    group.whole,
                    BY_WEIGHT**inputs,
                )
        return
    for fragment, subobservables in zip(
        partition.fragments, task.terms.subobservables, strict=True
    ):
        # Sampled settings are common to all the fragments, so every cut gate affects each one.
        links = {link.index for link in fragment.links + partition.gate_links * is_drawn}
        yield CircuitSet(fragment.index, subobservables, every_observable, sorted(links))


def group_errors_of(
    task: Task, gammas: Sequence[float] | np.ndarray, circuits: CircuitSet
) -> np.ndarray:
    """Return the nominal single-shot error of each commuting group of a set: ``(groups,)``."""
    fragment = task.partition.fragments[circuits.fragment]
    variances = task.weights**2 * task.terms.depends_on[circuits.fragment]
    for index in circuits.links:
        link = task.partition.links[index]
        factor = link.variance_factor(circuits.fragment, gammas[index])
        if link in fragment.outgoing and nx.has_path(task.partition.graph, *link.fragments[::-1]):
            factor *= 2 ** len(link.wires)  # in a cycle, its outcomes weight its own inputs
        variances = np.minimum(
            variances * np.where(task.terms.cones[index], factor, 1), MOST_VARIANCE
        )
    return circuits.saving * group_weights(circuits.subobservables, variances[circuits.observables])
