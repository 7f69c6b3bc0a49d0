"""Translate a QNode's ``diff_method`` into a gradient method that suits the subexperiments."""

from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.exceptions import QuantumFunctionError
from pennylane.measurements import ExpectationMP
from pennylane.transforms.core import Transform
from pennylane.wires import Wires

from pl_wirecut._compat.adjoint_method import adjoint_is_right
from pl_wirecut._core.devices.traits import traverses_trees
from pl_wirecut._core.execution.gradient_methods import (
    DeviceDerivatives,
    GradientMethod,
    GradientTransform,
    ParameterShift,
)
from pl_wirecut._core.execution.parameter_shift import refuse_finite_differences
from pl_wirecut._core.operators.tapes import Tapes, mid_measurements
from pl_wirecut._core.subexperiments.reduction import reduction_of

TRANSFORMS = {"finite-diff": qml.gradients.finite_diff, "spsa": qml.gradients.spsa_grad}
HADAMARD_MODES = {
    "hadamard": "standard",
    "reversed-hadamard": "reversed",
    "direct-hadamard": "direct",
    "reversed-direct-hadamard": "reversed-direct",
}
BY_DEVICE = ("adjoint", "backprop", "device")


def gradient_method(
    device: Device, tapes: Tapes, asked: ExecutionConfig, is_simulated: bool
) -> GradientMethod:
    """Return the gradient method that the QNode asks for, or the parameter-shift rule.

    The shift rule replaces an exact method, such as the adjoint one, that cannot take these
    circuits.

    Args:
        device: The user's device.
        tapes: Subexperiments that all have shots, or all have none.
        asked: The QNode's settings.
        is_simulated: Whether the built-in simulator runs them, and not the device.

    Raises:
        QuantumFunctionError: If the method is unknown, or the device reports that it does not
            support it for the first circuit.
    """
    name, options = asked.gradient_method, dict(asked.gradient_keyword_arguments)
    if name == "best" and not is_simulated and _device_differentiates(device, tapes, asked):
        return _by_device(device, tapes, asked)
    if name in (None, "best", "parameter-shift"):
        return _shift_rule(tapes, options, pulls_back=name == "best")
    if isinstance(name, Transform) or name in TRANSFORMS:
        return GradientTransform(TRANSFORMS.get(name, name), options)
    if name in HADAMARD_MODES:
        return _hadamard_test(device, tapes, {"mode": HADAMARD_MODES[name]} | options)
    if name in BY_DEVICE and not tapes[0].shots and any(map(reduction_of, tapes)):
        return ParameterShift()
    if not device.supports_derivatives(asked, tapes[0]) and not _has_adjoint(device, tapes, name):
        raise QuantumFunctionError(
            f"Device {device} does not support {name} with requested circuit."
            if name in BY_DEVICE
            else f"Differentiation method {name} not recognized."
        )
    if not _device_differentiates(device, tapes, asked):
        return ParameterShift()
    return _by_device(device, tapes, asked)


def _by_device(device: Device, tapes: Tapes, asked: ExecutionConfig) -> DeviceDerivatives:
    config = device.setup_execution_config(asked, tapes[0])
    has_vjp = asked.use_device_jacobian_product and device.supports_vjp(config, tapes[0])
    return DeviceDerivatives(device, config, bool(has_vjp) and _has_expectations(tapes))


def _has_adjoint(device: Device, tapes: Tapes, name: str) -> bool:
    return name == "adjoint" and traverses_trees(device) and not tapes[0].shots


def _device_differentiates(device: Device, tapes: Tapes, asked: ExecutionConfig) -> bool:
    if any(reduction_of(tape) or mid_measurements(tape) for tape in tapes):
        return False
    if not device.supports_derivatives(asked, tapes[0]):
        return False
    if not traverses_trees(device):
        return True
    is_adjoint = not tapes[0].shots and _has_expectations(tapes)
    return is_adjoint and adjoint_is_right(device, tapes, asked)


def _shift_rule(tapes: Tapes, options: dict[str, Any], pulls_back: bool) -> GradientMethod:
    """Return our shift rule, or PennyLane's if ``options`` has any but ``broadcast``.

    That option is dropped. With ``pulls_back`` and no shots, our rule lets the executor use its
    own adjoint method instead.
    """
    options.pop("broadcast", None)  # a sample reduction reads the shots of one circuit
    if not options:
        return ParameterShift(pulls_back and not tapes[0].shots)
    if tapes[0].shots:
        options.setdefault("fallback_fn", refuse_finite_differences)
    return GradientTransform(qml.gradients.param_shift, options)


def _hadamard_test(device: Device, tapes: Tapes, options: dict[str, Any]) -> GradientMethod:
    if any(map(reduction_of, tapes)) or not _can_test(device, tapes, options):
        return ParameterShift()
    if "aux_wire" not in options:
        options.setdefault("device_wires", device.wires)
    return GradientTransform(qml.gradients.hadamard_grad, options)


def _can_test(device: Device, tapes: Tapes, options: dict[str, Any]) -> bool:
    mode = options["mode"]
    if mode.startswith("reversed") and any(len(tape.measurements) > 1 for tape in tapes):
        return False
    if mode != "standard" and not _has_expectations(tapes):
        return False
    used = {wire for tape in tapes for wire in tape.wires}
    if (asked := options.get("aux_wire")) is not None:
        spare = Wires(asked)[0]
        return spare not in used and (device.wires is None or spare in device.wires)
    return "direct" in mode or device.wires is None or len(device.wires) > len(used)


def _has_expectations(tapes: Tapes) -> bool:
    return all(isinstance(m, ExpectationMP) for tape in tapes for m in tape.measurements)
