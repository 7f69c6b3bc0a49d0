"""Predict the statistical error of a plan from its structure, without running anything.

To first order, a fragment's shot noise is propagated as if the other fragments were exact. So the
variance v that a fragment adds to a term grows only with the cuts that touch that fragment and lie
in the term's light cone. When shots are allocated optimally, the circuits' standard errors add:

    shots × variance = (Σ_fragments Σ_bases √Σ_terms v)².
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
"""The warning states the shots needed for a standard error of this fraction of the range."""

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


def forecast(task: Task, protocol: Protocol, cost: Cost) -> float:
    """Predict shots × variance for the weighted sum of a task's observables.

    Each observable is taken to have a single-shot variance of 1 in the uncut circuit.
    """
    if not task.partition.fragments:
        return 0.0
    gammas = lasting_gammas(task, cost)
    if _is_monte_carlo(task, protocol, cost):
        gamma = prod(gammas)
        return gamma * gamma * float(task.weights @ task.weights)
    return sum(_error(task, gammas, circuits) for circuits in _circuits(task, protocol)) ** 2


def lasting_gammas(task: Task, cost: Cost) -> list[float]:
    """Return each cut's gamma; for a trainable gate, the largest that training can make it."""
    gammas = list(cost.gammas)
    for link in task.partition.gate_links:
        if constants_of(gate := task.operations[link.position]) is None:
            gammas[link.index] = max(gammas[link.index], expected_gamma([gate]))
    return gammas


def warn_if_too_noisy(variance: float, shots: int | None, norm: float) -> None:
    """Warn if the predicted standard error is over half the range of the result.

    Args:
        variance: The predicted shots × variance.
        shots: The shot budget.
        norm: Half the range of the result.
    """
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
    """Return whether every shot is weighted by the product of all the gammas."""
    estimator = getattr(protocol, "estimator", getattr(protocol, "rule", None))
    return bool(task.function) or estimator == "monte-carlo" or cost.falls_back_to_monte_carlo


def _circuits(task: Task, protocol: Protocol) -> Iterator[CircuitSet]:
    """Yield the sets of subexperiments that the protocol would run."""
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
        # Sampled settings are common to all the fragments, so every cut gate affects each one.
        links = {link.index for link in fragment.links + partition.gate_links * bool(is_drawn)}
        yield CircuitSet(fragment.index, subobservables, every_observable, sorted(links))


def _error(task: Task, gammas: Sequence[float], circuits: CircuitSet) -> float:
    """Predict the standard error of a set of subexperiments, scaled to a single shot."""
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
    return circuits.saving * float(
        group_weights(circuits.subobservables, variances[circuits.observables]).sum()
    )
