"""The devices of this package. Importing this module does not import Qiskit."""

from pl_wirecut._core.devices import qiskit_device
from pl_wirecut._core.devices.pool import DevicePool

__all__ = ["DevicePool", "qiskit_device"]
