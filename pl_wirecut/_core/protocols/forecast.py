"""The error that a plan will have, predicted from its structure alone.

To first order, the rest of the circuit is exact to a fragment's shots. So a term's variance there
grows only with the cuts that touch that fragment and lie in the term's light cone. At their best
shares, the circuits' standard errors add: shots × variance = (Σ_fragments Σ_bases √Σ_terms v)².
"""

import warnings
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

USEFUL_ERROR = 0.05
"""A warning names the shots for an error of this share of the range."""

MOST_VARIANCE = 1e200
"""A variance stops growing here, short of the range of a float."""


class CircuitSet(NamedTuple):
    """Those of one fragment that read some words, and the links whose settings share the shots.

    ``saving`` is what the protocol's way of sharing them leaves of the error.
    """

    fragment: int
    subobservables: Subobservables
    observables: np.ndarray
    links: Sequence[int]
    saving: float = 1.0


def forecast(task: Task, protocol: Protocol, cost: Cost) -> float:
    """About shots × variance of the weighted sum of the words, if each had a variance of 1."""
    if not task.partition.fragments:
        return 0.0
    gammas = lasting_gammas(task, cost)
    if _is_monte_carlo(task, protocol, cost):
        gamma = prod(gammas)
        return gamma * gamma * float(task.weights @ task.weights)
    return sum(_error(task, gammas, circuits) for circuits in _circuits(task, protocol)) ** 2


def lasting_gammas(task: Task, cost: Cost) -> list[float]:
    """Each cut's gamma; for a trained gate, the most that training can make it."""
    gammas = list(cost.gammas)
    for link in task.partition.gate_links:
        if constants_of(gate := task.operations[link.position]) is None:
            gammas[link.index] = max(gammas[link.index], expected_gamma([gate]))
    return gammas


def warn_if_swamped(variance: float, shots: int | None, norm: float) -> None:
    """Warn of a standard error past ``norm``, which is half the range of the result."""
    if shots and variance > shots * norm**2 > 0:
        useful = USEFUL_ERROR * 2 * norm
        warnings.warn(
            f"With {shots:,} shots this plan's standard error may be about "
            f"{(variance / shots) ** 0.5:.2g}, which swamps the result's range of ±{norm:.3g}. An "
            f"error of {useful:.2g} needs about {variance / useful**2:.1e} shots. Raise them, or "
            "allow more wires.",
            stacklevel=2,
        )


def _is_monte_carlo(task: Task, protocol: Protocol, cost: Cost) -> bool:
    """Whether every shot is weighted by the whole plan's gamma, as it is without tables."""
    estimator = getattr(protocol, "estimator", getattr(protocol, "rule", None))
    fills_no_table = estimator == "pooled" and any("Monte Carlo" in note for note in cost.notes)
    return bool(task.function) or estimator == "monte-carlo" or fills_no_table


def _circuits(task: Task, protocol: Protocol) -> Iterator[CircuitSet]:
    partition, every_observable = task.partition, np.arange(len(task.observables))
    fills_tables = task.shots and isinstance(protocol, Static | Adaptive)
    is_drawn = fills_tables and must_draw(task, task.decompositions())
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
        # Drawn settings are common to all the fragments, so each bears every gate's weight.
        links = {link.index for link in fragment.links + partition.gate_links * bool(is_drawn)}
        yield CircuitSet(fragment.index, subobservables, every_observable, sorted(links))


def _error(task: Task, gammas: Sequence[float], circuits: CircuitSet) -> float:
    """The standard error that one shot of them leaves."""
    fragment = task.partition.fragments[circuits.fragment]
    variances = task.weights**2 * task.terms.depends_on[circuits.fragment]
    for index in circuits.links:
        link = task.partition.links[index]
        factor = link.variance_factor(circuits.fragment, gammas[index])
        if link in fragment.outgoing and nx.has_path(task.partition.graph, *link.fragments[::-1]):
            factor *= 2 ** len(link.wires)  # round a cycle, its outcomes weight its own inputs
        variances = np.minimum(
            variances * np.where(task.terms.cones[index], factor, 1), MOST_VARIANCE
        )
    return circuits.saving * float(
        group_weights(circuits.subobservables, variances[circuits.observables]).sum()
    )
