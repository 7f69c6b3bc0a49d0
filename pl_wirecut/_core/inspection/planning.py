"""``plan``: report what a cut QNode would do, without running it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig, MCMConfig
from pennylane.exceptions import DeviceError, QuantumFunctionError
from pennylane.tape import QuantumScript

from pl_wirecut._compat.queuing import queue_lock
from pl_wirecut._core.arrays import Array
from pl_wirecut._core.cutter import Cutter, PreparedCut
from pl_wirecut._core.devices.usage import has_meter
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.branches.executor import runs_on_device
from pl_wirecut._core.execution.dispatch import by_kind
from pl_wirecut._core.execution.outer_transforms import OuterTransforms
from pl_wirecut._core.inspection.dry_run import DryRunDevice, differentiate, dry_run
from pl_wirecut._core.normalisation import items_of
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.planning.plan import CutPlan
from pl_wirecut._core.protocols import Dynamic, Exact
from pl_wirecut._core.protocols.exact import shared
from pl_wirecut._core.protocols.exact.protocol import simulation_of
from pl_wirecut._core.protocols.nominal_variance import is_monte_carlo
from pl_wirecut._core.protocols.part import Part
from pl_wirecut._core.protocols.static.sampled_settings import must_draw
from pl_wirecut._core.protocols.tomography.circuits import sides_of
from pl_wirecut._core.qnode import as_run, cut_with
from pl_wirecut._core.reconstruction.statistics import RawBits
from pl_wirecut._core.subexperiments.numpy_parameters import with_numbers
from pl_wirecut._core.subexperiments.reduction import SampleReduction

MOST_TRIALS = 100_000


def plan(
    cut_qnode: qml.QNode, gradient: bool = False, *, argnums: int | Sequence[int] | None = None
) -> Callable[..., CutPlan]:
    """Return a function that takes the QNode's arguments and returns its :class:`CutPlan`.

    Nothing is run or submitted. With a batch or a shot vector, it is the plan for the first item of
    each, except that its executions, jobs and QPU time are those of the whole call.

    Args:
        cut_qnode: A QNode under :func:`cut_circuit`.
        gradient: Plan one value with its gradient. Arrays of Autograd or Torch are trained if they
            require a gradient. Other arguments are differentiated as ``jax.grad`` would.
        argnums: The positions of the trained arguments, in JAX or Autograd.

    >>> print(wc.plan(circuit)(0.3))
    protocol     exact (no shots, on a state-vector simulator)
    executor     default.qubit
    width        2
    gamma        3
    circuits     2
    fragment 0   wires 0, 1
    fragment 1   wires 1, 2
    cut 0 → 1    wires 1; gamma 3
    """
    find_cutter(cut_qnode)
    if not isinstance(gradient, bool) or (argnums is not None and not gradient):
        raise CutError("gradient is True or False, and argnums needs gradient=True.")

    def planner(*args: Any, **kwargs: Any) -> CutPlan:
        planned = _Planner(cut_qnode, gradient)
        with queue_lock():
            if gradient:
                differentiate(planned.run, cut_qnode, args, kwargs, argnums)
            else:
                planned.run(cut_qnode.construct(args, kwargs))
        return planned.plan

    return planner


class _Planner:
    """Plans one call of a QNode. A gradient of ``run`` adds its circuits to the plan."""

    def __init__(self, cut_qnode: qml.QNode, gradient: bool) -> None:
        self._qnode, self._gradient = cut_qnode, gradient
        self._device: DryRunDevice | None = None

    def run(self, tape: QuantumScript) -> Array:
        qnode, prepared = self._qnode, prepare(self._qnode, tape)
        prepared.warn_of_forecast()
        parts, is_metered = prepared.parts.parts, has_meter(qnode.device)
        is_packed_by_others = prepared.parts.whole.options.traits.packs and not is_metered  # a pool
        self._plan = replace(
            prepared.plan.run_by([executors_of(qnode, part) for part in parts]),
            is_upper_bound=is_packed_by_others or not all(map(_is_known_in_advance, parts)),
            with_gradient=self._gradient,
        )
        if not tape.shots or is_traced(tape):
            return 0.0
        if not (self._gradient or is_metered):
            whole = as_run(qnode).compile_pipeline[: find_cutter(qnode)[0]]([tape])[0]
            shots = sum(each.shots.total_shots * (each.batch_size or 1) for each in whole)
            self._plan = replace(self._plan, executions=shots * bool(self._plan.fragments))
            return 0.0
        if not self._gradient and qml.math.get_interface(0.0, *tape.data) == "jax":
            tape = with_numbers(tape)  # inside jax.grad, the shifts would run with the value
        tape, scale = _with_few_trials(tape, parts)
        try:
            device = DryRunDevice(qnode.device.device, self._plan.is_upper_bound, scale)
            total, self._device = dry_run(qnode, tape, device), device
        except (CutError, DeviceError, QuantumFunctionError) as refusal:
            # The plan is how a user finds out what the call would need.
            notes = *self._plan.notes, f"This call would be refused: {refusal}"
            self._plan, total = replace(self._plan, notes=notes), 0.0
        return total

    @property
    def plan(self) -> CutPlan:
        if self._device is None:
            return self._plan
        executions, jobs, seconds = self._device.usage
        circuits = self._device.circuits if self._gradient else self._plan.num_circuits
        return replace(
            self._plan, num_circuits=circuits, executions=executions, jobs=jobs, qpu_seconds=seconds
        )


def _with_few_trials(tape: QuantumScript, parts: Sequence[Part]) -> tuple[QuantumScript, int]:
    """Divide the shots of a tape whose many Monte Carlo trials would be made up one by one.

    Returns:
        The tape, and the number by which its shots were divided. They are rounded up.
    """
    draws = (p.cost.runs_in_rounds and is_monte_carlo(p.task, p.protocol, p.cost) for p in parts)
    if (scale := min(tape.shots) // MOST_TRIALS) < 2 or not any(draws):
        return tape, 1
    spare = 2 * sum(len(part.task.partition.fragments) for part in parts)  # trials round down
    return tape.copy(shots=[shots // scale + spare for shots in tape.shots]), scale


def _is_known_in_advance(part: Part) -> bool:
    """Return whether a part's circuits and shots depend on no result and no random draw."""
    task = part.task
    if not part.cost.runs_in_rounds:
        return True
    return part.protocol == "static" and not (
        task.function or must_draw(task, task.decompositions())
    )


