"""Bitstrings drawn from a reconstructed distribution."""

import jax
import numpy as np
import pennylane as qml

from pl_wirecut.errors import CutError
from pl_wirecut.support.arrays import Array, jax_shape, on_host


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
