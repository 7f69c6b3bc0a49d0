"""Choosing combinations of the cut gates' terms: the heavy ones for certain, the rest by chance."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np


class QPDSample(NamedTuple):
    """The term of each cut gate, as [draw, gate], and masses that add up to 1.

    The last ``by_chance`` of them were drawn, in the order of their stems.
    """

    terms: np.ndarray
    masses: np.ndarray
    num_drawn: int = 0

    @property
    def freedom(self) -> float:
        """Of a variance, in which the drawn ones have a share of about twice their mass."""
        share = min(1.0, 2 * self.masses[len(self.masses) - self.num_drawn :].sum())
        return max(self.num_drawn - 1, 1) / share**2 if share else np.inf

    def mass_noise(self, copies: int, rng: np.random.Generator) -> np.ndarray:
        """Relative changes of the masses, as [draw, copy], that move a sum as other draws would.

        Evenly spaced draws vary as their neighbours differ: Var = Σ (x[i + 1] − x[i])² / 2.
        """
        count, changes = self.num_drawn, np.zeros((len(self.masses), copies))
        if count > 1:
            steps = rng.standard_normal((count - 1, copies)) * (count / (2 * count - 2)) ** 0.5
            changes[-count:] = np.diff(steps, axis=0, prepend=0, append=0)
        elif count:
            changes[-1] = rng.standard_normal(copies)
        return changes


def draw(probabilities: Sequence[np.ndarray], most: int, rng: np.random.Generator) -> QPDSample:
    """At most so many draws, whose masses estimate each combination's probability without bias."""
    floor, found = 1 / most, None
    # The lowest floor that fits follows from the chances alone, so choosing it biases nothing.
    while (finer := _split(probabilities, floor, most)) is not None:
        found, floor = finer, floor / 2
        if not len(found[1].masses):
            return found[0]
    heavy, stems, count = found or (*_unlisted(len(probabilities)), most)
    # Evenly spaced points pick the stems, and the rest of each draw is left to chance.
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
    """The combinations at least as likely as ``floor``; the shortest beginnings, or *stems*, that
    are less so, padded with −1; and the draws that those need. ``None`` if that is too many."""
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
    """No combination, and the one stem from which all grow."""
    return QPDSample(np.zeros((0, gates), int), np.zeros(0)), QPDSample(
        np.full((1, gates), -1), np.ones(1)
    )
