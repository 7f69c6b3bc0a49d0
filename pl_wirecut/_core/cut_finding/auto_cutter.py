"""``auto_cutter=True``: choose the strategy that is predicted to need the fewest shots.

A strategy splits the observables into groups, called parts, and cuts each part's light cone. The
search for strategies runs once for each circuit structure.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.candidates import Pricing
from pl_wirecut._core.cut_finding.placement import SearchOptions, check_fit, check_markers
from pl_wirecut._core.cut_finding.strategies import Strategy, StrategyBuilder
from pl_wirecut._core.cut_finding.sweep import FragmentLimits
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.measurements.product_observables import ProductObservable
from pl_wirecut._core.planning.gate_gammas import constants_of
from pl_wirecut._core.planning.light_cone_groups import MarkedCircuit
from pl_wirecut._core.planning.partition import partition, steps_of

HANDICAP, DOUBT = 1.5, 0.25
"""A strategy with r > 1 times the least gamma must save a factor of HANDICAP × r^DOUBT in shots.

Gamma bounds the variance, and the prediction is less reliable where that bound is larger.
"""

MOST_STRUCTURES = 32


class PricedStrategy(Protocol):
    """The cost of one way to cut a circuit, as the protocols predict it."""

    @property
    def variance(self) -> float:
        """The predicted shots × variance of the result."""

    @property
    def gamma(self) -> float:
        """The largest gamma among the strategy's parts."""

    @property
    def shortfall(self) -> int:
        """How many more shots than the QNode has are needed to run at all, or 0."""


P = TypeVar("P", bound=PricedStrategy)


class ChosenStrategy(NamedTuple):
    """The best strategy, the reason for it, and the shots and angles for which it was chosen."""

    strategy: Strategy
    reason: str
    situation: object


@dataclass
class CachedSearch:
    """The results of the search for cuts, for one circuit structure.

    Attributes:
        strategies: The candidate ways to cut the circuit.
        cut_gates: The positions of the gates that any of them cuts, whose angles affect the choice.
        last_resort: A strategy with wire cuts alone, if one has been needed.
        choice: The latest choice among them.
    """

    strategies: list[Strategy]
    cut_gates: list[int]
    last_resort: Strategy | None = None
    choice: ChosenStrategy | None = None


@dataclass
class AutoCutter:
    """Finds the cuts of one QNode, and caches them by the structure of its circuit."""

    _cache: dict[Hashable, CachedSearch] = field(default_factory=dict)

    def choose(
        self,
        operations: Sequence[Operator],
        observables: tuple[ProductObservable, ...],
        options: SearchOptions,
        budget: Hashable,
        price: Callable[[Sequence[MarkedCircuit]], P],
    ) -> tuple[P, str]:
        """Choose the cheapest way to make a circuit fit the device.

        Args:
            operations: The circuit's gates and the user's own cut markers, from ``normalise``.
            observables: The product observables to estimate.
            options: The device's width and the other constraints.
            budget: Whatever ``price`` depends on besides the circuit, such as the shots.
            price: Predicts the cost of some marked circuits. It raises a ``CutError`` if the device
                or the protocol cannot run them.

        Returns:
            What ``price`` returns for the best strategy, and a phrase that says why it is best. A
            circuit that already fits is priced as it is, and the phrase is empty.

        Raises:
            CutError: If no strategy can run.
        """
        measured = tuple(
            dict.fromkeys(wire for observable in observables for wire, _ in observable)
        )
        as_marked = partition(steps_of(operations), measured)
        if as_marked.width <= options.limits.max_wires:
            return price([MarkedCircuit(tuple(range(len(observables))), operations)]), ""
        check_markers(as_marked)
        circuit = StrategyBuilder(operations, observables, options.limits.max_wires)
        cached = self._recall(circuit, options)
        situation = budget, [constants_of(circuit.operations[p]) for p in cached.cut_gates]
        choice = cached.choice
        if choice is None or choice.situation != situation:
            choice = cached.choice = ChosenStrategy(
                *_best(cached, circuit, options, price), situation
            )
        return price(circuit.marked(choice.strategy)), choice.reason

    def _recall(self, circuit: StrategyBuilder, options: SearchOptions) -> CachedSearch:
        key = circuit.structure, options
        if (cached := self._cache.get(key)) is None:
            strategies = list(dict.fromkeys(_strategies(circuit, options)))
            cached = CachedSearch(
                strategies, sorted({p for x in strategies for p in circuit.cut_gates(x)})
            )
            self._cache = dict([*self._cache.items(), (key, cached)][-MOST_STRUCTURES:])
        return cached


