"""The state of a ``QiskitDevice`` in a pickle, as plain data and Qiskit's own objects.

Transpiled circuits and readout calibrations are left out. The loaded device makes them again.
"""

from typing import Any

from qiskit.providers import BackendV2

REBUILT = ("_compiler", "_options", "_calibrator", "_packer")


def saved_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a device's attributes, with plain settings in place of the objects built from them."""
    calibrator = attributes["_calibrator"]
    return {name: value for name, value in attributes.items() if name not in REBUILT} | {
        "compile_backend": attributes["_compiler"].backend,
        "options": dict(vars(attributes["_options"])),
        "mitigation": calibrator and (calibrator.is_strict, calibrator.remembers),
    }


def read_state(state: dict[str, Any]) -> tuple[dict[str, Any], BackendV2, dict[str, Any], Any]:
    """Undo ``saved_state``. Release 0.2 pickled the attributes themselves, which are read too.

    Returns:
        The plain attributes, the backend to transpile for, the fields of ``DeviceOptions``, and
        the calibrator's ``(is_strict, remembers)`` or ``None``.
    """
    state = saved_state(state) if "_compiler" in state else dict(state)
    settings = state.pop("compile_backend"), state.pop("options"), state.pop("mitigation")
    return state, *settings
