"""amazon-braket-pennylane-plugin 1.36.1: ``qml.sample`` needs an observable.

The plugin reads ``qml.sample(qml.Z(wire))`` of several wires from the same shots. Other devices
do not promise that, so only this one is asked in that way.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import SampleMP
from pennylane.tape import QuantumScript

from pl_wirecut._core.operators.tapes import Transformed, unchanged, with_measurements


def is_braket(device: Device) -> bool:
    kinds = type(getattr(device, "target_device", device)).__mro__
    return any(kind.__module__.startswith("braket.") for kind in kinds)


def with_samples_of_z(tape: QuantumScript) -> Transformed:
    """Replace ``qml.sample(wires=...)`` by samples of Z on each wire, and convert those to bits.

    A tape with any other measurement is not changed.
    """
    measurement, *others = tape.measurements
    if others or type(measurement) is not SampleMP or measurement.obs is not None:
        return unchanged(tape)
    wires = measurement.wires

    def bits(outputs: Sequence[Any]) -> np.ndarray:
        return (1 - np.reshape(outputs[0], (len(wires), -1)).T) / 2

    return [with_measurements(tape, *(qml.sample(qml.Z(wire)) for wire in wires))], bits
