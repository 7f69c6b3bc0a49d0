"""Outer transforms: those that are applied to a QNode after ``cut_circuit``.

Such a transform, a noise model for example, acts on the subexperiments that really run. One that
would make the reconstructed result wrong is refused, before any shot is spent.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.devices.preprocess import measurements_from_counts, measurements_from_samples
from pennylane.measurements import MeasurementProcess, StateMP
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_wirecut._core.arrays import as_vector
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.tapes import Tapes, Transformed, mid_measurements, unchanged
from pl_wirecut._core.subexperiments.reduction import reduction_of

APPLY_FIRST = "Apply it before wc.cut_circuit, where it sees the whole circuit."
PICKS = (
    "a meas_map that picks measurements by their kind or wires, but fragments make measurements "
    "of their own"
)
EVERY_READOUT = 'Use qml.noise.insert(..., position="end") for noise on every readout'
READ_BY_OURS = (measurements_from_samples.tape_transform, measurements_from_counts.tape_transform)
"""Transforms that take raw shots, and hand them to the circuit's own measurements."""


class LostPhasesError(CutError):
    """A transform rewrote the exact protocol's batch of states, and may have changed phases."""


@dataclass(frozen=True)
class OuterTransforms:
    """The transforms that follow the cut in a QNode's pipeline, to apply to subexperiments."""

    transforms: tuple[BoundTransform, ...] = ()

    def __post_init__(self) -> None:
        for bound in self.transforms:
            if bound.is_final_transform or bound.is_informative:
                _refuse(
                    bound,
                    "would report on each fragment, and not on the circuit",
                    "For a gradient, use jax.grad, qml.grad or Torch on the cut QNode. Give "
                    "QNGOptimizer metric_tensor_fn=wc.cut_circuit(qml.metric_tensor(uncut, "
                    'approx="block-diag")). Apply any other to the uncut QNode.',
                )

    def __bool__(self) -> bool:
        return bool(self.transforms)

    @qml.QueuingManager.stop_recording()
    def __call__(self, tapes: Tapes) -> Transformed:
        """Transform subexperiments, and check that their results still mean the same.

        Returns:
            The circuits to run, and a function from their results to those of ``tapes``.

        Raises:
            CutError: If a transform would make the reconstructed result wrong.
        """
        if not self.transforms:
            return tapes, tuple
        steps = [BoundTransform(_checked, (bound,)) for bound in self.transforms]
        return qml.CompilePipeline([BoundTransform(_one_shape), *steps])(tapes)

    @qml.QueuingManager.stop_recording()
    def keep_mid_measurements(self, wire: Hashable) -> bool:
        """Return whether the transforms accept a mid-circuit measurement of a wire, and keep it."""
        gates = [qml.H(wire), *qml.measure(wire).measurements, qml.H(wire)]
        try:
            made, _ = self([QuantumScript(gates, [qml.expval(qml.Z(wire))], shots=100)])
        except CutError:
            return False
        return all(len(mid_measurements(tape)) == 1 for tape in made)

    def check_shift(self, gate: Operator, shifted: Operator) -> None:
        """Raise a ``CutError`` if the transforms change how a gate depends on its angle.

        Protocols that choose their circuits at run time shift a gate before it is transformed,
        which would then give a wrong gradient. For the matrices V of ``gate`` and W of ``shifted``,
        the test compares |tr V†W| / dim V before and after the transforms. That is the same for a
        gate, for its decomposition, and for the gate beside fixed ones. Any noise that the
        transforms add must also be the same for both.
        """
        measure = [qml.expval(qml.Z(gate.wires[0]))]
        before, after = (self([QuantumScript([op], measure)])[0] for op in (gate, shifted))
        expected = _overlap([gate], [shifted])
        for pair in zip(before, after, strict=False):
            noise = [[op for op in t.operations if isinstance(op, Channel)] for t in pair]
            gates = [[op for op in t.operations if not isinstance(op, Channel)] for t in pair]
            if noise[0] != noise[1] or not np.isclose(_overlap(*gates), expected):
                raise CutError(
                    f"A transform above the cut changes how {gate.name} depends on its angle, so "
                    "a protocol that chooses its circuits at run time cannot find its gradient. "
                    "Use protocol='static', or apply the transform before wc.cut_circuit."
                )


