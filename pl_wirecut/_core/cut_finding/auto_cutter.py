"""``auto_cutter=True``: choose the strategy with the fewest shots, or without shots the fastest.

A strategy splits the observables into groups, called parts, and cuts each part's light cone. The
search for strategies runs once for each circuit structure. On a wide simulator, it may aim at fewer
wires than the device has.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.candidates import Pricing
from pl_wirecut._core.cut_finding.placement import SearchOptions, check_fit, check_markers
from pl_wirecut._core.cut_finding.ranking import (
    NOTICEABLE,
    SLOWER,
    Candidate,
    Objective,
    P,
    PricedStrategy,
    ceiling_of,
    ranked,
    reason_for,
)
from pl_wirecut._core.cut_finding.strategies import Strategy, StrategyBuilder
from pl_wirecut._core.cut_finding.sweep import FragmentLimits
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.measurements.product_observables import ProductObservable
from pl_wirecut._core.planning.gate_gammas import constants_of
from pl_wirecut._core.planning.light_cone_groups import MarkedCircuit
from pl_wirecut._core.planning.partition import partition, steps_of
from pl_wirecut._core.planning.reuse import fits_with_reuse

MOST_STRUCTURES = 32

NARROW = 10
"""Up to this many wires, a simulator's time hardly depends on the size of the state."""

QUICK, SLOW = 0.3, 3.0
"""Seconds for one value. Under the first no faster plan is sought, and past the second any is."""

NEAR_TIE = 1.2
"""On a simulator, narrower fragments are worth this factor in shots."""


class Problem(NamedTuple):
    """A circuit to fit to a device.

    Attributes:
        operations: The circuit's gates and the user's own cut markers, from ``normalise``.
        simplify: Given a number of wires, returns an equivalent circuit with fewer entangling gates
            and with the wider templates opened, or ``None``.
        observables: The product observables to estimate.
        weights: The magnitude of each one's coefficient, shape ``(observables,)``.
        shots: The budget, or ``None`` for exact results.
        objective: What to minimise.
        is_simulated: Whether a fragment's time doubles with each of its wires.
    """

    operations: Sequence[Operator]
    simplify: Callable[[int], Sequence[Operator] | None]
    observables: tuple[ProductObservable, ...]
    weights: np.ndarray
    shots: int | None
    objective: Objective
    is_simulated: bool


class Choice(NamedTuple):
    """The best candidate.

    Attributes:
        candidate: The candidate.
        reason: A phrase that says why it is best.
        ceiling: The highest forecast, or the longest time, that would have been accepted.
        situation: The shots, weights and angles for which it was chosen.
        widest_cone: The most wires in the light cone of one observable.
    """

    candidate: Candidate
    reason: str
    ceiling: float
    situation: object
    widest_cone: int


@dataclass
class CachedSearch:
    """The results of the search for cuts, for one circuit structure.

    Attributes:
        candidates: The ways to cut the circuit, as written and simplified.
        cut_gates: For each of those two circuits, the positions of the gates that any candidate
            cuts. Their angles affect the choice.
        last_resort: A strategy with wire cuts alone, if one has been needed.
        choice: The latest choice among them.
    """

    candidates: list[Candidate]
    cut_gates: list[list[int]]
    last_resort: Strategy | None = None
    choice: Choice | None = None


