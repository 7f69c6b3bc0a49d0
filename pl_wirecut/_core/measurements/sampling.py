"""Draw bitstrings from a reconstructed distribution, and unpack those that a protocol drew."""

import jax
import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, jax_shape, on_host, value_of
from pl_wirecut._core.errors import CutError

BITS_IN_A_NUMBER = 24
"""The bits packed into each float of the samples that a protocol draws: what a float32 holds."""


def packed_size(num_wires: int, shots: int) -> int:
    """Return how many floats hold ``shots`` packed bitstrings of ``num_wires`` bits."""
    return -(-num_wires // BITS_IN_A_NUMBER) * shots


def unpacked(numbers: Array, num_wires: int) -> Array:
    """Unpack bitstrings from floats, into shape ``(shots, num_wires)``.

    ``numbers`` has the first 24 wires of every shot, then the next 24 of every shot, and so on.
    """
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
    """Count the rows of ``bits``, of shape ``(shots, wires)``, as ``qml.counts`` would."""
    digits = np.ascontiguousarray(np.asarray(bits) + ord("0"), dtype=np.uint8)
    strings, counts = np.unique(digits.view(f"S{digits.shape[1]}"), return_counts=True)
    return dict(zip(strings.astype(str), counts, strict=True))


def draw_bitstrings(probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
    """Draw bitstrings from estimated probabilities. Negative estimates count as 0.

    Args:
        probabilities: Shape ``(2**wires,)``. They may be traced.
        shots: The number of bitstrings.
        rng: The source of randomness.

    Returns:
        Zeros and ones, of shape ``(shots, wires)``.
    """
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
