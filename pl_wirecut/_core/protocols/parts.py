"""Estimate a circuit's results in parts, which share a shot budget and run in one batch.

A *part* is some of the observables with only the gates in their light cone, run as a smaller
circuit with its own cuts and protocol. Without ``auto_cutter``, the whole task is a single part.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like, is_jitting, of_one_type
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.measurements.product_observables import is_wide, num_terms
from pl_wirecut._core.planning.gate_cuts import marked
from pl_wirecut._core.planning.light_cone_groups import MarkedCircuit
from pl_wirecut._core.planning.plan import CutPlan
from pl_wirecut._core.planning.reuse import NO_REUSE_NEEDED, NO_REUSE_WITHOUT_SHOTS
from pl_wirecut._core.protocols.base import Cost, Job, Protocol, check_shots
from pl_wirecut._core.protocols.choice import choose
from pl_wirecut._core.protocols.forecast import TYPICAL, StateModel
from pl_wirecut._core.protocols.inner_cuts import (
    check_inner_cuts,
    check_their_noise,
    must_be_cut,
    runs_as_gate,
)
from pl_wirecut._core.protocols.nominal_variance import lasting_gammas
from pl_wirecut._core.protocols.part import Part, Watcher
from pl_wirecut._core.protocols.run_time import run_time
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.stacking import shape_of, stacked
from pl_wirecut._core.protocols.static.direct_samples import samples_directly
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.joining import overfull_fragment


@dataclass(frozen=True, eq=False)
class Parts:
    """A task divided into parts.

    Attributes:
        whole: The undivided task.
        parts: The parts. Each observable of ``whole`` is in exactly one.
        warning: Says why marked gates that separate nothing run as gates, if some do.
    """

    whole: Task
    parts: tuple[Part, ...]
    warning: str = ""

    @classmethod
    def of(cls, whole: Task, asked: Protocol | None, circuits: Sequence[MarkedCircuit]) -> "Parts":
        """Choose a protocol for each part, and divide the shots among the parts.

        Marked gates that separate nothing are cut if there are shots, and all the parts can afford
        it.

        Args:
            whole: The undivided task.
            asked: The protocol that the user named, or ``None`` for ``"auto"``.
            circuits: Each part's observables, and its gates with their cut markers.

        Returns:
            The parts. Too few shots are not yet an error, but show in ``shortfall``.

        Raises:
            CutError: If a part cannot run, or all together need more than ``max_circuits``.
        """
        if whole.samples:
            circuits = [own for circuit in circuits for own in _with_samples_apart(whole, circuit)]
        even = whole.shots and -(-whole.shots // len(circuits))
        groups, tasks = [c.observables for c in circuits], [_task(whole, c, even) for c in circuits]
        if not whole.shots:
            return cls._of_tasks(whole, asked, groups, tasks)
        cutting = [replace(task, inner_cuts=True) for task in tasks]
        if not any(task.partition.inner_links for task in cutting):
            return cls._of_tasks(whole, asked, groups, cutting)
        are_needed = not all(task.fits for task in tasks)  # for qubit reuse
        try:
            found = cls._of_tasks(whole, asked, groups, cutting)
            for part in found.parts:
                check_inner_cuts(part.task, part.cost)
            if not are_needed:
                found._check_shots()
                for part in found.parts:
                    check_their_noise(part.task, part.forecast)
        except CutError as refusal:
            if are_needed:
                raise CutError(must_be_cut(cutting, str(refusal))) from None
            uncut = cls._of_tasks(whole, asked, groups, tasks)
            return replace(uncut, warning=runs_as_gate(cutting, str(refusal)))
        return found

    @classmethod
    def _of_tasks(
        cls,
        whole: Task,
        asked: Protocol | None,
        groups: Sequence[tuple[int, ...]],
        tasks: Sequence[Task],
    ) -> "Parts":
        """Do the work of ``of``, given each part's observables and its task with even shots."""

        def part(observables: tuple[int, ...], task: Task) -> Part:
            return Part(observables, task, *choose(asked, task))

        shots, found = whole.shots, cls(whole, tuple(map(part, groups, tasks)))
        if len(tasks) == 1:
            return found
        if found.cost.circuits > whole.options.max_circuits:
            raise CutError(
                f"This plan needs {found.cost.circuits:,} circuits for its {len(tasks):,} "
                f"parts, past max_circuits={whole.options.max_circuits:,}. Measure fewer terms, "
                "or raise max_circuits."
            )
        if not shots or found.shortfall:
            return found
        # The total variance Σ v / n is least when the shots n are proportional to √v.
        needs = np.sqrt([p.nominal_variance for p in found.parts]).clip(max=1e150)
        if whole.samples:  # each real shot saves a sample from being repeated
            is_direct = np.array([samples_directly(p.task) for p in found.parts])
            needs[is_direct] = needs[is_direct].clip(min=needs[~is_direct].sum())
        shares = apportion(shots, needs, np.array([p.cost.least_shots for p in found.parts]))
        pairs = zip(found.parts, shares.tolist(), strict=True)
        return cls(
            whole, tuple(part(p.observables, replace(p.task, shots=n or 1)) for p, n in pairs)
        )

    @cached_property
    def costliest(self) -> Part:
        """The part with the largest nominal variance, which takes the most shots."""
        if len(self.parts) == 1:
            return self.parts[0]
        return max(self.parts, key=lambda part: part.nominal_variance)

    @cached_property
    def cost(self) -> Cost:
        """The total cost of all the parts."""
        costs = [part.cost for part in self.parts]
        if len(costs) == 1:
            return costs[0]
        return Cost(
            gammas=tuple(gamma for cost in costs for gamma in cost.gammas),
            circuits=sum(cost.circuits for cost in costs),
            least_shots=sum(cost.least_shots for cost in costs),
            ample_shots=sum(cost.ample_shots for cost in costs),
            runs_in_rounds=any(cost.runs_in_rounds for cost in costs),
        )

    @property
    def nominal_variance(self) -> float:
        """The parts' nominal shots × variance together."""
        error = sum(part.nominal_variance**0.5 for part in self.parts)
        return error * error

    @property
    def variance(self) -> float:
        """The forecast of shots × variance, summed over all the results."""
        if not (shots := self.whole.shots) or self.shortfall:
            error = sum(part.variance**0.5 for part in self.parts)
            return error * error
        return sum(part.variance * shots / (part.task.shots or 1) for part in self.parts)

    def variances(self, model: StateModel = TYPICAL) -> np.ndarray:
        """Return the forecast of each observable's variance, shape ``(observables,)``."""
        variances = np.zeros(len(self.whole.observables))
        for part in self.parts:
            own = part.forecast.variances(model)
            variances[list(part.observables)] = own / (part.task.shots or 1)
        return variances

    @cached_property
    def seconds(self) -> float:
        """A rough estimate of the time for one value without shots."""
        seconds, seen = 0.0, set()
        for part in self.parts:
            task = part.task
            # Parts of equal sizes mostly have one shape, and finding that out takes long.
            sizes = len(task.operations), len(task.observables), task.partition.width
            seconds += run_time(task, part.protocol, part.cost, is_stacked=sizes in seen)
            seen.add(sizes)
        return seconds

    @property
    def gamma(self) -> float:
        """The largest gamma that any part can have during training."""
        return max(prod(lasting_gammas(part.task, part.cost)) for part in self.parts)

    @property
    def has_cuts(self) -> bool:
        return any(part.task.partition.links for part in self.parts)

    @property
    def has_resets(self) -> bool:
        return any(part.task.partition.resets for part in self.parts)

    @property
    def width(self) -> int:
        """The wires of the widest fragment."""
        return max(part.task.partition.width for part in self.parts)

    @property
    def shortfall(self) -> int:
        """How many more shots the budget needs in order to run at all, or 0."""
        return max(0, self.cost.least_shots - self.whole.shots) if self.whole.shots else 0

    @property
    def circuits(self) -> list[MarkedCircuit]:
        """Each part's observables, and its gates with their cut markers."""
        return [MarkedCircuit(part.observables, part.task.operations) for part in self.parts]

    @property
    def outline(self) -> Hashable:
        """A value that is equal for plans with the same parts, fragments and cuts."""
        return tuple((part.observables, part.task.partition.steps) for part in self.parts)

    def __str__(self) -> str:
        partitions = [part.task.partition for part in self.parts]
        kinds = ["gate"] * any(found.gate_links for found in partitions)
        kinds += ["wire"] * any(found.wire_links for found in partitions)
        circuits = f"{len(self.parts):,} parts" if len(self.parts) > 1 else "one circuit"
        reuse = ", reusing qubits" * self.has_resets
        return f"{circuits} with {' and '.join(kinds) or 'no'} cuts{reuse}"

    def plan(self, norm: float, choice: str) -> CutPlan:
        """Build the ``CutPlan`` that users read.

        Args:
            norm: The 1-norm of the measured observable's coefficients.
            choice: How the automatic cutter chose the cuts, or ``""``.
        """
        plans = [part.plan for part in self.parts]
        whole = plans[0] if len(plans) == 1 else CutPlan.of_parts(plans, self.variance)
        notes = (*whole.notes, *[self.warning] * bool(self.warning))
        if self.whole.options.reuse_qubits and not whole.resets:
            notes += (NO_REUSE_NEEDED if self.whole.shots else NO_REUSE_WITHOUT_SHOTS,)
        return replace(whole, norm=norm, choice=choice, notes=notes)

    def job(self, watch: Watcher | None = None) -> Job:
        """Combine the parts' jobs into one, whose values are in the order of ``whole``.

        Args:
            watch: Is applied to the job of each part that runs alone, as all do that have both
                shots and cuts.

        Raises:
            CutError: If the shots are too few.
        """
        self._check_shots()
        if len(self.parts) == 1:
            return self.parts[0].job(watch)
        alone, families = self._families()
        jobs = [part.job(watch) for part in alone]
        for family, task in zip(
            families, stacked([[p.task for p in f] for f in families]), strict=True
        ):
            joint = replace(family[0], task=task)
            jobs += [_item_by_item(joint.job())] if joint.broadcasts else map(Part.job, family)
        starts = list(accumulate((len(job.tapes) for job in jobs), initial=0))
        order = self._order([*alone, *(part for family in families for part in family)])

        def values(results: Sequence[Any]) -> Array:
            spans = zip(jobs, pairwise(starts), strict=True)
            return _joined([job.values(results[start:stop]) for job, (start, stop) in spans])[order]

        return Job([tape for job in jobs for tape in job.tapes], values)

    def _check_shots(self) -> None:
        if self.shortfall:
            check_shots(self.whole, self.costliest.protocol, self.cost)

    def _families(self) -> tuple[list[Part], list[list[Part]]]:
        """Return the parts that run alone, and the families that each run as a broadcast batch.

        The parts of a family differ only in their angles and wire labels.
        """
        alike: dict[Hashable, list[Part]] = defaultdict(list)
        is_traced = is_jitting()
        for part in self.parts:
            task = part.task
            # A fragment with no broadcast gate runs once, so all the items would share its shots.
            is_apart = not task.shots or (
                len(task.partition.fragments) == 1 and not task.partition.links
            )
            gains = (part.protocol == "exact" or is_traced) and part.broadcasts
            shape = gains and is_apart and not (task.batch or task.samples) and shape_of(task)
            alike[(part.protocol, shape) if shape else part].append(part)
        alone = [family[0] for family in alike.values() if len(family) == 1]
        return alone, [family for family in alike.values() if len(family) > 1]

    def _order(self, parts: Sequence[Part]) -> np.ndarray:
        """Return the permutation from these parts' concatenated values to the whole task's."""
        numbers = []
        for part in parts:
            own = np.repeat(part.observables, list(map(num_terms, part.task.observables)))
            # Packed samples sort after the terms of every observable.
            numbers += [own, np.full(part.task.size - len(own), len(self.whole.observables))]
        return np.argsort(np.concatenate(numbers), kind="stable")


