"""Transpile a batch's experiments, and share them out among jobs that the backend will take.

An *experiment* is one tape, and its *structure* is its gates without their angles. A *binding* is
one run of it within a job. A *row* is the bindings that run at the same time: one, unless packed.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut._core.devices.qiskit.batching import (
    Demand,
    JobLimits,
    JobPlan,
    Row,
    fits,
    owed_by,
    plan_jobs,
)
from pl_wirecut._core.devices.qiskit.compiler import Compiler, TranspiledCircuit
from pl_wirecut._core.devices.qiskit.defects import describe
from pl_wirecut._core.devices.qiskit.packing import Eligibility, Packer, Placed, plan_packed_jobs
from pl_wirecut._core.devices.qiskit.structure import (
    Experiment,
    ReadoutQubits,
    Structure,
    feed_forward_bits,
)
from pl_wirecut._core.devices.qiskit.transports import Transport
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.progress import progress_bar


@dataclass
class Scheduler:
    """Plans the jobs of one batch. Circuits are transpiled only when a job needs them.

    Attributes:
        compiler: The device's transpiler.
        transport: Submits jobs to the backend, and knows its limits.
        packer: Places circuits side by side, under ``pack=True``.
        max_shots: The user's limit on the shots of one binding.
    """

    compiler: Compiler
    transport: Transport
    packer: Packer | None
    max_shots: int | None
    _transpilations: int = field(default=0, init=False)

    def take_transpilations(self) -> int:
        """Return how many structures were transpiled since the last call."""
        count, self._transpilations = self._transpilations, 0
        return count

    def transpiled(self, experiments: Sequence[Experiment]) -> list[list[TranspiledCircuit]]:
        """Return each experiment's circuit on each of its regions, or else on the whole chip."""
        self._compile(experiments)
        return [
            placed.circuits if placed else [self.compiler.compiled[e.structure].at(e.angles)]
            for e, placed in zip(experiments, map(self._placed, experiments), strict=True)
        ]

    def readout_qubits(self, experiments: Sequence[Experiment]) -> ReadoutQubits:
        """Return, for each experiment, the physical qubit on which each bit is measured."""
        self._compile(experiments)
        return [
            (self._placed(e) or self.compiler.compiled[e.structure].at(e.angles)).readout_qubits
            for e in experiments
        ]

    def plan(
        self, experiments: Sequence[Experiment], missing: list[JobPlan] | None = None
    ) -> list[JobPlan]:
        """Plan jobs for all the experiments, or only to replace an earlier plan's ``missing`` jobs.

        Those are kept if they can still run, and otherwise give way to others with their shots.

        Raises:
            CutError: No job can hold one of the circuits, or IBM would cancel a job for its time.
        """
        demands, places = self.demands(experiments), self.places(experiments)
        if not missing:
            plans = self.jobs(dict(enumerate(demands)), places)
        elif all(fits(job, demands, self.limits) and _has_room(job, places) for job in missing):
            plans = missing
        else:
            plans = self.jobs(owed_by(missing, demands), places)
        self.check_time(plans, demands)
        self._warn(_first_of_each_structure(experiments).values())
        return [_in_order_of_pubs(plan, experiments) for plan in plans]

    @property
    def limits(self) -> JobLimits:
        """The backend's limits on one job, with the user's."""
        return self.transport.limits.with_shots(self.max_shots)

    def demands(self, experiments: Sequence[Experiment]) -> list[Demand]:
        """Return what each experiment needs of a job."""
        self._compile(experiments)
        needs = {s: self._needs(e) for s, e in _first_of_each_structure(experiments).items()}
        return [
            Demand(e.shots, e.readout.needs_every_shot, *needs[e.structure]) for e in experiments
        ]

    def places(self, experiments: Sequence[Experiment]) -> list[Eligibility]:
        """Return where on the chip each experiment may run."""
        self._compile(experiments)
        numbers = {s: i for i, s in enumerate(_first_of_each_structure(experiments))}
        return [
            Eligibility(
                placed and placed.shape,
                len(placed.circuits) if placed else 1,
                numbers[e.structure],
                e.readout.is_shot_by_shot,
            )
            for e, placed in zip(experiments, map(self._placed, experiments), strict=True)
        ]

    def pubs(self, plan: JobPlan, experiments: Sequence[Experiment]) -> list[SamplerPub]:
        """Return one job's Sampler PUBs: its transpiled circuits, with the angles to bind."""
        pubs = []
        for structures, rows in _by_structure(plan, experiments).items():
            columns = zip(*rows, strict=True)
            angles = [np.array([experiments[i].angles for _, i in column]) for column in columns]
            if self.packer and self.packer.placed[structures[0][1]]:
                pubs.append(self.packer.pub(structures, angles, plan.shots))
            else:
                pubs += self.compiler.compiled[structures[0][1]].pubs(angles[0], plan.shots)
        return pubs

    def jobs(self, wanted: Mapping[int, Demand], places: Sequence[Eligibility]) -> list[JobPlan]:
        """Plan jobs for the demands of the experiments with some indices."""
        indices, demands = list(wanted), list(wanted.values())
        if any(places[i].regions > 1 for i in indices):
            plans = plan_packed_jobs(demands, [places[i] for i in indices], self.limits)
        else:
            plans = plan_jobs(demands, self.limits)
        return [plan._replace(bindings=[indices[i] for i in plan.bindings]) for plan in plans]

    def _placed(self, experiment: Experiment) -> Placed | None:
        return self.packer.placed[experiment.structure] if self.packer else None

    def _compile(self, experiments: Sequence[Experiment]) -> None:
        """Transpile the structures that are new, for their regions or else for the whole chip."""
        known = self.packer.placed if self.packer else self.compiler.compiled
        new = [e for s, e in _first_of_each_structure(experiments).items() if s not in known]
        with progress_bar("Transpiling", total=len(new), unit="circuit") as bar:
            for structure, _, readout, _ in new:
                bits = readout.mitigated_bits
                placed = self.packer.place(structure, bits) if self.packer else None
                if not placed:
                    self.compiler.compile(structure, bits)
                if self.packer:
                    self.packer.placed[structure] = placed
                bar.update()
        self._transpilations += len(new)

    def _needs(self, experiment: Experiment) -> tuple[int, int, float]:
        """Return what an experiment counts against a job's limits.

        Returns:
            The number of measured bits that its conditional gates read; the instructions that the
            backend's control system must store for its busiest qubit; and the seconds of one shot,
            with the delay between shots.
        """
        placed = self._placed(experiment)
        footprint = placed.footprint if placed else self.compiler.inspect(experiment)[0]
        return (
            feed_forward_bits(experiment.structure),
            footprint.instructions + footprint.layers * self.transport.added_instructions,
            footprint.seconds + self.transport.rep_delay,
        )

    def check_time(self, plans: Sequence[JobPlan], demands: Sequence[Demand]) -> None:
        """Refuse a job that IBM would cancel for passing the user's ``max_execution_time``.

        Splitting it would defeat that cap, and sending it would waste its time.
        """
        if (most := self.transport.max_execution_time) is None:
            return
        for plan in plans:
            if (seconds := plan.seconds(demands)) > most:
                raise CutError(
                    f"A job would take about {seconds:,.1f} s on {self.transport.backend.name}, "
                    f"and IBM would cancel it at max_execution_time={most}. Raise that, or use "
                    "fewer shots."
                )

    def _warn(self, experiments: Iterable[Experiment]) -> None:
        alone = [e for e in experiments if not self._placed(e)]
        if self.packer and any(feed_forward_bits(e.structure) for e in alone):
            warnings.warn(
                "Circuits with conditional gates are not packed, so each takes the whole chip. "
                'If they come from a cut, protocol="static" has none.',
                stacklevel=2,
            )
        if used := {defect for e in alone for defect in self.compiler.inspect(e)[1]}:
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


def _has_room(job: JobPlan, places: Sequence[Eligibility]) -> bool:
    """Return whether the regions of a job that was planned earlier still exist, and are apart."""
    return all(
        region < places[index].regions and places[index].shape == places[row[0][1]].shape
        for row in job.rows
        for region, index in row
    )


def _by_structure(plan: JobPlan, experiments: Sequence[Experiment]) -> dict[tuple, list[Row]]:
    """Group a job's rows by the structure on each region, as each group is one PUB."""
    groups = defaultdict(list)
    for row in plan.rows:
        groups[tuple((region, experiments[i].structure) for region, i in row)].append(row)
    return groups


def _in_order_of_pubs(plan: JobPlan, experiments: Sequence[Experiment]) -> JobPlan:
    return plan.with_rows(list(chain(*_by_structure(plan, experiments).values())))
