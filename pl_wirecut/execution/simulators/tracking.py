"""Tell a device's tracker of the circuits that a short cut stood in for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking
from pennylane.tape import QuantumScript

from pl_wirecut.execution.batch import Tapes
from pl_wirecut.execution.settings import suited
from pl_wirecut.execution.simulators.counting import Family


@simulator_tracking
class _Ledger(Device):
    def __init__(self, tracker: qml.Tracker, results: Sequence[np.ndarray]) -> None:
        super().__init__()
        self.tracker, self._results = tracker, results

    def execute(self, circuits: Tapes, execution_config: Any = None) -> Sequence[np.ndarray]:
        return self._results


def runs_of(family: Family, results: Sequence[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """The tape and the result of each run, from a result for each circuit.

    A shifted circuit has the resources of its tape, which is all that a tracker reads of it.
    """
    for first in np.flatnonzero(family.circuits.items == 0).tolist():
        tape = family.circuits.tapes[first]
        size = family.batch_sizes[tape]
        yield tape, results[first] if size is None else np.stack(results[first : first + size])


def track(device: Device, tapes: Tapes, runs: Sequence[tuple[int, np.ndarray]]) -> None:
    """Record one batch, of (number of a tape, result), in the form that the device would run."""
    tapes, config = suited(device, tapes, ExecutionConfig())
    prepare = device.preprocess_transforms(device.setup_execution_config(config, tapes[0]))
    forms = [prepare([tape])[0] for tape in tapes]
    circuits, results = list[QuantumScript](), list[np.ndarray]()
    for number, result in runs:
        circuits += forms[number]
        results += list(result) if result.ndim > 1 and not circuits[-1].batch_size else [result]
    _Ledger(device.tracker, results).execute(circuits)
