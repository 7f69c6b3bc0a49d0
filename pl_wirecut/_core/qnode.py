"""The QNode that ``cut_circuit`` returns, and the transform that does its cutting."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_wirecut._compat.calling_tool import calling_tool
from pl_wirecut._compat.queuing import queue_lock, recording_own_thread
from pl_wirecut._core.cutter import Cutter
from pl_wirecut._core.designs import Design
from pl_wirecut._core.devices import adopt
from pl_wirecut._core.devices.preparation import for_any_device
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.outer_transforms import LostPhasesError, OuterTransforms
from pl_wirecut._core.execution.rounds import (
    preview_circuits,
    runs_in_rounds,
    with_outer_transforms,
)
from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.normalisation import Differentiation
from pl_wirecut._core.operators.tapes import Transformed, unchanged
from pl_wirecut._core.options import cutter_for
from pl_wirecut._core.protocols import Static
from pl_wirecut._core.qpd.gate_marker import GateCut

PICKLE_VERSION = 2
UNBATCHING = (qml.batch_params.tape_transform, qml.batch_input.tape_transform)
"""Transforms that index the whole circuit's parameters. They always run before the cut."""
UNSUITED = {
    qml.QNSPSAOptimizer: "runs whole circuits on the QNode's device",
    qml.ShotAdaptiveOptimizer: "takes a gradient from each single shot",
}


class CutQNode(qml.QNode):
    """A QNode that has been decorated with ``cut_circuit``.

    A PennyLane transform cannot see the transforms that are applied after it. At each call this
    QNode hands those to the cut, so that they also reach circuits that are chosen only at run time,
    such as the adaptive protocol's.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with queue_lock():
            plain = as_run(self, is_called=True)
            plain.func = recording_own_thread(plain.func)
            return plain(*args, **kwargs)

    def __copy__(self) -> "CutQNode":
        return _as_cut(super().__copy__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle the QNode, and rebuild its cutter from the saved options and seeds."""
        self.__dict__.update(state)
        for step in self.compile_pipeline:
            if isinstance(step, CutStep) and step.saved is not None:
                step.restore(self)

    def update(self, **kwargs: Any) -> "CutQNode":
        """Return a copy with other settings. A new device or ``diff_method`` gets a new cutter."""
        if "device" in kwargs:
            kwargs["device"] = _runner(kwargs["device"], self.device.fast_simulation)
        node = _as_cut(super().update(**kwargs))
        if kwargs.keys() & {"device", "diff_method"}:
            place, pipeline = _place(node), node.compile_pipeline
            options = pipeline.pop(place).options
            rest = _taken_from(pipeline, place)
            pipeline += qml.CompilePipeline([CutStep(cutter_for(node, **options), options), *rest])
        return node


class SavedSeeds(NamedTuple):
    """The random state of a pickled cut: its seed, its generator, and the designs it has found."""

    seed: int | None
    rng: np.random.Generator
    designs: dict[int, Design]


class CutStep(BoundTransform):
    """The transform in a QNode's pipeline that cuts its tapes. It pickles as its options.

    Args:
        cutter: Does the cutting. It is ``None`` only while the QNode is being unpickled.
        options: The arguments of ``cut_circuit`` from which the cutter was made.
        saved: The state to give to a new cutter, once the unpickled QNode is whole.
    """

    def __init__(
        self, cutter: Cutter | None, options: dict[str, Any], saved: SavedSeeds | None = None
    ) -> None:
        super().__init__(cut_with, (cutter,))
        self.options, self.saved = options, saved

    def __reduce__(self) -> tuple:
        cutter = self.args[0]
        designs = getattr(cutter.options.design, "found", {})
        return load_cut, (PICKLE_VERSION, self.options, cutter.seed, cutter.options.rng, designs)

    def __copy__(self) -> "CutStep":
        return CutStep(self.args[0], self.options)

    def __deepcopy__(self, memo: dict) -> "CutStep":
        return CutStep(*deepcopy((self.args[0], self.options), memo))

    def restore(self, qnode: qml.QNode) -> None:
        """Rebuild the cutter of an unpickled QNode, so that it continues from the saved seeds."""
        assert self.saved is not None
        options: dict[str, Any] = {**self.options, "seed": self.saved.seed}
        cutter = cutter_for(qnode, **options)
        getattr(cutter.options.design, "found", {}).update(self.saved.designs)
        cutter = replace(cutter, options=replace(cutter.options, rng=self.saved.rng))
        CutStep.__init__(self, cutter, self.options)