def _strategies(circuit: StrategyBuilder, options: SearchOptions) -> Iterator[Strategy]:
    found = circuit.strategies(options)
    yield from found
    cut_gates = [circuit.operations[p] for strategy in found for p in circuit.cut_gates(strategy)]
    if any(map(constants_of, cut_gates)):  # they may be other numbers in the next call
        yield from circuit.strategies(options._replace(pricing=Pricing.WORST))
    if cut_gates:
        yield from circuit.strategies(options._replace(pricing=None, spare=0))


def _best(
    cached: CachedSearch,
    circuit: StrategyBuilder,
    options: SearchOptions,
    price: Callable[[Sequence[MarkedCircuit]], P],
) -> tuple[Strategy, str]:
    priced: dict[Strategy, P] = {}
    refusals: list[tuple[tuple, CutError]] = []

    def consider(strategy: Strategy) -> None:
        worst = max((cutting.placement for cutting in strategy), key=lambda found: found.rank)
        try:
            check_fit(worst, circuit.max_wires)
            priced[strategy] = price(circuit.marked(strategy))
        except CutError as refusal:
            refusals.append((worst.rank, refusal))

    for strategy in cached.strategies:
        consider(strategy)
    if all(found.shortfall for found in priced.values()):
        # One circuit with wire cuts alone asks the least of the device, and may need fewer shots.
        plain = SearchOptions(FragmentLimits(circuit.max_wires), options.seed)
        cached.last_resort = cached.last_resort or circuit.strategy([circuit.everything], plain)
        consider(cached.last_resort)
    if not priced:
        raise min(refusals, key=lambda refusal: refusal[0])[1]

    gammas = {strategy: float(f"{found.gamma:.6g}") for strategy, found in priced.items()}
    least = min(gammas.values())

    def rank(strategy: Strategy) -> tuple:
        # The variance of an observable on every wire cannot be predicted. Only gamma bounds it.
        bound = gammas[strategy] if circuit.is_global else 0
        handicap = HANDICAP * (gammas[strategy] / least) ** DOUBT if gammas[strategy] > least else 1
        variance = priced[strategy].variance * handicap
        return priced[strategy].shortfall, bound, float(f"{variance:.6g}"), len(strategy)

    best, *others = sorted(priced, key=rank)
    return best, _reason(best, others, priced)


def _reason(best: Strategy, others: Sequence[Strategy], priced: dict[Strategy, P]) -> str:
    ours = _described(best)
    rival = next((strategy for strategy in others if _described(strategy) != ours), None)
    if rival is None or not priced[best].variance:
        return ours
    if priced[rival].shortfall > priced[best].shortfall:
        return f"{ours}; {_described(rival)} would need a larger budget"
    ratio = priced[rival].variance / priced[best].variance
    if ratio < 1:
        return f"{ours}, at a lower gamma than {_described(rival)}"
    return (
        f"{ours}; {_described(rival)} would take about {float(f'{ratio:.2g}'):,g} times the shots"
    )


def _described(strategy: Strategy) -> str:
    placements = [cutting.placement for cutting in strategy]
    kinds = ["gate"] * any(p.gates for p in placements)
    kinds += ["wire"] * any(p.wire_cuts for p in placements)
    circuits = f"{len(strategy):,} parts" if len(strategy) > 1 else "one circuit"
    return f"{circuits} with {' and '.join(kinds) or 'no'} cuts"