@dataclass
class AutoCutter:
    """Finds the cuts of one QNode, and caches them by the structure of its circuit."""

    _cache: dict[Hashable, CachedSearch] = field(default_factory=dict)
    _widths: dict[Hashable, int] = field(default_factory=dict)

    def choose(
        self,
        problem: Problem,
        options: SearchOptions,
        price: Callable[[Sequence[MarkedCircuit]], P],
    ) -> tuple[P, str]:
        """Choose the cheapest way to make a circuit fit the device.

        Args:
            problem: The circuit, with its observables and shots.
            options: The device's width and the other constraints.
            price: Predicts the cost of some marked circuits. It raises a ``CutError`` if the device
                or the protocol cannot run them.

        Returns:
            What ``price`` returns for the best strategy, and a phrase that says why it is best. A
            circuit that already fits is priced as it is, and the phrase is empty.

        Raises:
            CutError: If no strategy can run.
        """
        operations, observables = problem.operations, problem.observables
        measured = tuple(dict.fromkeys(wire for each in observables for wire, _ in each))
        as_marked, max_wires = partition(steps_of(operations), measured), options.limits.max_wires
        as_it_is = [MarkedCircuit(tuple(range(len(observables))), operations)]
        if as_marked.width <= max_wires:
            return price(as_it_is), ""
        if options.reuses and all(
            fits_with_reuse(as_marked, fragment, max_wires) for fragment in as_marked.fragments
        ):
            with suppress(CutError):
                return price(as_it_is), ""
        check_markers(as_marked)

        def within(width: int) -> tuple[P, Choice]:
            limits = options.limits._replace(max_wires=width)
            # Qubits are reused only down to the device's own width.
            own = options._replace(limits=limits, reuses=options.reuses and width == max_wires)
            return self._best(problem, own, price, measured)

        is_timed = problem.objective is Objective.TIME
        if not problem.is_simulated or (max_wires <= NARROW and not is_timed):
            found, choice = within(max_wires)
            return found, choice.reason
        key = as_marked.steps, observables, options, problem.shots
        if key in self._widths:
            with suppress(CutError):  # other gates with the same structure may not fit that width
                found, choice = within(self._widths[key])
                return found, choice.reason
        widths = [*range(NARROW, max_wires, 2), max_wires]
        width, found, choice = (_fastest if is_timed else _narrowest)(within, widths)
        self._widths = dict([*self._widths.items(), (key, width)][-MOST_STRUCTURES:])
        return found, choice.reason

    def _best(
        self,
        problem: Problem,
        options: SearchOptions,
        price: Callable[[Sequence[MarkedCircuit]], P],
        measured: tuple[Hashable, ...],
    ) -> tuple[P, Choice]:
        """Choose among the strategies for the width in ``options``."""
        max_wires, objective = options.limits.max_wires, problem.objective
        circuits = [StrategyBuilder(problem.operations, problem.observables, max_wires)]
        simpler = None if objective is Objective.AS_RELEASED else problem.simplify(max_wires)
        if simpler is not None:
            with suppress(CutError):  # with fewer gates, the user's markers may separate more
                check_markers(partition(steps_of(simpler), measured))
                circuits.append(StrategyBuilder(simpler, problem.observables, max_wires))
        cached = self._recall(circuits, problem, options)
        pairs = zip(circuits, cached.cut_gates, strict=True)
        angles = [constants_of(circuit.operations[p]) for circuit, cut in pairs for p in cut]
        # Without shots, the angles change no time.
        situation = problem.shots and (problem.shots, problem.weights.tobytes(), angles)
        if (choice := cached.choice) is not None and choice.situation == situation:
            strategy, is_simplified, _ = choice.candidate
            with suppress(CutError):
                return price(circuits[is_simplified].marked(strategy)), choice
        priced = _priced(cached, circuits, problem, options, price)
        order = ranked(priced, objective, circuits[0].is_global)
        reason = reason_for(order, priced, objective)
        ceiling = ceiling_of(priced, objective)
        cached.choice = Choice(order[0], reason, ceiling, situation, circuits[0].widest_cone)
        if order[0].is_simplified:  # other angles will not make the longer circuit cheaper
            cached.candidates = [found for found in cached.candidates if found.is_simplified]
        return priced[order[0]], cached.choice

    def _recall(
        self, circuits: Sequence[StrategyBuilder], problem: Problem, options: SearchOptions
    ) -> CachedSearch:
        key = *(circuit.structure for circuit in circuits), options, problem.objective
        if (cached := self._cache.get(key)) is None:
            cached = CachedSearch([], [])
            for is_simplified, circuit in enumerate(circuits):
                is_released = problem.objective is Objective.AS_RELEASED
                own = options._replace(is_quick=circuit.merits_quick_search and not is_released)
                strategies, plain = _strategies(circuit, own, problem.weights, is_released)
                cached.candidates += [
                    Candidate(found, bool(is_simplified), found in plain) for found in strategies
                ]
                cached.cut_gates.append(
                    sorted({p for x in strategies for p in circuit.cut_gates(x)})
                )
            self._cache = dict([*self._cache.items(), (key, cached)][-MOST_STRUCTURES:])
        return cached


def _fastest(
    within: Callable[[int], tuple[P, Choice]], widths: Sequence[int]
) -> tuple[int, P, Choice]:
    """Try ever wider fragments while that may save time. So a wider device is never slower.

    The widest go first, as a search for narrower ones is slow and cannot pay if they are quick.
    Parts as narrow as the widest light cone are preferred unless they are clearly slower.
    """
    tried: list[tuple[int, P, Choice]] = []
    refusal = None
    for width in [widths[-1], *widths[:-1]]:
        try:
            found, choice = within(width)
        except CutError as error:
            refusal = refusal or error
            continue
        tried.append((width, found, choice))
        is_past_best = found.seconds > SLOW + 2 * min(each.seconds for _, each, _ in tried)
        is_last = found.seconds < QUICK or not found.has_cuts or is_past_best
        if found.seconds < NOTICEABLE or (is_last and width != widths[-1]):
            break
    if refusal and not tried:
        raise refusal
    best = min(tried, key=lambda entry: entry[1].seconds)
    if (cone := best[2].widest_cone) < widths[0]:
        with suppress(CutError):
            found, choice = within(cone)
            if not found.has_cuts and found.seconds <= SLOWER * best[1].seconds:
                return cone, found, choice
    return best


