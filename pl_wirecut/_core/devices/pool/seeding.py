"""Copies of a device that do not repeat each other's samples.

PennyLane has no call to reseed a device. Its simulators, though, draw from NumPy generators that
they hold as attributes, or from a JAX key if they were given one. A copy gets new generators and
no key, since a device with a key repeats its samples.
"""

from copy import copy

import jax
import numpy as np
from pennylane.devices import Device


def can_reseed(device: Device) -> bool:
    """Return whether copies of a device can be given random streams of their own."""
    return bool(_generators(device))


def draw_seed(device: Device, task_number: int) -> np.random.SeedSequence:
    """Draw a seed from a device's generator. ``task_number`` sets equally seeded devices apart."""
    if keys := _keys(device):
        entropy = [int(word) for key in keys.values() for word in jax.random.key_data(key)]
    else:
        entropy = [int(rng.integers(2**63)) for rng in _generators(device).values()]
    return np.random.SeedSequence(entropy, spawn_key=(task_number,))


def reseeded(device: Device, seed: np.random.SeedSequence) -> Device:
    """Return a copy of a device that draws from ``seed``, or the device if it has no generator."""
    if not can_reseed(device):
        return device
    twin = copy(device)
    vars(twin).update(dict.fromkeys(_generators(device), np.random.default_rng(seed)))
    vars(twin).update(dict.fromkeys(_keys(device)))
    # Lightning keeps its last state vector, which holds the old generator and does not pickle.
    vars(twin).update(dict.fromkeys(_held(device, getattr(device, "LightningStateVector", ()))))
    return twin


def _generators(device: Device) -> dict[str, np.random.Generator]:
    return _held(device, np.random.Generator)


def _keys(device: Device) -> dict[str, jax.Array]:
    return {
        name: array
        for name, array in _held(device, jax.Array).items()
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) or array.dtype == np.uint32
    }


def _held(device: Device, kind: type | tuple[()]) -> dict:
    return {name: value for name, value in vars(device).items() if isinstance(value, kind)}
