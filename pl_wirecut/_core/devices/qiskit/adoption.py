"""Run our Qiskit device in place of a user's pennylane-qiskit device, with its settings."""

from typing import Any

import pennylane as qml
from qiskit_ibm_runtime import Session

from pl_wirecut._core.devices.qiskit.device import QiskitDevice


class AdoptedDevice(QiskitDevice):
    """Runs as ``wirecut.qiskit`` does, with the settings of a ``qiskit.aer`` or ``qiskit.remote``.

    The tracker and the session are looked up on the original each time, because the user goes on
    opening them there.

    >>> original = qml.device("qiskit.aer", wires=2, seed_simulator=1)
    >>> AdoptedDevice(original).tracker is original.tracker
    True
    """

    def __init__(self, original: qml.devices.Device) -> None:
        # The facade around a legacy device cannot be unpickled, and shares that device's tracker.
        self._original = getattr(original, "target_device", original)
        tracker = original.tracker
        super().__init__(
            original.wires,
            original.backend,
            compile_backend=original.compile_backend,
            **_options_of(original),
        )
        self.tracker = tracker  # Device.__init__ put a new one in its place.

    @property
    def tracker(self) -> qml.Tracker:
        """The tracker of the pennylane-qiskit device that this one replaces."""
        return self._original.tracker

    @tracker.setter
    def tracker(self, tracker: qml.Tracker) -> None:
        self._original.tracker = tracker

    @property
    def session(self) -> Session | None:
        """The session opened on this device, or else on the one that it replaces."""
        return super().session or getattr(self._original, "session", None)


def _options_of(device: qml.devices.Device) -> dict[str, Any]:
    if device.short_name == "qiskit.aer":
        # Aer ignores keywords that it does not know, so these have never had an effect.
        known = set(device.backend.options) - {"memory", "shots"} | {"readout_mitigation"}
        run_args = {name: value for name, value in device.run_args.items() if name in known}
        return run_args | device.transpile_args
    # qiskit.remote has no public view of its options.
    options = device._kwargs | device._transpile_args
    del options["default_shots"]
    return options
