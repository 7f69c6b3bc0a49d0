"""``minimize="error"``: choose the cuts that give the least total error on a noisy chip.

Narrower circuits get better qubits and need fewer SWAPs, so they have less bias. But they divide
the shots, and cuts multiply the variance. The candidates are the circuit as it is and the cheapest
strategy for each of some narrower widths, each with and without cuts of the gates that need SWAPs.
"""

import json
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from math import ceil
from typing import NamedTuple, Protocol, TypeVar

from pl_wirecut._core.cut_finding.auto_cutter import MOST_STRUCTURES, AutoCutter, Problem
from pl_wirecut._core.cut_finding.placement import SearchOptions
from pl_wirecut._core.cut_finding.ranking import P
from pl_wirecut._core.cut_finding.swap_cuts import MOST_CUT_GATES, SwapCutter
from pl_wirecut._core.devices.error_model import ErrorModel
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.planning.gate_gammas import constants_of
from pl_wirecut._core.planning.light_cone_groups import MarkedCircuit, cones_of
from pl_wirecut._core.planning.partition import steps_of
from pl_wirecut._core.planning.prediction import Prediction

MARGIN = 0.9
"""A candidate replaces the circuit as it is only at this fraction of its error, or less."""

NARROWING = 1.5
"""Each width that is tried divides the circuit into this many times more pieces."""

MOST_GROWTH = 2.0
"""A choice stands while other angles raise its variance by no more than this factor."""


Priced_contra = TypeVar("Priced_contra", contravariant=True)


class ErrorForecast(Protocol[Priced_contra]):
    """Predicts the errors of priced strategies."""

    def stderr(self, parts: Priced_contra) -> float:
        """Return a lower bound on the error, which is quick to find."""

    def predict(self, parts: Priced_contra) -> Prediction:
        """Predict the error."""


class Recipe(NamedTuple):
    """One candidate, in a form that applies to every circuit of the same structure.

    Attributes:
        width: The most wires in a fragment.
        pairs: In each part, the most pairs of wires whose gates are cut to save SWAPs.
        reuses: Whether qubits are reused, which needs ``width`` to be the device's.
    """

    width: int
    pairs: int = 0
    reuses: bool = False


class KeptChoice(NamedTuple):
    """A recipe, its variance when it was chosen, and how many choices came before it."""

    recipe: Recipe
    variance: float
    number: int


class ErrorMinimiser:
    """Chooses the cuts of one QNode, and keeps its choice for each structure of the circuit.

    A choice that changed from call to call would change the bias, and so disturb an optimiser.

    Args:
        model: The device's couplers and error rates.
        settings: Those of the cut's options that bear on the choice, as text. A journal keeps the
            choices of QNodes with other settings apart.
    """

    def __init__(self, model: ErrorModel, settings: str) -> None:
        self.model, self._settings, self._swap_cutter = model, settings, SwapCutter(model.couples)
        self._finder, self._kept = AutoCutter(), dict[Hashable, KeptChoice]()

    def choose(
        self,
        problem: Problem,
        options: SearchOptions,
        price: Callable[[Sequence[MarkedCircuit]], P],
        forecast: Callable[[], ErrorForecast[P]],
    ) -> P:
        """Return what ``price`` returns for the candidate with the least predicted error.

        The arguments are those of ``AutoCutter.choose``, and a function that makes the forecast.

        Raises:
            CutError: If the circuit cannot be made to fit the device.
        """

        def priced(recipe: Recipe) -> P:
            limits = options.limits._replace(max_wires=recipe.width)
            narrowed = options._replace(limits=limits, reuses=recipe.reuses)
            found, _ = self._finder.choose(problem, narrowed, price)
            return self._without_swaps(found, recipe.pairs, price)

        names = tuple(op.name for op in problem.operations)
        is_trained = None in map(constants_of, problem.operations)
        key = names, steps_of(problem.operations), problem.observables, problem.shots, is_trained
        if kept := self._kept.get(key):
            with suppress(CutError):
                if (found := priced(kept.recipe)).variance <= MOST_GROWTH * kept.variance:
                    return found
        number = kept.number + 1 if kept else 0
        first = Recipe(options.limits.max_wires, reuses=options.reuses)
        name = sha256(repr((key, first, self._settings, number)).encode()).hexdigest()
        best = cache(lambda: _best(problem, first, priced, forecast()))
        recipe = Recipe(*json.loads(self.model.recalled(name, lambda: json.dumps(best()))))
        try:
            found = priced(recipe)
        except CutError:  # it was chosen for other angles
            found = priced(recipe := best())
        kept = KeptChoice(recipe, found.variance, number)
        self._kept = dict([*self._kept.items(), (key, kept)][-MOST_STRUCTURES:])
        return found

    def _without_swaps(
        self, found: P, pairs: int, price: Callable[[Sequence[MarkedCircuit]], P]
    ) -> P:
        """Price a strategy again, with the gates on so many pairs of wires cut in each part."""
        if not pairs:
            return found
        marked = [self._swap_cutter.marked(part.operations, pairs) for part in found.circuits]
        return price(
            [
                MarkedCircuit(c.observables, own)
                for c, own in zip(found.circuits, marked, strict=True)
            ]
        )


def _best(
    problem: Problem, first: Recipe, priced: Callable[[Recipe], P], forecast: ErrorForecast[P]
) -> Recipe:
    """Find the recipe with the least error.

    It must beat ``first``, the choice for the fewest shots, and not only because the biases of a
    sum's terms add up.
    """
    best, max_wires = first, first.width
    if (as_it_is := priced(best)).shortfall:
        return best
    baseline = forecast.predict(as_it_is)
    least, seen = MARGIN * baseline.error, {as_it_is.outline}
    for width in [max_wires, *_widths(problem, as_it_is.width)]:
        for recipe in (Recipe(width, pairs) for pairs in range(MOST_CUT_GATES + 1)):
            try:
                found = priced(recipe)
            except CutError:
                found = None
            if found is None or found.shortfall or found.warning or forecast.stderr(found) >= least:
                if recipe.pairs or width == max_wires:
                    break
                return best  # narrower fragments take still more shots
            if found.outline in seen:
                continue
            seen.add(found.outline)
            with suppress(CutError):
                own = forecast.predict(found)
                if own.error < least and own.error_if_independent <= baseline.error_if_independent:
                    best, least = recipe, own.error
    return best


def _widths(problem: Problem, widest: int) -> list[int]:
    """Return the widths to try, in falling order. One is that of the widest light cone."""
    cones = cones_of(steps_of(problem.operations), problem.observables)
    widths, pieces = {max((cone.width for cone in cones), default=0)}, 2
    while pieces <= widest:
        widths.add(ceil(widest / pieces) + 1)  # a cut wire takes a qubit on both sides
        pieces = int(NARROWING * pieces)
    return sorted((width for width in widths if 2 <= width < widest), reverse=True)