def find_cutter(cut_qnode: Any) -> tuple[int, Cutter]:
    """Return the index of the cut among a QNode's transforms, and its ``Cutter``.

    Raises:
        CutError: If the QNode is not under ``cut_circuit``.
    """
    for place, bound in enumerate(getattr(as_run(cut_qnode), "compile_pipeline", ())):
        if bound.tape_transform is cut_with.tape_transform:
            return place, bound.args[0]
    raise CutError(
        f"Expected a QNode under wc.cut_circuit, but got {type(cut_qnode).__name__} without it. "
        "Pass the cut QNode itself, before any jax.jit or jax.grad."
    )


def prepare(cut_qnode: qml.QNode, tape: QuantumScript) -> PreparedCut:
    """Work out how a QNode's tape would be cut, without running it.

    The transforms that precede ``cut_circuit`` are applied first. Only their first circuit is
    planned, and of that only the first item of a batch or of a shot vector.
    """
    place, cutter = find_cutter(cut_qnode)
    if not is_traced(tape):  # so that trainable coefficients count for their size
        tape = tape.copy(measurements=with_numbers(tape.copy(operations=[])).measurements)
    tape = as_run(cut_qnode).compile_pipeline[:place]([tape])[0][0]
    tape = items_of(tape)[0][0]
    return cutter.prepare(tape.copy(shots=next(iter(tape.shots), None)))


def is_traced(tape: QuantumScript) -> bool:
    """Return whether ``jax.jit`` or ``jax.vmap`` hides the value of any of a tape's parameters."""
    return any(map(qml.math.is_abstract, tape.get_parameters(trainable_only=False)))


BUILT_IN = "built-in simulator"


def executors_of(cut_qnode: qml.QNode, part: Part) -> list[str]:
    """Name what runs a part's subexperiments: the built-in simulator, the device, or both.

    A part is a group of observables that runs as a circuit of its own. Names may repeat.
    """
    runner, settings = cut_qnode.device, cut_qnode.execute_kwargs
    asked = ExecutionConfig(
        gradient_method=cut_qnode.diff_method,
        mcm_config=MCMConfig(mcm_method=settings["mcm_method"]),
    )
    if not part.task.partition.fragments:
        return []
    if isinstance(part.protocol, Exact) and simulation_of(part.task) is shared.job:
        widths = (fragment.width for fragment in part.task.partition.fragments)
        return [runner.name if runs_on_device(runner.device, w) else BUILT_IN for w in widths]
    if isinstance(part.protocol, Exact) or not runner.may_simulate:
        return [runner.name]
    outer: OuterTransforms = as_run(cut_qnode).compile_pipeline[-1].args[1]
    examples, _ = outer([_example(part, fragment) for fragment in part.task.partition.fragments])
    batches = ([examples[i] for i in numbers] for numbers in by_kind(examples))
    return [BUILT_IN if runner.simulates(tapes, asked) else runner.name for tapes in batches]


def _example(part: Part, fragment: Fragment) -> QuantumScript:
    """Build a stand-in for a fragment's subexperiments, to decide what would run them.

    It has the fragment's own gates, none of its cuts' operations, and a dummy measurement.
    """
    task = part.task
    wires = task.wires[: fragment.width + (fragment.index in part.cost.borrowers)]
    has_reduction = task.shots or isinstance(part.protocol, Dynamic)
    if has_reduction or any(side.measures for side in sides_of(fragment, task.decompositions())):
        measurement = SampleReduction(RawBits(len(wires)), wires)
    else:
        measurement = qml.expval(qml.prod(*map(qml.Z, wires)))
    return QuantumScript(task.gates(fragment), [measurement], task.shots)