def _overlap(first: Sequence[Operator], second: Sequence[Operator]) -> float:
    wires = qml.wires.Wires.all_wires([op.wires for op in (*first, *second)])
    a, b = (qml.matrix(QuantumScript([qml.I(wires), *ops]), wires) for ops in (first, second))
    return abs(np.vdot(a, b)) / len(a)


@qml.transform
def _one_shape(tape: QuantumScript) -> Transformed:
    """Split a tape whose measurements differ in shape, as zero-noise extrapolation stacks them."""
    if len({m.shape() for m in tape.measurements}) == 1:
        return unchanged(tape)
    return [tape.copy(measurements=[m]) for m in tape.measurements], tuple


@qml.transform
def _checked(tape: QuantumScript, bound: BoundTransform) -> Transformed:
    """Apply one outer transform to a subexperiment, or refuse it with a ``CutError``."""
    if bound.tape_transform is qml.add_noise.tape_transform:
        _check_readout_noise(tape, bound)
    own = tape.copy(operations=list(tape.operations), trainable_params=[])  # some empty the list
    try:
        tapes, finish = bound.tape_transform(own, *bound.args, **bound.kwargs)
    except CutError:
        raise
    except Exception as error:
        _refuse(bound, f"cannot act on the fragments' circuits ({error})")
    reduction = reduction_of(tape)
    reads_mid_circuit = reduction is not None and reduction.reads_mid_circuit
    if bound.tape_transform in READ_BY_OURS:
        if reads_mid_circuit:
            _refuse(bound, "samples only wires, but the cuts rely on mid-circuit measurements")
        return tapes, finish
    for made in tapes:
        if reads_mid_circuit and _outcomes(made) != _outcomes(tape):
            _refuse(bound, "changes the mid-circuit measurements on which the cuts rely")
        if not all(_is_read_alike(m, made, tape) for m in made.measurements):
            _refuse(
                bound,
                "replaces the measurements from which the result is rebuilt",
                "Return what you need from the circuit itself; for the Fisher information, "
                "return qml.probs and take its Jacobian.",
            )
        if isinstance(tape.measurements[0], StateMP) and _batches(tape) - _batches(made):
            raise LostPhasesError(
                "A transform above the cut rewrites the batch of states that the exact protocol "
                "needs as it is. Use protocol='auto' or 'static', or apply it before the cut."
            )
    _check_processing(tape, tapes, finish, bound)
    return tapes, finish


def _outcomes(tape: QuantumScript) -> set[str]:
    return {op.meas_uid for op in mid_measurements(tape)}


def _batches(tape: QuantumScript) -> set[int]:
    return {id(p) for op in tape.operations if op.batch_size for p in op.data}


def _is_read_alike(new: MeasurementProcess, made: QuantumScript, tape: QuantumScript) -> bool:
    """Return whether ``new``, a measurement of the transformed tape, is one of ``tape``'s own.

    Its wires may differ only if the transform has moved the gates to other wires too.
    """
    if any(new is old for old in tape.measurements):
        return True
    if new.obs is None and list(map(id, made.operations)) == list(map(id, tape.operations)):
        # A copy shares its wires. The transform's own probabilities match only by accident.
        return any(type(new) is type(old) and _shares_wires(new, old) for old in tape.measurements)
    moved = [op.wires for op in made.operations] != [op.wires for op in tape.operations]
    return any(
        type(new) is type(old)
        and _letters(new) == _letters(old)
        and (
            moved or (new.wires.toset() == old.wires.toset() if new.obs else new.wires == old.wires)
        )
        for old in tape.measurements
    )


def _shares_wires(new: MeasurementProcess, old: MeasurementProcess) -> bool:
    return new.wires is old.wires or not (new.wires or old.wires)


