"""Sample combinations of the cut gates' QPD terms, with less variance than independent draws.

Each combination whose probability reaches a threshold is included once, with that probability as
its *mass*. The remaining mass is shared equally among combinations drawn by systematic sampling.
They are drawn through *stems*: the shortest prefixes, of terms for the first few gates, whose
probability is under the threshold.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np


class QPDSample(NamedTuple):
    """Weighted combinations of QPD terms, one term for each cut gate.

    Attributes:
        terms: The terms' indices, shape ``(draws, gates)``.
        masses: The weight of each combination, shape ``(draws,)``. In a whole sample they sum to 1.
        num_drawn: How many combinations were drawn at random. They come last, in the order of their
            stems.
    """

    terms: np.ndarray
    masses: np.ndarray
    num_drawn: int = 0

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the random draws leave in an estimate of the variance.

        Their fraction of the variance is taken to be twice their total mass.
        """
        share = min(1.0, 2 * self.masses[len(self.masses) - self.num_drawn :].sum())
        return max(self.num_drawn - 1, 1) / share**2 if share else np.inf

    def thinned(self, most: int, rng: np.random.Generator) -> tuple[np.ndarray, "QPDSample"]:
        """Keep about ``most`` combinations, with masses that leave any weighted sum unbiased.

        The heaviest are kept as they are. Each other one is kept with a probability in proportion
        to its mass, by systematic sampling.

        Returns:
            The indices of those kept, and the sample that they make.
        """
        descending = np.sort(self.masses)[::-1]
        rests = np.cumsum(descending[::-1])[::-1]
        floor = (rests[:most] / (most - np.arange(min(most, len(rests))))).min()
        probabilities = np.minimum(self.masses / floor, 1)
        ends = np.cumsum(probabilities * (probabilities < 1)) + rng.random()
        is_hit = np.diff(np.floor(ends), prepend=0) > 0
        kept = np.flatnonzero(is_hit | (probabilities == 1))
        return kept, QPDSample(self.terms[kept], (self.masses / probabilities)[kept])

    def mass_noise(self, copies: int, rng: np.random.Generator) -> np.ndarray:
        """Draw relative changes of the masses that perturb a weighted sum as resampling would.

        Let x[i] be what the i-th of the n random combinations adds to the sum. The variance of this
        systematic sample is estimated from the differences of neighbours:

            Var = n / (2 (n − 1)) × Σ (x[i + 1] − x[i])², or x[0]² if n = 1.

        Args:
            copies: The number of independent perturbations to draw.
            rng: The source of randomness.

        Returns:
            Shape ``(draws, copies)``, with 0 for the combinations that were not drawn at random.
        """
        count, changes = self.num_drawn, np.zeros((len(self.masses), copies))
        if count > 1:
            steps = rng.standard_normal((count - 1, copies)) * (count / (2 * count - 2)) ** 0.5
            changes[-count:] = np.diff(steps, axis=0, prepend=0, append=0)
        elif count:
            changes[-1] = rng.standard_normal(copies)
        return changes


def draw(probabilities: Sequence[np.ndarray], most: int, rng: np.random.Generator) -> QPDSample:
    """Sample combinations whose masses estimate each combination's probability without bias.

    Args:
        probabilities: For each cut gate, the probability of each of its QPD terms.
        most: The largest number of combinations to return.
        rng: The source of randomness.
    """
    floor, found = 1 / most, None
    # The lowest threshold that fits depends only on the probabilities, so it adds no bias.
    while (finer := _split(probabilities, floor, most)) is not None:
        found, floor = finer, floor / 2
        if not len(found[1].masses):
            return found[0]
    heavy, stems, count = found or (*_unlisted(len(probabilities)), most)
    # Evenly spaced points pick the stems, and the remaining gates are sampled independently.
    ends = np.cumsum(stems.masses)
    points = (rng.random() + np.arange(count)) * ends[-1] / count
    terms = stems.terms[np.searchsorted(ends, points).clip(max=len(ends) - 1)]
    for column, p in zip(terms.T, probabilities, strict=True):
        column[column < 0] = rng.choice(len(p), size=(column < 0).sum(), p=p)
    masses = np.concatenate([heavy.masses, np.full(count, ends[-1] / count)])
    return QPDSample(np.concatenate([heavy.terms, terms]), masses, count)


def _split(
    probabilities: Sequence[np.ndarray], floor: float, most: int
) -> tuple[QPDSample, QPDSample, int] | None:
    """Split the combinations at the probability threshold ``floor``.

    Returns:
        The combinations that reach it; the stems of the others, padded with −1; and the number of
        draws that the stems need. ``None`` if that makes more than ``most`` combinations.
    """
    heavy, light = _unlisted(len(probabilities))[1], []
    for gate, p in enumerate(probabilities):
        terms = np.repeat(heavy.terms, len(p), axis=0)
        terms[:, gate] = np.tile(np.arange(len(p)), len(heavy.masses))
        masses = np.outer(heavy.masses, p).ravel()
        light.append(QPDSample(terms[masses < floor], masses[masses < floor]))
        heavy = QPDSample(terms[masses >= floor], masses[masses >= floor])
        if len(heavy.masses) > most:
            return None
    terms = np.concatenate([stems.terms for stems in light])
    masses = np.concatenate([stems.masses for stems in light])
    order, count = np.lexsort(terms.T[::-1]), ceil(masses.sum() / floor - 1e-9) or len(masses[:1])
    return (
        None
        if len(heavy.masses) + count > most
        else (heavy, QPDSample(terms[order], masses[order]), count)
    )


def _unlisted(gates: int) -> tuple[QPDSample, QPDSample]:
    """Return an empty sample, and the empty stem, which stands for all the combinations."""
    return QPDSample(np.zeros((0, gates), int), np.zeros(0)), QPDSample(
        np.full((1, gates), -1), np.ones(1)
    )