def load_cut(version: int, options: dict[str, Any], *seeds: Any) -> CutStep:
    """Unpickle a ``CutStep`` from its format version, its options and ``SavedSeeds``'s fields."""
    if version > PICKLE_VERSION:
        raise CutError(
            f"This QNode was pickled in format version {version}, by a newer pl-wirecut. This "
            f"release reads up to version {PICKLE_VERSION}: upgrade it."
        )
    return CutStep(None, options, SavedSeeds(*seeds))


def cut_qnode(qnode: qml.QNode, options: dict[str, Any], fast_simulation: bool) -> CutQNode:
    """Return a copy of a QNode that cuts its circuit and runs the fragments on the same device.

    Args:
        qnode: The user's QNode. It is not changed.
        options: The keyword arguments of ``cutter_for``.
        fast_simulation: Whether the built-in simulator may stand in for the device.
    """
    if any(bound.tape_transform is cut_with.tape_transform for bound in qnode.compile_pipeline):
        raise CutError("This QNode is cut already. Apply wc.cut_circuit once.")
    node = qnode.update(device=_runner(qnode.device, fast_simulation))
    node.compile_pipeline.append(CutStep(cutter_for(node, **options), options))
    return _as_cut(node)


def as_run(node: qml.QNode, rounds: bool = True, is_called: bool = False) -> qml.QNode:
    """Return a plain QNode that does what calling a cut QNode does.

    Its last transform is the cut, which also applies the transforms that came after it.

    Args:
        node: A cut QNode. Any other is returned as it is.
        rounds: Whether ``"auto"`` may take a protocol that chooses circuits at run time.
        is_called: Whether the QNode will be executed, and not only inspected. Only then may a
            broadcast tape stay whole, in place of one set of circuits for each item.
    """
    if not isinstance(node, CutQNode):
        return node
    place, plain = _place(node), qml.QNode.__copy__(node)
    pipeline = plain.compile_pipeline
    step, *rest = _taken_from(pipeline, place)
    early = [bound for bound in rest if bound.tape_transform in UNBATCHING]
    outer = OuterTransforms(
        tuple(bound for bound in rest if bound.tape_transform not in UNBATCHING)
    )
    rounds = rounds and not outer and node.execute_kwargs["max_diff"] == 1
    cutter = step.args[0] if rounds else _with_plain_circuits(step.args[0])
    if outer and not (traits := cutter.options.traits).takes_reductions:  # it may be a noise model
        traits = replace(traits, may_add_noise=True, has_noise_model=True)
        cutter = replace(cutter, options=replace(cutter.options, traits=traits))
    options = replace(cutter.options, whole_batches=is_called and not outer, outer=outer)
    cutter = replace(cutter, options=options)
    pipeline += qml.CompilePipeline([*early, BoundTransform(cut_with, (cutter, outer))])
    return plain


