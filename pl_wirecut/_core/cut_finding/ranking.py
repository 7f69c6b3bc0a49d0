"""Rank the priced ways to cut a circuit, and say why the first is best."""

from collections.abc import Hashable, Mapping, Sequence
from enum import Enum, auto
from math import inf
from typing import NamedTuple, Protocol, TypeVar

from pl_wirecut._core.cut_finding.strategies import Strategy
from pl_wirecut._core.planning.light_cone_groups import MarkedCircuit

HANDICAP, DOUBT = 1.5, 0.25
"""A strategy with r > 1 times the least gamma must save a factor of HANDICAP × r^DOUBT in shots.

Gamma bounds the variance, and the forecast is less reliable where that bound is larger.
"""

SLOWER, NOTICEABLE = 1.5, 0.05
"""Without shots, a strategy is as fast as the best within this factor and these seconds."""


class Objective(Enum):
    """What the ranking goes by."""

    SHOTS = auto()
    """The forecast of the shots, and never one above a baseline's."""
    TIME = auto()
    """The time without shots. Among those that are about as fast, the nominal variance decides."""
    AS_RELEASED = auto()
    """The nominal variance, as in release 0.2, so that its journals replay."""


class PricedStrategy(Protocol):
    """The cost of one way to cut a circuit, as the protocols predict it."""

    @property
    def variance(self) -> float:
        """The forecast of shots × variance of the result."""

    @property
    def nominal_variance(self) -> float:
        """The cruder shots × variance by which shots are allocated, which ignores their number."""

    @property
    def seconds(self) -> float:
        """A rough estimate of the time for one value without shots."""

    @property
    def gamma(self) -> float:
        """The largest gamma among the strategy's parts."""

    @property
    def has_cuts(self) -> bool:
        """Whether any of its parts is cut."""

    @property
    def width(self) -> int:
        """The wires of its widest fragment."""

    @property
    def shortfall(self) -> int:
        """How many more shots than the QNode has are needed to run at all, or 0."""

    @property
    def warning(self) -> str:
        """Why some of its marked gates would run uncut, or empty."""

    @property
    def circuits(self) -> list[MarkedCircuit]:
        """Each part's observables, and its gates with their cut markers."""

    @property
    def outline(self) -> Hashable:
        """A value that is equal for strategies with the same parts, fragments and cuts."""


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
    priced: Mapping[Candidate, PricedStrategy], objective: Objective, is_global: bool
) -> list[Candidate]:
    """Order candidates, the best first. Of equals, the circuit as it was written goes first.

    Args:
        priced: The cost of each.
        objective: What to go by.
        is_global: Whether an observable acts on every wire. Its nominal variance means little, so
            gamma goes before it.
    """
    gammas = {candidate: _rounded(found.gamma) for candidate, found in priced.items()}
    least = min(gammas.values())
    ceiling = ceiling_of(priced, objective)

    def rank(candidate: Candidate) -> tuple:
        found, gamma = priced[candidate], gammas[candidate]
        if objective is Objective.SHOTS:
            variance, first = found.variance, (float(_rounded(found.variance) > ceiling), 0.0)
        else:
            seconds = max(found.seconds, ceiling) if objective is Objective.TIME else 0
            variance, first = found.nominal_variance, (seconds, gamma if is_global else 0)
        handicap = HANDICAP * (gamma / least) ** DOUBT if gamma > least else 1
        ties = candidate.is_simplified, len(candidate.strategy.parts) or 1
        return found.shortfall, *first, _rounded(variance * handicap), *ties

    return sorted(priced, key=rank)


def ceiling_of(priced: Mapping[Candidate, PricedStrategy], objective: Objective) -> float:
    """Return the highest forecast, or the longest time, that the chosen candidate may have."""
    if objective is Objective.TIME:
        return SLOWER * min(found.seconds for found in priced.values()) + NOTICEABLE
    baselines = (p.variance for c, p in priced.items() if c.is_baseline and not p.shortfall)
    return _rounded(min(baselines, default=inf))


def reason_for(
    order: Sequence[Candidate], priced: Mapping[Candidate, PricedStrategy], objective: Objective
) -> str:
    """Describe the first of some ranked candidates, and compare it with the next kind."""
    best = order[0]
    # The simplified circuit is no rival to the one that was written, unless it wins.
    others = (other for other in order if best.is_simplified or not other.is_simplified)
    if (rival := next((other for other in others if str(other) != str(best)), None)) is None:
        return str(best)
    ours, theirs = priced[best], priced[rival]
    if theirs.shortfall > ours.shortfall:
        return f"{best}; {rival} would need a larger budget"
    if objective is Objective.TIME:
        is_slower = theirs.seconds > SLOWER * ours.seconds > 0
        return (
            _compared(best, rival, theirs.seconds / ours.seconds, "as long")
            if is_slower
            else str(best)
        )
    if theirs.variance < ours.variance and ours.gamma < theirs.gamma:
        return f"{best}, at a lower gamma than {rival}"
    return (
        _compared(best, rival, theirs.variance / ours.variance, "the shots")
        if ours.variance
        else str(best)
    )


def _compared(best: Candidate, rival: Candidate, ratio: float, measure: str) -> str:
    return f"{best}; {rival} would take about {float(f'{ratio:.2g}'):,g} times {measure}"


def _rounded(number: float) -> float:
    return float(f"{number:.6g}")
