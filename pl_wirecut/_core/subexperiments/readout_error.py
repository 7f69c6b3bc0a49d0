"""Correct readout errors, one bit at a time.

Let a 0 be read as 1 with probability e₀, and a 1 as 0 with probability e₁. From the bit b that was
read,

    t = (b − e₀) / (1 − e₀ − e₁)

is an unbiased estimate of the true bit, called the *soft bit*. Errors on different bits are taken
to be independent, so any function that is linear in each bit is unbiased on soft bits. The bit b
is 1 exactly where t > 1/2.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

MOST_LISTED = 8
"""Up to so many bits, each shot is expanded into all bitstrings. Past it, a few are sampled."""

DRAWS = 4
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class ReadoutCalibration:
    """The measured readout error rates of some bits.

    Attributes:
        rates: Shape ``(bits, 2)``. Entry ``[b, v]`` is the probability that bit ``b`` is read
            wrongly when its true value is ``v``.
        errors: The standard errors of the rates, of shape ``(bits, 2)``.
        keys: An identifier for each bit, of shape ``(bits,)``. Bits that were calibrated by the
            same shots have the same one.
    """

    rates: np.ndarray
    errors: np.ndarray
    keys: np.ndarray

    def of(self, columns: Sequence[int]) -> "ReadoutCalibration":
        """Return the calibration of the bits with these indices."""
        chosen = list(columns)
        return ReadoutCalibration(self.rates[chosen], self.errors[chosen], self.keys[chosen])

    @property
    def confusions(self) -> np.ndarray:
        """Each bit's confusion matrix, of shape ``(bits, 2, 2)``, as ``[bit, read, true]``."""
        up, down = self.rates.T
        return np.moveaxis(np.array([[1 - up, down], [up, 1 - down]]), -1, 0)

    def soft(self, bits: np.ndarray) -> np.ndarray:
        """Return unbiased estimates of the true bits. Both arrays have shape ``(shots, bits)``."""
        return (bits - self.rates[:, 0]) / (1 - self.rates.sum(axis=1))

    def nudged(self) -> Iterator[tuple[int, "ReadoutCalibration"]]:
        """Yield, for each measured rate, an identifier and a copy with that rate slightly raised.

        The step is ``NUDGE`` standard errors. Finite differences over these copies carry the
        calibration's own error into a result's error bar.
        """
        for key in np.unique(self.keys[self.errors.any(axis=1)]).tolist():
            for value, is_moved in enumerate(np.eye(2)):
                step = NUDGE * self.errors * np.outer(self.keys == key, is_moved)
                yield 2 * key + value, replace(self, rates=self.rates + step)


def alternatives(soft: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Expand each shot into bitstrings that it may truly have been, with quasi-probabilities.

    For any function f of a bitstring, the weighted sum of f over a shot's alternatives is an
    unbiased estimate of f on the true bits.

    Args:
        soft: Unbiased estimates of the true bits, of shape ``(shots, bits)``.

    Returns:
        The bitstrings, of shape ``(alternatives, shots, bits)``, and their weights, of shape
        ``(alternatives, shots)``.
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
    """Sample a few alternatives of each shot, where there are too many to list.

    They give the estimate f(b) + w (f(b') − f(b)), averaged over ``DRAWS`` draws. Here b is the
    bitstring that was read, b' has bits flipped at random, and w is its importance weight.
    """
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
