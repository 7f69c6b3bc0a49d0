"""``auto_cutter=True``: search once for each structure, and take the layout with fewest shots."""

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
"""A layout with r times the least gamma must save a factor of HANDICAP × r^DOUBT in shots.

Gamma is a bound, and a prediction is the less sure the larger that is.
"""

MOST_STRUCTURES = 32


class PricedStrategy(Protocol):
    """A layout as the protocols see it."""

    @property
    def variance(self) -> float:
        """The predicted shots × variance of the result."""

    @property
    def gamma(self) -> float:
        """The largest gamma of a part."""

    @property
    def shortfall(self) -> int:
        """How many shots the budget is short of the least that would work."""


P = TypeVar("P", bound=PricedStrategy)


class ChosenStrategy(NamedTuple):
    """The best layout, why it is, and the ``situation`` in which it was chosen."""

    layout: Strategy
    reason: str
    situation: object


@dataclass
class CachedSearch:
    """What was found for one structure. ``cut_gates`` are those whose angles matter."""

    layouts: list[Strategy]
    cut_gates: list[int]
    last_resort: Strategy | None = None
    choice: ChosenStrategy | None = None


@dataclass
class AutoCutter:
    """The finder of one cut QNode."""

    _memories: dict[Hashable, CachedSearch] = field(default_factory=dict)

    def choose(
        self,
        operations: Sequence[Operator],
        words: tuple[ProductObservable, ...],
        rules: SearchOptions,
        budget: Hashable,
        price: Callable[[Sequence[MarkedCircuit]], P],
    ) -> tuple[P, str]:
        """The best layout of a flat circuit that can run, priced, and the reason for it.

        Args:
            budget: Whatever ``price`` depends on, besides the circuit.
            price: Raises a ``CutError`` for a layout that the device or the protocol cannot run.
        """
        measured = tuple(dict.fromkeys(wire for word in words for wire, _ in word))
        as_marked = partition(steps_of(operations), measured)
        if as_marked.width <= rules.limits.max_wires:
            return price([MarkedCircuit(tuple(range(len(words))), operations)]), ""
        check_markers(as_marked)
        circuit = StrategyBuilder(operations, words, rules.limits.max_wires)
        memory = self._recall(circuit, rules)
        situation = budget, [constants_of(circuit.operations[p]) for p in memory.cut_gates]
        choice = memory.choice
        if choice is None or choice.situation != situation:
            choice = memory.choice = ChosenStrategy(
                *_best(memory, circuit, rules, price), situation
            )
        return price(circuit.marked(choice.layout)), choice.reason

    def _recall(self, circuit: StrategyBuilder, rules: SearchOptions) -> CachedSearch:
        key = circuit.structure, rules
        if (memory := self._memories.get(key)) is None:
            layouts = list(dict.fromkeys(_layouts(circuit, rules)))
            memory = CachedSearch(
                layouts, sorted({p for x in layouts for p in circuit.cut_gates(x)})
            )
            self._memories = dict([*self._memories.items(), (key, memory)][-MOST_STRUCTURES:])
        return memory


def _layouts(circuit: StrategyBuilder, rules: SearchOptions) -> Iterator[Strategy]:
    found = circuit.layouts(rules)
    yield from found
    cut_gates = [circuit.operations[p] for layout in found for p in circuit.cut_gates(layout)]
    if any(map(constants_of, cut_gates)):  # they may be other numbers in the next call
        yield from circuit.layouts(rules._replace(pricing=Pricing.WORST))
    if cut_gates:
        yield from circuit.layouts(rules._replace(pricing=None, spare=0))


def _best(
    memory: CachedSearch,
    circuit: StrategyBuilder,
    rules: SearchOptions,
    price: Callable[[Sequence[MarkedCircuit]], P],
) -> tuple[Strategy, str]:
    priced: dict[Strategy, P] = {}
    refusals: list[tuple[tuple, CutError]] = []

    def consider(layout: Strategy) -> None:
        worst = max((cutting.placement for cutting in layout), key=lambda found: found.rank)
        try:
            check_fit(worst, circuit.max_wires)
            priced[layout] = price(circuit.marked(layout))
        except CutError as refusal:
            refusals.append((worst.rank, refusal))

    for layout in memory.layouts:
        consider(layout)
    if all(found.shortfall for found in priced.values()):
        # One circuit with wire cuts alone asks the least of the device, and may need fewer shots.
        plain = SearchOptions(FragmentLimits(circuit.max_wires), rules.seed)
        memory.last_resort = memory.last_resort or circuit.layout([circuit.everything], plain)
        consider(memory.last_resort)
    if not priced:
        raise min(refusals, key=lambda refusal: refusal[0])[1]

    gammas = {layout: float(f"{found.gamma:.6g}") for layout, found in priced.items()}
    least = min(gammas.values())

    def rank(layout: Strategy) -> tuple:
        # Cuts may damp a word on every wire to nothing, or not at all. Only gamma bounds its cost.
        bound = gammas[layout] if circuit.is_global else 0
        handicap = HANDICAP * (gammas[layout] / least) ** DOUBT if gammas[layout] > least else 1
        variance = priced[layout].variance * handicap
        return priced[layout].shortfall, bound, float(f"{variance:.6g}"), len(layout)

    best, *others = sorted(priced, key=rank)
    return best, _reason(best, others, priced)


def _reason(best: Strategy, others: Sequence[Strategy], priced: dict[Strategy, P]) -> str:
    ours = _described(best)
    rival = next((layout for layout in others if _described(layout) != ours), None)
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


def _described(layout: Strategy) -> str:
    placements = [cutting.placement for cutting in layout]
    kinds = ["gate"] * any(p.gates for p in placements) + ["wire"] * any(
        p.spots for p in placements
    )
    means = " and ".join(kinds) or "no"
    return f"{f'{len(layout):,} parts' if len(layout) > 1 else 'one circuit'} with {means} cuts"
