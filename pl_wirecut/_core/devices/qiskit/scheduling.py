"""Transpile a batch's experiments, and share them out among jobs that the backend will take.

An *experiment* is one tape, and its *structure* is its gates without their angles. A *binding* is
one run of it within a job.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut._core.devices.qiskit.batching import Demand, JobPlan, plan_jobs, replan_jobs
from pl_wirecut._core.devices.qiskit.compiler import Compiler
from pl_wirecut._core.devices.qiskit.defects import describe
from pl_wirecut._core.devices.qiskit.structure import (
    Experiment,
    ReadoutQubit,
    Structure,
    feed_forward_bits,
)
from pl_wirecut._core.devices.qiskit.transports import Transport
from pl_wirecut._core.errors import CutError


@dataclass
class Scheduler:
    """Plans the jobs of one batch. Circuits are transpiled only when a job needs them.

    Attributes:
        compiler: The device's transpiler.
        transport: Submits jobs to the backend, and knows its limits.
        max_shots: The user's limit on the shots of one binding.
    """

    compiler: Compiler
    transport: Transport
    max_shots: int | None
    _transpilations: int = field(default=0, init=False)

    def take_transpilations(self) -> int:
        """Return how many structures were transpiled since the last call."""
        count, self._transpilations = self._transpilations, 0
        return count

    def readout_qubits(self, experiments: Sequence[Experiment]) -> list[tuple[ReadoutQubit, ...]]:
        """Return, for each experiment, the physical qubit on which each bit is measured."""
        self._compile(experiments)
        return [
            self.compiler.compiled[e.structure].at(e.angles).readout_qubits for e in experiments
        ]

    def plan(
        self, experiments: Sequence[Experiment], missing: list[JobPlan] | None = None
    ) -> list[JobPlan]:
        """Plan jobs for all the experiments, or only to replace an earlier plan's ``missing`` jobs.

        Raises:
            CutError: No job can hold one of the circuits, or IBM would cancel a job for its time.
        """
        self._compile(experiments)
        limits = self.transport.limits.with_shots(self.max_shots)
        firsts = _first_of_each_structure(experiments)
        needs = {structure: self._needs(first) for structure, first in firsts.items()}
        demands = [
            Demand(e.shots, e.readout.needs_every_shot, *needs[e.structure]) for e in experiments
        ]
        plans = replan_jobs(missing, demands, limits) if missing else plan_jobs(demands, limits)
        self._check_time(plans, demands)
        self._warn_of_defects(list(firsts.values()))
        return [
            JobPlan(shots, list(chain(*_by_structure(bindings, experiments))))
            for shots, bindings in plans
        ]

    def pubs(self, plan: JobPlan, experiments: Sequence[Experiment]) -> list[SamplerPub]:
        """Return one job's Sampler PUBs: its transpiled circuits, with the angles to bind."""
        pubs = []
        for alike in _by_structure(plan.bindings, experiments):
            compiled = self.compiler.compiled[experiments[alike[0]].structure]
            pubs += compiled.pubs(np.array([experiments[i].angles for i in alike]), plan.shots)
        return pubs

    def _compile(self, experiments: Sequence[Experiment]) -> None:
        firsts = _first_of_each_structure(experiments).items()
        new = {s: e.readout.mitigated_bits for s, e in firsts if s not in self.compiler.compiled}
        self._transpilations += self.compiler.compile(new)

    def _needs(self, experiment: Experiment) -> tuple[int, int, float]:
        """Return what an experiment counts against a job's limits.

        Returns:
            The number of measured bits that its conditional gates read; the instructions that the
            backend's control system must store for its busiest qubit; and the seconds of one shot,
            with the delay between shots.
        """
        footprint, _ = self.compiler.inspect(experiment)
        return (
            feed_forward_bits(experiment.structure),
            footprint.instructions + footprint.layers * self.transport.added_instructions,
            footprint.seconds + self.transport.rep_delay,
        )

    def _check_time(self, plans: Sequence[JobPlan], demands: Sequence[Demand]) -> None:
        """Refuse a job that IBM would cancel for passing the user's ``max_execution_time``.

        Splitting it would defeat that cap, and sending it would waste its time.
        """
        if (most := self.transport.max_execution_time) is None:
            return
        for shots, bindings in plans:
            if (seconds := shots * sum(demands[i].seconds for i in bindings)) > most:
                raise CutError(
                    f"A job would take about {seconds:,.1f} s on {self.transport.backend.name}, "
                    f"and IBM would cancel it at max_execution_time={most}. Raise that, or use "
                    "fewer shots."
                )

    def _warn_of_defects(self, experiments: Sequence[Experiment]) -> None:
        if used := {defect for e in experiments for defect in self.compiler.inspect(e)[1]}:
            warnings.warn(
                f"Circuits will run on parts of {self.compiler.backend.name} that its calibration "
                f"marks as broken, so their results may be noise: {describe(used)}. Cut the "
                "circuit into narrower fragments, or leave the layout to the device.",
                stacklevel=2,
            )


def _first_of_each_structure(experiments: Sequence[Experiment]) -> dict[Structure, Experiment]:
    firsts: dict[Structure, Experiment] = {}
    for experiment in experiments:
        firsts.setdefault(experiment.structure, experiment)
    return firsts


def _by_structure(indices: list[int], experiments: Sequence[Experiment]) -> list[list[int]]:
    groups: dict[Structure, list[int]] = defaultdict(list)
    for index in indices:
        groups[experiments[index].structure].append(index)
    return list(groups.values())
