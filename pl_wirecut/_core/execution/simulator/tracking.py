"""Tell a device's tracker of the circuits that the built-in simulator ran in its place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, MCMConfig
from pennylane.devices.modifiers import simulator_tracking

from pl_wirecut._core.devices.preparation import for_device
from pl_wirecut._core.devices.traits import traits_of
from pl_wirecut._core.operators.tapes import Tapes, mid_measurements
from pl_wirecut._core.subexperiments.branches import each_branch
from pl_wirecut._core.subexperiments.broadcasting import take_items


@simulator_tracking
class _Ledger(Device):
    """A device that returns known results, so that PennyLane's own tracking records them."""

    def __init__(self, tracker: qml.Tracker, results: Sequence[np.ndarray]) -> None:
        super().__init__()
        self.tracker, self._results = tracker, results

    def execute(self, circuits: Tapes, execution_config: Any = None) -> Sequence[np.ndarray]:
        return self._results


def track(device: Device, tapes: Tapes, runs: Sequence[tuple[int, np.ndarray]]) -> None:
    """Record one simulated batch in a device's tracker, as if the device had run it.

    Args:
        device: The user's device.
        tapes: The subexperiments.
        runs: The index of the tape, and the result, of each circuit. An item of a batch or a
            shifted copy counts as its tape, whose resources it shares.
    """
    traits = traits_of(device)
    method = traits.mcm_method if any(map(mid_measurements, tapes)) else None
    config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=method))
    prepare = device.preprocess_transforms(device.setup_execution_config(config, tapes[0]))
    items = (t.copy(operations=[take_items(op, 0) for op in t.operations]) for t in tapes)
    forms = [prepare(for_device(device, traits, method, item)[0][:1])[0][0] for item in items]
    _Ledger(device.tracker, [result for _, result in runs]).execute([forms[i] for i, _ in runs])


def track_states(device: Device, tapes: Tapes) -> None:
    """Record one batch with a circuit for each branch of tapes that end in ``Overlaps``."""
    if device.tracker.active:
        branches = [branch for tape in tapes for branch in each_branch(tape)]
        _Ledger(device.tracker, [np.zeros(0)] * len(branches)).execute(branches)


def track_pull_back(device: Device, circuits: int) -> None:
    """Record one batch of vector-Jacobian products, as a device's adjoint method does."""
    if device.tracker.active:
        device.tracker.update(vjp_batches=1, vjps=circuits)
        device.tracker.record()
