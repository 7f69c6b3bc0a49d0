"""Tell a device's tracker of the circuits that a short cut stood in for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking

from pl_wirecut.execution.batch import Tapes
from pl_wirecut.execution.settings import suited
from pl_wirecut.support.arrays import take_items


@simulator_tracking
class _Ledger(Device):
    def __init__(self, tracker: qml.Tracker, results: Sequence[np.ndarray]) -> None:
        super().__init__()
        self.tracker, self._results = tracker, results

    def execute(self, circuits: Tapes, execution_config: Any = None) -> Sequence[np.ndarray]:
        return self._results


def track(device: Device, tapes: Tapes, runs: Sequence[tuple[int, np.ndarray]]) -> None:
    """Record one batch, of (number of a tape, result), in the form that the device would run.

    An item or a shift of a tape has the tape's resources, which is all that a tracker reads of it.
    """
    tapes, config = suited(device, tapes, ExecutionConfig())
    prepare = device.preprocess_transforms(device.setup_execution_config(config, tapes[0]))
    items = (t.copy(operations=[take_items(op, 0) for op in t.operations]) for t in tapes)
    forms, _ = prepare(list(items))
    _Ledger(device.tracker, [result for _, result in runs]).execute([forms[i] for i, _ in runs])
