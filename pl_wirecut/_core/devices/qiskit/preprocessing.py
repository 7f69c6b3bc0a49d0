"""The Qiskit device's preprocessing: the checks and transforms that a tape passes first."""

from collections.abc import Sequence
from copy import copy

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.tapes import Transformed

# The rotation into a sum's eigenbasis takes about 4^wires gates.
MAX_DIAGONALISED_WIRES = 6


def pipeline(wires: Wires, config: ExecutionConfig) -> qml.CompilePipeline:
    """Return the transforms after which each tape is one circuit, measured in one basis."""
    transforms = qml.CompilePipeline()
    if resolve_mcm_method(config) == "deferred":
        transforms.add_transform(qml.defer_measurements, allow_postselect=False)
    transforms.add_transform(_check_wires, wires)
    transforms.add_transform(qml.transforms.broadcast_expand)
    transforms.add_transform(_split_observables)
    return transforms


def resolve_mcm_method(config: ExecutionConfig) -> str:
    """Return ``"deferred"`` if asked for, or else ``"device"``. Refuse tree traversal."""
    method = config.mcm_config.mcm_method
    if method in (None, "device", "one-shot"):
        return "device"
    if method == "deferred":
        return "deferred"
    raise CutError(
        'A Qiskit backend takes mcm_method="device" or "deferred", '
        f'not "{getattr(method, "value", method)}".'
    )


def require_shots(tape: QuantumScript) -> None:
    """Raise a ``CutError`` for a tape without shots. A default would be a surprise bill."""
    if not tape.shots:
        raise CutError(
            "A Qiskit backend returns samples, so it needs shots. "
            "Set them with qml.set_shots(qnode, 10_000)."
        )


@qml.transform
def _check_wires(tape: QuantumScript, wires: Wires) -> Transformed:
    # Far faster than tape.wires, for the thousands of circuits of a gradient.
    used = {wire for op in tape.operations for wire in op.wires.labels}
    used.update(wire for measurement in tape.measurements for wire in measurement.wires)
    if not used <= wires.toset():
        unknown = [wire for wire in tape.wires if wire not in wires]
        raise CutError(
            f"The circuit uses wires {unknown}, and the device has {wires.tolist()}. "
            "Give the device more wires, or cut the circuit with pl_wirecut.cut_circuit."
        )
    return [tape], _only


@qml.transform
def _split_observables(tape: QuantumScript) -> Transformed:
    # Measurements of bare bits all commute, and those of a cut circuit must arrive unchanged.
    if all(measurement.obs is None for measurement in tape.measurements):
        return [tape], _only
    measurements = [_whole_if_it_must_be(measurement) for measurement in tape.measurements]
    return qml.transforms.split_non_commuting(tape.copy(measurements=measurements))


def _whole_if_it_must_be(measurement: MeasurementProcess) -> MeasurementProcess:
    """Replace a sum by one ``qml.Hermitian``, unless ``expval`` can measure it term by term."""
    if measurement.obs is None or isinstance(measurement, ExpectationMP):
        return measurement
    if not isinstance(qml.simplify(measurement.obs), qml.ops.Sum):
        return measurement
    if len(measurement.wires) > MAX_DIAGONALISED_WIRES:
        raise CutError(
            f"Only qml.expval can measure a sum on more than {MAX_DIAGONALISED_WIRES} wires. "
            "For a variance, take the expectation values of H and of H @ H."
        )
    whole = copy(measurement)
    whole.obs = qml.Hermitian(qml.matrix(measurement.obs), measurement.wires)
    return whole


def _only(results: Sequence) -> qml.typing.Result:
    return results[0]