@qml.transform
def cut_with(
    tape: QuantumScript, cutter: Cutter, outer: OuterTransforms | None = None
) -> Transformed:
    """Cut a QNode's tape, and apply to its subexperiments the transforms that follow the cut.

    Args:
        tape: The whole circuit.
        cutter: Does the cutting.
        outer: The transforms that follow the cut. It is ``None`` when the QNode is not being
            called, and one of PennyLane's tools, such as ``qml.draw``, asks for its tapes.
    """
    if outer is None:
        with queue_lock():
            return _for_tool(tape, cutter)
    tapes, finish = cutter.cut(tape)
    if (gate := _cut_gate_without_shift_rule(tapes)) is not None:
        if cutter.protocol is None and cutter.options.traits.prefers_rounds:
            return cut_with(tape, _with_plain_circuits(cutter), outer)
        raise CutError(
            "A protocol that chooses its circuits at run time cannot differentiate the cut gate "
            f"{gate.label()} on wires {gate.wires.tolist()}, which has no shift rule. Write it "
            "with rotations, or use protocol='static' with shots enough for all its circuits."
        )
    try:
        tapes, restore = with_outer_transforms(outer, tapes)
    except LostPhasesError:
        if cutter.protocol is not None:
            raise
        return cut_with(tape, replace(cutter, protocol=Static()), outer)
    return tapes, lambda results: finish(restore(results))


@qml.QueuingManager.stop_recording()
def _cut_gate_without_shift_rule(tapes: Sequence[QuantumScript]) -> GateCut | None:
    """Find a cut gate that has no shift rule, among circuits whose protocol adapts at run time.

    Such a protocol needs the gate's own rule, because decomposing the gate would lose its
    ``GateCut`` marker. The result is ``None`` if there is no such gate.
    """
    gates = (op for tape in filter(runs_in_rounds, tapes) for op in tape.operations)
    cut = (op for op in gates if type(op) is GateCut)
    return next((op for op in cut if not Differentiation().accepts(op)), None)


def _for_tool(tape: QuantumScript, cutter: Cutter) -> Transformed:
    """Return the tapes that the calling tool needs: ``qml.draw``, ``construct_tape`` or another."""
    tool, its_caller = calling_tool()
    if tool == qml.workflow.construct_tape.__module__:
        for optimiser, fault in UNSUITED.items():
            if its_caller == optimiser.__module__:
                raise CutError(
                    f"{optimiser.__name__} {fault}, which no cut circuit can do. Use an optimiser "
                    "that only calls or differentiates the QNode, such as SPSAOptimizer or Adam."
                )
        return unchanged(tape)  # one tape can only be the whole circuit
    if tool in (qml.draw.__module__, qml.specs.__module__):
        is_traced = any(map(qml.math.is_abstract, tape.get_parameters(trainable_only=False)))
        tapes, finish = (_with_plain_circuits(cutter) if is_traced else cutter).cut(tape)
        return preview_circuits(tapes), finish
    tapes, finish = _with_plain_circuits(cutter).cut(tape)  # the caller may run them anywhere
    with_outer_transforms(OuterTransforms(), tapes)
    if any(map(runs_in_rounds, tapes)):  # only the cut QNode's own device can run these
        return tapes, finish
    return for_any_device(cutter.options.traits, (tapes, finish))


def _with_plain_circuits(cutter: Cutter) -> Cutter:
    """Keep to circuits that are known in advance, and that the device itself can run."""
    traits = replace(cutter.options.traits.without_stand_ins(), prefers_rounds=False)
    return replace(cutter, options=replace(cutter.options, traits=traits))


def _runner(device: Any, fast_simulation: bool) -> Runner:
    if isinstance(device, Runner):
        device = device.device
    if not isinstance(device, qml.devices.Device):  # a facade also passes for a LegacyDevice
        device = qml.devices.LegacyDeviceFacade(device)
    return Runner(adopt(device), fast_simulation)


def _as_cut(node: qml.QNode) -> CutQNode:
    node.__class__ = CutQNode  # PennyLane copies a subclass as a plain QNode
    return node


def _place(node: qml.QNode) -> int:
    for place, bound in enumerate(node.compile_pipeline):
        if isinstance(bound, CutStep):
            return place
    raise CutError(
        "A transform has taken the cut out of this QNode, as qml.add_noise does with an early "
        "level. Apply that transform before wc.cut_circuit."
    )


def _taken_from(pipeline: qml.CompilePipeline, place: int) -> Sequence[BoundTransform]:
    """Remove the transforms from index ``place`` onwards, and return them."""
    taken = list(pipeline)[place:]
    while len(pipeline) > place:
        pipeline.pop()
    return taken
