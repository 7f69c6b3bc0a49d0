"""PennyLane 0.45.1: a simulator that is seeded with a JAX key repeats its samples.

Such a device starts again from its key at every execution, and reuses one key for all the nodes
of a tree traversal. Fragments and rounds would then share their randomness, and a product of
their estimates would be biased. So each call runs on a copy, seeded once from the key.
"""

from copy import copy

import jax
import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit

from pl_wirecut._core.arrays import Array


def key_of(device: qml.devices.Device) -> Array | None:
    """Return the integers of the device's JAX key, or ``None`` if it is not seeded with one."""
    if not isinstance(device, DefaultQubit | DefaultMixed):
        return None
    if isinstance(device, DefaultQubit):
        device.reset_prng_key()
    key = device.setup_execution_config().device_options.get("prng_key")
    return None if key is None else jax.random.key_data(key)


def seeded_from(device: qml.devices.Device, key: Array | None) -> qml.devices.Device:
    """Return a copy of the device with a NumPy generator seeded from ``key``, if there is a key."""
    if key is None:
        return device
    twin, seed = copy(device), np.asarray(key).tolist()
    if isinstance(device, DefaultQubit):
        DefaultQubit.__init__(twin, device.wires, seed=seed)
    else:
        DefaultMixed.__init__(twin, device.wires, seed=seed, readout_prob=device.readout_err)
    twin.tracker = device.tracker
    return twin