def _task(whole: Task, circuit: MarkedCircuit, shots: int | None) -> Task:
    """Restrict the whole task to one part's circuit and observables."""
    observables = tuple(whole.observables[i] for i in circuit.observables)
    return replace(
        whole,
        operations=marked(circuit.operations),
        observables=observables,
        samples=whole.samples * any(map(is_wide, observables)),
        weights=whole.weights[list(circuit.observables)],
        summands=whole.summands and tuple(whole.summands[i] for i in circuit.observables),
        shots=shots,
    )


def _with_samples_apart(whole: Task, circuit: MarkedCircuit) -> list[MarkedCircuit]:
    """Give samples that are too wide for a fragment's table a part of their own."""
    wide = tuple(i for i in circuit.observables if is_wide(whole.observables[i]))
    others = tuple(i for i in circuit.observables if i not in wide)
    task = replace(_task(whole, circuit, whole.shots), inner_cuts=True)
    if not (wide and others and overfull_fragment(task)):
        return [circuit]
    return [circuit._replace(observables=own) for own in (others, wide)]


def _item_by_item(job: Job) -> Job:
    """Flatten a broadcast job's values from shape ``(terms, items)``, one item after another."""
    return Job(job.tapes, lambda rs: qml.math.reshape(qml.math.transpose(job.values(rs)), (-1,)))


def _joined(vectors: Sequence[Array]) -> Array:
    """Concatenate vectors, converting NumPy ones to the framework of the others."""
    like = next((v for v in vectors if type(v) is not np.ndarray), vectors[0])
    alike = [constant_like(v, like) if type(v) is np.ndarray else v for v in vectors]
    return qml.math.concatenate(of_one_type(alike))
