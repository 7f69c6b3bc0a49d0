"""Devices: their capabilities and quirks, our Qiskit device, and pools of devices."""

from importlib.util import find_spec
from typing import Any

import pennylane as qml

from pl_wirecut._core.errors import CutError

ADOPTED_DEVICES = ("qiskit.aer", "qiskit.remote")


def qiskit_device(*args: Any, **kwargs: Any) -> qml.devices.Device:
    """Make the device ``qml.device("wirecut.qiskit", ...)``. Qiskit is imported on first use.

    The arguments are those of :class:`pl_wirecut.devices.qiskit.QiskitDevice`.

    >>> dev = qml.device("wirecut.qiskit", wires=3, seed=1)
    """
    if not all(map(find_spec, ("qiskit", "qiskit_aer", "qiskit_ibm_runtime"))):
        raise CutError(
            'The device "wirecut.qiskit" needs Qiskit, Aer and IBM\'s client. In a clone of '
            'pl-wirecut, run `pip install ".[ibm]"` for their current releases, or '
            '`pip install ".[qiskit]"` for those that pennylane-qiskit allows.'
        )
    from pl_wirecut._core.devices.qiskit import QiskitDevice

    return QiskitDevice(*args, **kwargs)


def adopt(device: qml.devices.Device) -> qml.devices.Device:
    """Replace ``qiskit.aer`` or ``qiskit.remote`` by our Qiskit device. Keep any other device.

    The result keeps the backend and options of ``device``, and follows its tracker and session.

    >>> adopt(qml.device("qiskit.aer", wires=2)).name
    'wirecut.qiskit'
    """
    if getattr(device, "short_name", None) not in ADOPTED_DEVICES:
        return device
    from pl_wirecut._core.devices.qiskit import AdoptedDevice

    return AdoptedDevice(device)
