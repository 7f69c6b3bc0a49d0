"""Rank the priced ways to cut a circuit, and say why the first is best."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple, Protocol, TypeVar

from pl_wirecut._core.cut_finding.strategies import Strategy

HANDICAP, DOUBT = 1.5, 0.25
"""A strategy with r > 1 times the least gamma must save a factor of HANDICAP × r^DOUBT in shots.

Gamma bounds the variance, and the forecast is less reliable where that bound is larger.
"""


class PricedStrategy(Protocol):
    """The cost of one way to cut a circuit, as the protocols predict it."""

    @property
    def variance(self) -> float:
        """The forecast of shots × variance of the result."""

    @property
    def nominal_variance(self) -> float:
        """The cruder shots × variance by which shots are allocated, which ignores their number."""

    @property
    def gamma(self) -> float:
        """The largest gamma among the strategy's parts."""

    @property
    def shortfall(self) -> int:
        """How many more shots than the QNode has are needed to run at all, or 0."""


P = TypeVar("P", bound=PricedStrategy)


class Candidate(NamedTuple):
    """A strategy that ``auto_cutter`` may choose.

    Attributes:
        strategy: The strategy.
        is_simplified: Whether it cuts the simplified circuit, and not the one that was written.
        is_baseline: Whether ``partition=`` or ``find_cuts`` would give it too.
    """

    strategy: Strategy
    is_simplified: bool = False
    is_baseline: bool = False

    def __str__(self) -> str:
        return f"{self.strategy}{', once simplified' * self.is_simplified}"


def ranked(
    priced: Mapping[Candidate, PricedStrategy], by_forecast: bool, is_global: bool
) -> list[Candidate]:
    """Order candidates, the best first. Of equals, the circuit as it was written goes first.

    Args:
        priced: The cost of each.
        by_forecast: Whether to go by the forecast, and never take one above a baseline's. Otherwise
            the nominal variance decides.
        is_global: Whether an observable acts on every wire. Its nominal variance means little, so
            gamma goes before it.
    """
    gammas = {candidate: _rounded(found.gamma) for candidate, found in priced.items()}
    least = min(gammas.values())
    baselines = (p.variance for c, p in priced.items() if c.is_baseline and not p.shortfall)
    ceiling = _rounded(min(baselines, default=inf)) if by_forecast else inf

    def rank(candidate: Candidate) -> tuple:
        found, gamma = priced[candidate], gammas[candidate]
        if by_forecast:
            variance, first = found.variance, float(_rounded(found.variance) > ceiling)
        else:
            variance, first = found.nominal_variance, gamma * is_global
        handicap = HANDICAP * (gamma / least) ** DOUBT if gamma > least else 1
        ties = candidate.is_simplified, len(candidate.strategy.parts) or 1
        return found.shortfall, first, _rounded(variance * handicap), *ties

    return sorted(priced, key=rank)


def reason_for(order: Sequence[Candidate], priced: Mapping[Candidate, PricedStrategy]) -> str:
    """Describe the first of some ranked candidates, and compare it with the next kind."""
    best = order[0]
    # The simplified circuit is no rival to the one that was written, unless it wins.
    others = (other for other in order if best.is_simplified or not other.is_simplified)
    rival = next((other for other in others if str(other) != str(best)), None)
    if rival is None or not priced[best].variance:
        return str(best)
    if priced[rival].shortfall > priced[best].shortfall:
        return f"{best}; {rival} would need a larger budget"
    ratio = priced[rival].variance / priced[best].variance
    if ratio < 1 and priced[best].gamma < priced[rival].gamma:
        return f"{best}, at a lower gamma than {rival}"
    return f"{best}; {rival} would take about {float(f'{ratio:.2g}'):,g} times the shots"


def _rounded(number: float) -> float:
    return float(f"{number:.6g}")
