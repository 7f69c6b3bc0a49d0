"""Cut one tape: plan it, build its subexperiments, and rebuild its results from theirs."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array, as_vector, of_one_type
from pl_wirecut._core.cut_finding import (
    AutoCutter,
    ErrorMinimiser,
    FragmentLimits,
    Objective,
    Pricing,
    Problem,
    SearchOptions,
    opened,
)
from pl_wirecut._core.devices.error_model import ErrorModel
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.dispatch import NEEDS_PLAIN_CIRCUITS
from pl_wirecut._core.measurements.product_observables import ProductObservable
from pl_wirecut._core.measurements.quantities import BitstringFunction
from pl_wirecut._core.measurements.results import ResultBuilder, takes_batches
from pl_wirecut._core.measurements.wide_observables import in_eigenbases
from pl_wirecut._core.noise_warning import NoiseCheck
from pl_wirecut._core.normalisation import items_of, normalise, simplified
from pl_wirecut._core.operators.tapes import Transformed, concatenated
from pl_wirecut._core.planning.deferral import deferred
from pl_wirecut._core.planning.gate_cuts import marked, unmarked
from pl_wirecut._core.planning.light_cone_groups import MarkedCircuit
from pl_wirecut._core.planning.plan import CutPlan
from pl_wirecut._core.protocols import Dynamic, Exact, Protocol
from pl_wirecut._core.protocols.base import Cost
from pl_wirecut._core.protocols.noise_forecast import NoiseForecast
from pl_wirecut._core.protocols.parts import Parts
from pl_wirecut._core.protocols.task import CutOptions, Task
from pl_wirecut._core.qpd.gate_marker import GateCut


@dataclass(frozen=True)
class PreparedCut:
    """Everything that is decided about cutting one tape before any circuit is built.

    Attributes:
        result_builder: Turns the values of the observables into the tape's results.
        parts: The observables in groups, each with its own smaller circuit, fragments and protocol.
        choice: Says how ``auto_cutter`` made the circuit fit, or is empty.
        forecast: Under ``minimize="error"``, makes the forecast of the errors on the device.
    """

    result_builder: ResultBuilder
    parts: Parts
    choice: str = ""
    forecast: Callable[[], NoiseForecast] | None = None

    @property
    def cost(self) -> Cost:
        return self.parts.cost

    @property
    def plan(self) -> CutPlan:
        plan = self.parts.plan(self.result_builder.norm, self.choice)
        if self.forecast is None or self.parts.shortfall:
            return plan
        forecast = self.forecast()
        uncut = forecast.predict(forecast.uncut) if forecast.uncut else None
        return replace(plan, prediction=forecast.predict(self.parts), uncut_prediction=uncut)

    def warn_of_forecast(self) -> None:
        """Warn if the forecast of the error swamps a result, whether or not a call has done so."""
        NoiseCheck(self.result_builder, self.parts, set()).before_running()


@dataclass(frozen=True, eq=False, repr=False)
class Cutter:
    """Cuts tapes with the options of one ``cut_circuit`` call, for one device.

    Attributes:
        protocol: The protocol that the user named, or ``None`` for ``"auto"``.
        auto_cutter: Whether to search for cuts.
        function: The user's ``classical_processing_fn``.
        seed: The seed of the search for cuts.
        options: The other options, with the device's capabilities.
        mcm_method: The QNode's own method for mid-circuit measurements.
        finder: Searches for cuts, and remembers them from one call to the next.
        warned: The numbers of shots at which it has warned of noise, or ``None`` if it must not.
        minimiser: Takes the finder's place under ``minimize="error"``.
    """

    protocol: Protocol | None
    auto_cutter: bool
    function: BitstringFunction | None
    seed: int | None
    options: CutOptions
    mcm_method: str | None = None
    finder: AutoCutter = field(default_factory=AutoCutter)
    warned: set[int] | None = field(default_factory=set)
    minimiser: ErrorMinimiser | None = None

    def __repr__(self) -> str:
        return f"protocol={self.protocol or 'auto'}"

    @qml.QueuingManager.stop_recording()
    def cut(self, tape: QuantumScript) -> Transformed:
        """Cut a tape into subexperiments.

        A protocol that chooses its circuits at run time, as the adaptive one does, cannot list them
        here. It gives a tape that stands for them, which only the cut QNode's own device can run.

        Returns:
            The tapes to run, and a function from their results to those of the uncut tape.

        Raises:
            CutError: If the tape cannot be cut as asked.
        """
        if tape.shots.has_partitioned_shots:
            return concatenated([self.cut(tape.copy(shots=shots)) for shots in tape.shots])
        prepared = self._prepare_batch(tape) if tape.batch_size else self.prepare(tape)
        if prepared is None:
            items, stack = items_of(tape)
            return concatenated([self.cut(item) for item in items], _stacker(tape, stack))
        noise = NoiseCheck(prepared.result_builder, prepared.parts, self.warned)
        noise.before_running()
        parts = prepared.parts
        for warning in {parts.warning, *(part.cost.warning for part in parts.parts)} - {""}:
            warnings.warn(warning, stacklevel=2)
        job = parts.job(noise.watch)
        if not (self.auto_cutter or parts.warning or parts.has_resets):
            _warn_if_uncut(parts.costliest.task)

        def results(outputs: Sequence[Any]) -> Any:
            values = job.values(of_one_type(list(map(_checked_vector, outputs, job.tapes))))
            values = qml.math.transpose(values) if tape.batch_size else values
            found = prepared.result_builder.results(_like_parameters(values, tape))
            noise.after_running(found)
            return found[0] if len(found) == 1 else found

        if self.options.on_qnode:
            return list(map(_for_runner, job.tapes)), results
        return job.tapes, results

    @qml.QueuingManager.stop_recording()
    def prepare(self, tape: QuantumScript) -> PreparedCut:
        """Choose a tape's fragments and protocols, without building any subexperiment.

        Raises:
            CutError: If the tape cannot be cut as asked.
        """
        shots, wires = tape.shots.total_shots, self.options.traits.wires
        all_wires = _default_wires(tape, wires)
        rotations, measurements = in_eigenbases(tape.measurements)
        result_builder = ResultBuilder(
            measurements, all_wires, shots, self.function, self.options.rng
        )
        gates = list(normalise([*tape.operations, *rotations], keep_barriers=True))
        operations = self._marked(gates, result_builder.observables, shots)
        task = Task(
            operations,
            result_builder.observables,
            result_builder.weights,
            result_builder.function,
            shots,
            self.options,
            tape.batch_size,
            result_builder.samples,
            summands=result_builder.summands,
        )
        if task.reuses_qubits:
            _check_reuse(task, self.protocol)
        price = partial(Parts.of, task, self.protocol)
        if not self.auto_cutter:
            return PreparedCut(result_builder, price(_as_one(task, operations)))
        search = self._problem(task, gates), self._rules(task), price
        if self.minimiser is None:
            return PreparedCut(result_builder, *self.finder.choose(*search))
        forecast = cache(partial(self._forecast, self.minimiser.model, task, result_builder))
        parts = self.minimiser.choose(*search, forecast)
        return PreparedCut(result_builder, parts, f"{parts}, for the least error", forecast)

    def _forecast(self, model: ErrorModel, task: Task, results: ResultBuilder) -> NoiseForecast:
        try:
            uncut = Parts.of(task, self.protocol, _as_one(task, unmarked(task.operations)))
        except CutError:
            uncut = None
        return NoiseForecast(model, results.ranges, uncut)

    def _marked(
        self, gates: Sequence[Operator], observables: Sequence[ProductObservable], shots: int | None
    ) -> list[Operator]:
        """Drop idle gates, defer measurements, and mark the gates that ``partition=`` cuts."""
        idle = {qml.Barrier} if self.options.traits.may_add_noise else {qml.Barrier, qml.Identity}
        operations = [op for op in gates if type(op) not in idle]
        if self.mcm_method in (None, "deferred"):
            # With shots, a conditional is cheaper: a controlled rotation needs twice the shifts.
            keep_conditionals = bool(shots and self.options.traits.mcm_method)
            operations = deferred(operations, observables, keep_conditionals)
        return marked(operations, self.options.groups)

    def _problem(self, task: Task, gates: Sequence[Operator]) -> Problem:
        """Describe a task to the finder. ``gates`` is its circuit before it was marked."""
        traits, objective = self.options.traits, Objective.SHOTS if task.shots else Objective.TIME
        return Problem(
            task.operations,
            partial(self._simplified, gates, task),
            task.observables,
            task.weights,
            task.shots,
            Objective.AS_RELEASED if traits.has_old_journal else objective,
            traits.is_simulator,
        )

    def _simplified(
        self, gates: Sequence[Operator], task: Task, width: int
    ) -> list[Operator] | None:
        """Return a marked circuit with fewer entangling gates, or ``None`` if none is found."""
        # The groups name the wires as they are, and each gate that is dropped would lose its noise.
        if self.options.groups or self.options.traits.has_noise_model:
            return None
        found = simplified(opened(gates, width))
        return None if found is None else self._marked(found, task.observables, task.shots)

    def _prepare_batch(self, tape: QuantumScript) -> PreparedCut | None:
        """Plan a broadcast tape as a whole, or return ``None`` if it must be unbatched first."""
        if not all(map(takes_batches, tape.measurements)):
            return None
        prepared = self.prepare(tape)
        return prepared if all(part.broadcasts for part in prepared.parts.parts) else None

    def _rules(self, task: Task) -> SearchOptions:
        """Return the constraints of the search for cuts, for this device and protocol."""
        traits, diff_method = self.options.traits, self.options.diff_method
        is_exact = self.protocol in (None, "exact") and not Exact().obstacle(task.on([]))
        can_measure = traits.mcm_method is not None and diff_method not in NEEDS_PLAIN_CIRCUITS
        limits = FragmentLimits(len(traits.wires or ()), acyclic=isinstance(self.protocol, Dynamic))
        reuses = task.reuses_qubits
        spare = int(not (is_exact or can_measure or reuses))  # for a cut gate to measure
        return SearchOptions(limits, int(self.seed or 0), Pricing.BY_VALUE, spare, reuses=reuses)


def _as_one(task: Task, operations: Sequence[Operator]) -> list[MarkedCircuit]:
    return [MarkedCircuit(tuple(range(len(task.observables))), operations)]


def _check_reuse(task: Task, protocol: Protocol | None) -> None:
    """Raise a ``CutError`` if the protocol or the device cannot make the resets of qubit reuse."""
    traits = task.options.traits
    if protocol is not None and not protocol.is_built_in:
        raise CutError(
            f"{type(protocol).__name__} is not one of the package's protocols, so its circuits "
            "may lack the resets of reuse_qubits=True. Leave one of the two options out."
        )
    if traits.must_defer(has_conditions=False):
        raise CutError(
            f"reuse_qubits=True needs a device that can measure and reset mid-circuit, and "
            f"{traits.name} cannot. Leave it out and cut the circuit, or use default.qubit, "
            "Lightning or a Qiskit backend that has a reset."
        )
    if traits.must_defer(any(isinstance(op, Conditional) for op in task.operations)):
        raise CutError(
            f"reuse_qubits=True leaves no spare wire, and {traits.name} needs those for this "
            "circuit's qml.cond. Leave the option out, or write the condition as a controlled gate."
        )


def _warn_if_uncut(task: Task) -> None:
    partition = task.partition
    if partition.links or not partition.fragments:
        return
    markers = {type(op) for op in task.operations} & {qml.WireCut, GateCut}
    is_whole = partition.width == len({wire for op in task.operations for wire in op.wires})
    if is_whole or not (markers or task.options.groups):
        marker = "wc.GateCut" if GateCut in markers else "qml.WireCut"
        remark = " A gate that separates nothing is cut only with shots."
        remark *= GateCut in markers and not task.shots
        warnings.warn(f"No {marker} divides this circuit, so it runs uncut.{remark}", stacklevel=2)


def _for_runner(tape: QuantumScript) -> QuantumScript:
    # The runner asks the framework which parameters are trained. A gradient transform placed after
    # the cut must find none, because the contraction of its results would not be the gradient.
    return type(tape)(tape.operations, tape.measurements, tape.shots, trainable_params=[])


def _checked_vector(output: Any, tape: QuantumScript) -> Array:
    vector = as_vector(output)
    if len(vector) != (tape.batch_size or 1) * sum(prod(m.shape()) for m in tape.measurements):
        raise CutError(
            "A transform applied after wc.cut_circuit changed the shape of the fragments' results. "
            "For a gradient, use jax.grad, qml.grad or Torch on the cut QNode."
        )
    return vector


def _default_wires(tape: QuantumScript, available: Sequence[Hashable] | None) -> Sequence[Hashable]:
    """Return the wires of a measurement that names none, in the order that PennyLane uses."""
    if all(measurement.wires for measurement in tape.measurements):
        return ()
    if available is not None and set(tape.wires) <= set(available):
        return available
    numbers = range(len(tape.wires))
    return numbers if set(tape.wires) == set(numbers) else tape.wires


def _like_parameters(values: Array, tape: QuantumScript) -> Array:
    """Convert the values to JAX or Torch if the tape's parameters are, even if none is used."""
    if not isinstance(values, np.ndarray) and qml.math.get_interface(values) != "torch":
        return values
    parameters = [p for p in tape.get_parameters(trainable_only=False) if not isinstance(p, float)]
    interface = qml.math.get_interface(*parameters) if parameters else "numpy"
    if interface == "torch":
        values = qml.math.asarray(values, like="torch")
        trained = next((p for p in parameters if qml.math.requires_grad(p)), None)
        # Added even where the values have a gradient, so that a trace is the same under no_grad.
        return values if trained is None else values + 0 * trained.real.sum()
    return qml.math.asarray(values, like="jax") if interface == "jax" else values


def _stacker(tape: QuantumScript, stack: Callable) -> Callable:
    """Return the function that joins the results of a broadcast batch's items.

    Counts are listed, as in PennyLane, because they cannot be stacked.
    """
    is_counts = [isinstance(m, qml.measurements.CountsMP) for m in tape.measurements]
    if not any(is_counts):
        return stack
    if len(is_counts) == 1:
        return list
    return lambda items: tuple(
        list(column) if counts else qml.math.stack(column)
        for column, counts in zip(zip(*items, strict=True), is_counts, strict=True)
    )
