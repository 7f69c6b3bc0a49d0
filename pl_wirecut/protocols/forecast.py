"""The error that a plan will have, predicted from its structure alone.

To first order, the rest of the circuit is exact to a fragment's shots. So a term's variance there
grows only with the cuts that touch that fragment and lie in the term's light cone. At their best
shares, the circuits' standard errors add: shots × variance = (Σ_fragments Σ_bases √Σ_terms v)².
"""

import warnings
from collections.abc import Sequence
from math import prod

import numpy as np

from pl_wirecut.planning.partition import Fragment
from pl_wirecut.planning.prices import constants_of, price_of
from pl_wirecut.protocols.base import Cost, Protocol
from pl_wirecut.protocols.shared.budget import group_weights
from pl_wirecut.protocols.task import Task

USEFUL_ERROR = 0.05
"""A warning names the shots for an error of this share of the range."""


def forecast(task: Task, protocol: Protocol, cost: Cost) -> float:
    """About shots × variance of the weighted sum of the words, if each had a variance of 1."""
    if not task.partition.fragments:
        return 0.0
    gammas = lasting_gammas(task, cost)
    if _is_monte_carlo(task, protocol, cost):
        gamma = prod(gammas)
        return gamma * gamma * float(task.weights @ task.weights)
    spread = sum(
        group_weights(task.terms.pieces[f.index], _variances(task, protocol, gammas, f)).sum()
        for f in task.partition.fragments
    )
    return float(spread * spread)


def lasting_gammas(task: Task, cost: Cost) -> list[float]:
    """Each cut's gamma; for a trained gate, the most that training can make it."""
    gammas = list(cost.gammas)
    for link in task.partition.gate_links:
        if constants_of(gate := task.operations[link.position]) is None:
            gammas[link.index] = max(gammas[link.index], price_of([gate]))
    return gammas


def warn_if_swamped(variance: float, shots: int | None, norm: float) -> None:
    """Warn of a standard error past ``norm``, which is half the range of the result."""
    if shots and variance > shots * norm**2 > 0:
        useful = USEFUL_ERROR * 2 * norm
        warnings.warn(
            f"With {shots:,} shots this plan's standard error will be about "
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


def _variances(
    task: Task, protocol: Protocol, gammas: Sequence[float], fragment: Fragment
) -> np.ndarray:
    """For each word, the variance that one shot of a fragment adds."""
    variances = task.weights**2 * task.terms.depends_on[fragment.index]
    for link in fragment.links:
        spread = link.spread(fragment.index, gammas[link.index])
        if link in fragment.incoming and protocol.name == "adaptive":
            # One operator's eigenvectors are all the states that it takes; otherwise it picks well.
            is_one = len(task.words) == 1 and protocol == "adaptive" and not task.partition.cycle
            spread = 1 if is_one else spread / 2
        variances = variances * np.where(task.terms.cones[link.index], spread, 1)
    return variances
