"""A device that shares circuits out over other devices."""

from pl_wirecut._core.devices.pool.device import DevicePool

__all__ = ["DevicePool"]