def _letters(measurement: MeasurementProcess) -> list:
    if measurement.obs is None or measurement.obs.pauli_rep is None:
        return [len(measurement.wires)]
    return [(sorted(observable.values()), c) for observable, c in measurement.obs.pauli_rep.items()]


def _check_processing(
    tape: QuantumScript, tapes: Tapes, finish: Callable, bound: BoundTransform
) -> None:
    """Check, on random results, that a transform's post-processing is linear and keeps shapes."""
    rng = np.random.default_rng(0)
    first, second = ([_made_up(made, rng) for made in tapes] for _ in range(2))
    try:
        found = finish(tuple(first))
        if len(tapes) == 1 and found is first[0]:
            return
        between = qml.pytrees.unflatten(
            [0.3 * a + 0.7 * b for a, b in zip(*map(_leaves, (first, second)), strict=True)],
            qml.pytrees.flatten(tuple(first))[1],
        )
        outputs = [as_vector(x) for x in (found, finish(tuple(second)), finish(between))]
    except Exception as error:
        _refuse(bound, f"cannot process the fragments' results ({error})")
    if len(outputs[0]) != len(as_vector(_made_up(tape, rng))):
        _refuse(bound, "changed the shape of the fragments' results")
    if getattr(tape.measurements[0], "needs_every_shot", False):
        _refuse(bound, "processes results, but Monte Carlo trials need each shot as it came")
    if qml.math.is_abstract(outputs[0]):
        return
    if not qml.math.allclose(0.3 * outputs[0] + 0.7 * outputs[1], outputs[2], atol=1e-5):
        _refuse(bound, "is not linear in its results, and a fragment's are not the circuit's")


def _leaves(results: Sequence[Any]) -> list[np.ndarray]:
    return qml.pytrees.flatten(tuple(results))[0]


def _made_up(tape: QuantumScript, rng: np.random.Generator) -> Any:
    batch = (tape.batch_size,) if tape.batch_size else ()
    shapes = [batch + m.shape() for m in tape.measurements]
    parts = tuple(rng.random(prod(shape)).reshape(shape) for shape in shapes)
    return parts[0] if len(parts) == 1 else parts


def _check_readout_noise(tape: QuantumScript, bound: BoundTransform) -> None:
    if _picks_measurements(bound, tape):
        _refuse(
            bound, f"has {PICKS}", f"{EVERY_READOUT}, or apply the model before wc.cut_circuit."
        )


def check_device_noise(device: Device, tapes: Tapes) -> None:
    """Refuse readout noise on a device that would miss the fragments' measurements.

    That is a model from ``qml.add_noise``, on the device or on a member of a pool, whose
    ``meas_map`` applies to some kinds of measurement or to some wires only.
    """
    for member in getattr(device, "devices", [device]):
        for bound in member.preprocess_transforms(member.setup_execution_config()):
            is_model = bound.tape_transform is qml.add_noise.tape_transform
            if is_model and any(_picks_measurements(bound, tape) for tape in tapes):
                raise CutError(f"The noise model on {member.name} has {PICKS}. {EVERY_READOUT}.")


def _picks_measurements(bound: BoundTransform, tape: QuantumScript) -> bool:
    """Return whether a noise model's ``meas_map`` applies to some measurements and not others."""
    model = bound.args[0] if bound.args else bound.kwargs["noise_model"]
    return any(
        len({bool(condition(m)) for m in _stand_ins(measurement)}) > 1
        for condition in model.meas_map
        for measurement in tape.measurements
    )


def _stand_ins(measurement: MeasurementProcess) -> Iterator[MeasurementProcess]:
    yield measurement
    for wire in measurement.wires:
        yield from (kind(wires=[wire]) for kind in (qml.probs, qml.sample, qml.counts))
        yield from (kind(qml.Z(wire)) for kind in (qml.expval, qml.var))


def _refuse(bound: BoundTransform, fault: str, way_out: str = APPLY_FIRST) -> NoReturn:
    name = getattr(bound.tape_transform, "__name__", bound.pass_name)
    raise CutError(f"The transform {name}, applied after wc.cut_circuit, {fault}. {way_out}")
