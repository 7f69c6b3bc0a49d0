"""Bitstrings drawn from a reconstructed distribution."""

import jax
import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, jax_shape, on_host, value_of
from pl_wirecut._core.errors import CutError

BITS_IN_A_NUMBER = 24
"""Wide samples travel among the values, where single precision holds this many bits exactly."""


def packed_size(num_wires: int, shots: int) -> int:
    """The numbers that hold so many bitstrings."""
    return -(-num_wires // BITS_IN_A_NUMBER) * shots


def unpacked(numbers: Array, num_wires: int) -> Array:
    """An array of shape (shots, wires), from numbers in the order [run of wires, shot]."""
    if qml.math.get_interface(numbers) == "jax":
        numbers = jax.lax.stop_gradient(numbers).astype(int)
    else:
        numbers = np.asarray(value_of(numbers)).astype(int)
    runs, shifts = np.divmod(np.arange(num_wires), BITS_IN_A_NUMBER)
    bits = numbers.reshape(runs[-1] + 1, -1).T[:, runs]
    bits >>= shifts
    bits &= 1
    return bits


def counts_of(bits: Array) -> dict[str, np.int64]:
    """What ``qml.counts`` gives, without a step in Python for every bit."""
    digits = np.ascontiguousarray(np.asarray(bits) + ord("0"), dtype=np.uint8)
    strings, counts = np.unique(digits.view(f"S{digits.shape[1]}"), return_counts=True)
    return dict(zip(strings.astype(str), counts, strict=True))


def draw_bitstrings(probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
    """An array of shape (shots, wires). Outcomes whose estimate is negative are never drawn."""
    num_wires = len(probabilities).bit_length() - 1

    def draw(estimates: np.ndarray) -> np.ndarray:
        weights = estimates.astype(float).clip(min=0)
        if not weights.any():
            raise CutError("No outcome has a positive estimate to sample from. Use more shots.")
        outcomes = rng.choice(len(weights), size=shots, p=weights / weights.sum())
        return outcomes[:, None] >> np.arange(num_wires)[::-1] & 1

    if qml.math.get_interface(probabilities) == "jax":
        shape = jax_shape((shots, num_wires), int)
        return on_host(draw, shape, jax.lax.stop_gradient(probabilities))
    return draw(qml.math.toarray(probabilities))
