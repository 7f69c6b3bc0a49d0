"""Undo readout errors, one bit at a time.

A bit that is 0 is misread with chance e₀, and a 1 with chance e₁. From the bit b as it was read,

    t = (b − e₀) / (1 − e₀ − e₁)

is the *soft bit*, whose mean is the true bit. Errors on different bits are taken to be independent,
so any function that is linear in each bit is unbiased on soft bits. Rounding t gives b back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

MOST_LISTED = 8
"""The most bits whose every value is weighed for each shot. Past it, some values are drawn."""

DRAWS = 4
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class ReadoutCalibration:
    """How some bits are misread.

    Attributes:
        rates: Entry [bit, true value] is the chance of reading the other value.
        errors: The standard errors of those.
        keys: A number for each bit. Bits that were calibrated by the same shots share theirs.
    """

    rates: np.ndarray
    errors: np.ndarray
    keys: np.ndarray

    def of(self, columns: Sequence[int]) -> "ReadoutCalibration":
        """The calibration of some of the bits."""
        chosen = list(columns)
        return ReadoutCalibration(self.rates[chosen], self.errors[chosen], self.keys[chosen])

    @property
    def confusions(self) -> np.ndarray:
        """Entry [bit, value read, true value] is a chance."""
        up, down = self.rates.T
        return np.moveaxis(np.array([[1 - up, down], [up, 1 - down]]), -1, 0)

    def soft(self, bits: np.ndarray) -> np.ndarray:
        """The soft bits, as [shot, bit]."""
        return (bits - self.rates[:, 0]) / (1 - self.rates.sum(axis=1))

    def nudged(self) -> Iterator[tuple[int, "ReadoutCalibration"]]:
        """For each rate that was measured, a key of its own, and a copy in which that rate has
        moved by ``NUDGE`` standard errors."""
        for key in np.unique(self.keys[self.errors.any(axis=1)]).tolist():
            for value, is_moved in enumerate(np.eye(2)):
                step = NUDGE * self.errors * np.outer(self.keys == key, is_moved)
                yield 2 * key + value, replace(self, rates=self.rates + step)


def alternatives(soft: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each shot may truly have been, as [alternative, shot, bit], and with what weight.

    For any function f, the weighted sum of f over a shot's alternatives is unbiased.
    """
    shots, width = soft.shape
    if width > MOST_LISTED:
        return _drawn(soft)
    weights = np.ones((1, shots))
    for column in soft.T:
        weights = (weights[:, None] * [1 - column, column]).reshape(-1, shots)
    listed = np.arange(2**width)[:, None, None] >> np.arange(width)[::-1] & 1
    return np.broadcast_to(listed, (2**width, shots, width)), weights


def _drawn(soft: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f(b) + w (f(b') − f(b)), where b' has bits flipped at random and w is its importance."""
    bits = soft > 0.5
    excess = abs(soft - bits)  # A bit counts 1 + excess as it was read, and −excess flipped.
    # Powers of two, and a seed from the shots, so that a nudged calibration makes the same draws.
    probabilities = 2 ** np.round(np.log2(np.maximum(excess / (1 + 2 * excess), 2**-10)))
    rng = np.random.default_rng(crc32(np.packbits(bits).tobytes()))
    flips = np.array([rng.random(soft.shape) < probabilities for _ in range(DRAWS)])
    factors = -excess / probabilities, (1 + excess) / (1 - probabilities)
    weights = np.array([np.where(some, *factors).prod(axis=1) for some in flips]) / DRAWS
    found = np.concatenate([bits[None], bits ^ flips]).astype(np.int8)
    return found, np.vstack([1 - weights.sum(axis=0), weights])