def _narrowest(
    within: Callable[[int], tuple[P, Choice]], widths: Sequence[int]
) -> tuple[int, P, Choice]:
    """Try ever narrower fragments, for as long as they take nearly the same shots."""
    widest, first = within(widths[-1])
    best, allowed = (widths[-1], widest, first), min(NEAR_TIE * widest.variance, first.ceiling)
    for width in (width for width in reversed(widths) if width < widest.width):
        try:
            found, choice = within(width)
        except CutError:
            break
        if found.shortfall or found.variance > 1.0001 * max(allowed, widest.variance):
            break
        best = width, found, choice
    return best


def _strategies(
    circuit: StrategyBuilder, options: SearchOptions, weights: np.ndarray, is_released: bool
) -> tuple[list[Strategy], list[Strategy]]:
    """Return all the strategies to price, and those among them that are baselines."""
    reusing = circuit.strategies_with_reuse(options) if options.reuses else []
    if any(strategy.is_uncut for strategy in reusing):  # smaller parts or cuts cannot do better
        return reusing, []
    options = options._replace(reuses=False)
    plain = [] if is_released else _plain(circuit, options, weights)
    found = list(dict.fromkeys([*_searched(circuit, options), *plain]))
    return found + [own for own in reusing if own._replace(reuses=False) not in found], plain


def _searched(circuit: StrategyBuilder, options: SearchOptions) -> Iterator[Strategy]:
    """Yield the strategies that the search finds, under each pricing of gates that may matter."""
    found = circuit.strategies(options)
    yield from found
    cut_gates = [circuit.operations[p] for strategy in found for p in circuit.cut_gates(strategy)]
    if any(map(constants_of, cut_gates)):  # they may be other numbers in the next call
        yield from circuit.strategies(options._replace(pricing=Pricing.WORST))
    if cut_gates and not circuit.needs_gate_cuts:
        yield from circuit.strategies(options._replace(pricing=None, spare=0))
    runs = (run for strategy in found for part in strategy.parts for run in part.placement.gates)
    if not options.spare and any(run.sides for run in runs):  # a spare wire lowers their gamma
        yield from circuit.strategies(options._replace(spare=1))


def _plain(circuit: StrategyBuilder, options: SearchOptions, weights: np.ndarray) -> list[Strategy]:
    """Return the strategies that a user could get from ``partition=`` or ``find_cuts``."""
    found = circuit.partitions(options, weights)
    if circuit.is_narrow:
        found.append(circuit.strategy([circuit.everything], options))
    if circuit.is_narrow and not circuit.needs_gate_cuts:
        wires_only = options._replace(pricing=None, spare=0)
        found.append(circuit.strategy([circuit.everything], wires_only))
    return found


def _may_win(
    circuit: StrategyBuilder, strategy: Strategy, problem: Problem, priced: Iterable[PricedStrategy]
) -> bool:
    """Return whether to price groups of a wide circuit's wires. That is slow, and seldom pays."""
    rivals = [found for found in priced if not found.shortfall]
    if problem.objective is Objective.TIME:
        return all(found.seconds > SLOW for found in rivals)
    least = circuit.least_variance(strategy, problem.weights)
    return all(found.variance > least for found in rivals)


def _priced(
    cached: CachedSearch,
    circuits: Sequence[StrategyBuilder],
    problem: Problem,
    options: SearchOptions,
    price: Callable[[Sequence[MarkedCircuit]], P],
) -> dict[Candidate, P]:
    """Price the candidates that can run.

    Raises:
        CutError: The refusal of the cheapest, if none can.
    """
    priced: dict[Candidate, P] = {}
    refusals: list[tuple[tuple, CutError]] = []

    def consider(candidate: Candidate) -> None:
        circuit, strategy = circuits[candidate.is_simplified], candidate.strategy
        if strategy.wire_groups:
            if circuit.is_narrow or _may_win(circuit, strategy, problem, priced.values()):
                with suppress(CutError):
                    priced[candidate] = price(circuit.marked(strategy))
            return
        worst = max((part.placement for part in strategy.parts), key=lambda found: found.rank)
        try:
            check_fit(worst, circuit.max_wires)
            priced[candidate] = price(circuit.marked(strategy))
        except CutError as refusal:
            refusals.append((worst.rank, refusal))

    for candidate in cached.candidates:
        consider(candidate)
    if all(found.shortfall for found in priced.values()):
        # One circuit with wire cuts alone asks the least of the device, and may need fewer shots.
        circuit = circuits[0]
        wires_only = SearchOptions(FragmentLimits(circuit.max_wires), options.seed)
        cached.last_resort = cached.last_resort or circuit.strategy(
            [circuit.everything], wires_only
        )
        consider(Candidate(cached.last_resort))
    if not priced:
        raise min(refusals, key=lambda refusal: refusal[0])[1]
    return priced
