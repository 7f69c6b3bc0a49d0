"""Cutting one tape: measurements → task → protocol → circuits, and their results back again."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.execution.simulators.branches import with_final_measurement
from pl_wirecut.finding import place_cuts
from pl_wirecut.measurements.quantities import BitstringFunction
from pl_wirecut.measurements.readout import Readout
from pl_wirecut.planning.expansion import flatten
from pl_wirecut.planning.plan import Cut, CutPlan
from pl_wirecut.protocols import Protocol, choose
from pl_wirecut.protocols.base import Cost, Job, check_shots
from pl_wirecut.protocols.task import Options, Task
from pl_wirecut.support.arrays import Array, as_vector, constant_like, of_one_type

Batch = tuple[Sequence[QuantumScript], Callable[[Sequence[Any]], Any]]


@dataclass(frozen=True)
class Preparation:
    """Everything decided about one value before any circuit is built."""

    readout: Readout
    task: Task
    protocol: Protocol
    cost: Cost
    reason: str

    @property
    def plan(self) -> CutPlan:
        partition, cost = self.task.partition, self.cost
        links = zip(partition.links, cost.gammas, strict=True)
        cuts = tuple(Cut(link.wires, gamma, link.source, link.target) for link, gamma in links)
        return CutPlan(
            self.protocol,
            self.reason,
            partition.fragments,
            cuts,
            cost.circuits,
            cost.least_shots,
            self.readout.norm,
            cost.notes,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Cutter:
    """The options of one ``cut_circuit``, with what is known of the device."""

    protocol: Protocol | None
    auto_cutter: bool
    function: BitstringFunction | None
    seed: int | None
    options: Options

    def __repr__(self) -> str:
        return f"protocol={self.protocol or 'auto'}"

    @qml.QueuingManager.stop_recording()
    def cut(self, tape: QuantumScript) -> Batch:
        """The circuits to run in place of a tape, and the function that gives its results."""
        if tape.shots.has_partitioned_shots:
            return _joined([self.cut(tape.copy(shots=shots)) for shots in tape.shots], tuple)
        if tape.batch_size is not None:
            items, stack = qml.transforms.broadcast_expand(tape)
            return _joined([self.cut(item) for item in items], _stacker(tape, stack))
        prepared = self.prepare(tape)
        task = prepared.task
        check_shots(task, prepared.protocol, prepared.cost)
        self._warn_if_uncut(task)
        job = prepared.protocol.job(task) if task.partition.fragments else _no_job(task)

        def results(outputs: Sequence[Any]) -> Any:
            values = job.values(of_one_type(list(map(_checked_vector, outputs, job.tapes))))
            if task.partition.idle and not task.function:
                values = values * constant_like(task.terms.idle_factors, values)
            found = prepared.readout.results(_like_parameters(values, tape))
            return found[0] if len(found) == 1 else found

        if self.options.on_qnode:
            return list(map(_for_runner, job.tapes)), results
        return job.tapes, results

    @qml.QueuingManager.stop_recording()
    def prepare(self, tape: QuantumScript) -> Preparation:
        """Plan one value of a tape, or raise a ``CutError``."""
        shots, wires = tape.shots.total_shots, self.options.traits.wires
        all_wires = _default_wires(tape, wires)
        readout = Readout(tape.measurements, all_wires, shots, self.function, self.options.rng)
        if self.auto_cutter and wires is not None:
            tape = place_cuts(
                tape, len(wires), seed=self.seed, max_circuits=self.options.max_circuits
            )
        operations = list(flatten(tape.operations))
        task = Task(
            operations, readout.words, readout.weights, readout.function, shots, self.options
        )
        return Preparation(readout, task, *choose(self.protocol, task))

    def _warn_if_uncut(self, task: Task) -> None:
        partition = task.partition
        if self.auto_cutter or partition.links or not partition.fragments:
            return
        is_marked = any(isinstance(op, qml.WireCut) for op in task.operations)
        if not is_marked or partition.width == len({w for op in task.operations for w in op.wires}):
            warnings.warn("No qml.WireCut divides this circuit, so it runs uncut.", stacklevel=2)


def _for_runner(tape: QuantumScript) -> QuantumScript:
    tape = with_final_measurement(tape)
    # Frameworks mark their own. A gradient transform placed after the cut must find none, as the
    # contraction of its results would not be the gradient.
    tape.trainable_params = []
    return tape


def _checked_vector(output: Any, tape: QuantumScript) -> Array:
    vector = as_vector(output)
    if len(vector) != (tape.batch_size or 1) * sum(prod(m.shape()) for m in tape.measurements):
        raise CutError(
            "A transform applied after wc.cut_circuit changed the shape of the fragments' results. "
            "For a gradient, use jax.grad, qml.grad or Torch on the cut QNode."
        )
    return vector


def _default_wires(tape: QuantumScript, available: Sequence[Hashable] | None) -> Sequence[Hashable]:
    """The wires of a measurement that names none, in the order that PennyLane would give them."""
    if all(measurement.wires for measurement in tape.measurements):
        return ()
    if available is not None and set(tape.wires) <= set(available):
        return available
    numbers = range(len(tape.wires))
    return numbers if set(tape.wires) == set(numbers) else tape.wires


def _no_job(task: Task) -> Job:
    """No gate reaches the measured wires, so every bit is 0."""
    if task.function:
        values = np.array([task.function(np.zeros(len(task.measured), dtype=int))], dtype=float)
    else:
        values = np.ones(len(task.terms.idle_factors))
    return Job([], lambda _: values)


def _like_parameters(values: Array, tape: QuantumScript) -> Array:
    """Values in the caller's framework, even if none of the caller's parameters reached them."""
    if not isinstance(values, np.ndarray) and qml.math.get_interface(values) != "torch":
        return values
    parameters = [p for p in tape.get_parameters(trainable_only=False) if not isinstance(p, float)]
    interface = qml.math.get_interface(*parameters) if parameters else "numpy"
    if interface == "torch":
        values = qml.math.asarray(values, like="torch")
        trained = next((p for p in parameters if qml.math.requires_grad(p)), None)
        return (
            values if trained is None or values.requires_grad else values + 0 * trained.real.sum()
        )
    return qml.math.asarray(values, like="jax") if interface == "jax" else values


def _stacker(tape: QuantumScript, stack: Callable) -> Callable:
    """Counts cannot be stacked, so PennyLane lists them."""
    is_counts = [isinstance(m, qml.measurements.CountsMP) for m in tape.measurements]
    if not any(is_counts):
        return stack
    if len(is_counts) == 1:
        return list
    return lambda items: tuple(
        list(column) if counts else qml.math.stack(column)
        for column, counts in zip(zip(*items, strict=True), is_counts, strict=True)
    )


def _joined(batches: Sequence[Batch], combine: Callable) -> Batch:
    def results(outputs: Sequence[Any]) -> Any:
        rest = iter(outputs)
        return combine([finish(tuple(islice(rest, len(tapes)))) for tapes, finish in batches])

    return [tape for tapes, _ in batches for tape in tapes], results
