"""Run one batch on the Qiskit device: look it up in the journal, submit jobs, read results.

An *experiment* is one tape, split into its gates, its angles and its readout (``structure.py``).
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from pennylane.typing import Result, ResultBatch

from pl_wirecut._core.devices.call_context import CallContext
from pl_wirecut._core.devices.qiskit.jobs import JobQueue
from pl_wirecut._core.devices.qiskit.journal import Entry, Journal, Portion, Query, Request
from pl_wirecut._core.devices.qiskit.journal.angles import has_single_precision
from pl_wirecut._core.devices.qiskit.mitigation import (
    CalibrationPlan,
    Calibrator,
    UnreadableQubit,
    corrected_results,
)
from pl_wirecut._core.devices.qiskit.samples import PackedSamples
from pl_wirecut._core.devices.qiskit.scheduling import Scheduler
from pl_wirecut._core.devices.qiskit.structure import Experiment, ReadoutQubit, ReadoutQubits
from pl_wirecut._core.devices.qiskit.transports import Order, Transport
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.subexperiments.readout_error import ReadoutCalibration


class Prepared(NamedTuple):
    """Some circuits of a batch, with their jobs planned.

    Attributes:
        indices: Their indices in the batch.
        experiments: Those circuits as they run, and then any that calibrate their readout.
        mitigation: The plan of that calibration, if there is one.
        queue: Their jobs.
    """

    indices: list[int]
    experiments: list[Experiment]
    mitigation: CalibrationPlan | None
    queue: JobQueue


@dataclass
class Sampling:
    """Runs one batch. Everything is checked and transpiled before its first job.

    Attributes:
        experiments: The batch.
        transport: Submits jobs to the backend.
        scheduler: Transpiles experiments, and shares them out among jobs.
        calibrator: Plans and reads readout calibrations. A recorded batch may need it even if
            ``is_mitigated`` is false.
        is_mitigated: Whether new batches are corrected for readout errors.
        journal: The device's journal, if it has one.
        lane: The device's index in a pool, or 0.
        context: The call of a QNode that the batch belongs to.
        rng: The source of the jobs' seeds.
        track: Takes entries for the device's tracker.
        history: The ids of the device's jobs so far. It gains those of this batch.
    """

    experiments: list[Experiment]
    transport: Transport
    scheduler: Scheduler
    calibrator: Calibrator
    is_mitigated: bool
    journal: Journal | None
    lane: int
    context: CallContext
    rng: np.random.Generator
    track: Callable[..., None]
    history: list[str]

    def results(self) -> ResultBatch:
        """Run the batch, and return the result of each experiment."""
        while True:
            with self._portions() as portions:
                prepared = list(map(self._prepare, portions))
                self.track(batches=1, transpilations=self.scheduler.take_transpilations())
                samples = list(map(self._sample, prepared))
                read = map(self._calibrations, prepared, samples)
                calibrations = [found for found in read if found is not None]
                if len(calibrations) < len(prepared):
                    continue  # That record is passed over, for a later one or for new jobs.
                by_index = dict(chain(*map(self._results, prepared, samples, calibrations)))
                return tuple(by_index[i] for i in range(len(self.experiments)))

    def _portions(self) -> AbstractContextManager[list[Portion]]:
        if self.journal is None or not self.experiments:
            return nullcontext([Portion(list(range(len(self.experiments))), Entry())])
        parameters = {id(p): p for e in self.experiments for p in _parameters(e)}
        is_single = has_single_precision(parameters.values())
        request = self._request(self.experiments, [])
        query = Query(request, is_single, self.is_mitigated, self._calibrated, self.context)
        return self.journal.portions(self.lane, query)

    def _request(self, experiments: Sequence[Experiment], readout_qubits: ReadoutQubits) -> Request:
        return Request.of(self.transport.backend.name, experiments, readout_qubits)

    def _calibrated(self, indices: list[int], readout_qubits: ReadoutQubits) -> Request | None:
        try:
            plan = self.calibrator.plan([self.experiments[i] for i in indices], readout_qubits)
        except CutError:
            return None
        return self._request(plan.experiments, readout_qubits)

    def _prepare(self, portion: Portion) -> Prepared:
        """Resume the recorded jobs of some of the batch's circuits, and plan the missing ones."""
        indices, entry = portion
        own = [self.experiments[i] for i in indices]
        queue = JobQueue(self.transport, entry, self.track, self.history)
        queue.resume()
        if entry.job_ids and entry.request is not None:  # Its jobs tie it to their qubits.
            readout_qubits = entry.request.readout_qubits
        else:
            readout_qubits = self.scheduler.readout_qubits(own) if self.is_mitigated else []
        mitigation = self.calibrator.plan(own, readout_qubits) if readout_qubits else None
        experiments = mitigation.experiments if mitigation else own
        if not entry.job_ids:
            request = self._request(experiments, readout_qubits) if entry.is_kept else None
            entry.plan_anew(request, self.scheduler.plan(experiments))
        elif entry.unsubmitted:
            if readout_qubits and readout_qubits != self.scheduler.readout_qubits(own):
                _refuse_other_qubits(entry)
            missing = [entry.plans[position] for position in entry.unsubmitted]
            if (plans := self.scheduler.plan(experiments, missing)) != missing:
                entry.replace_unsubmitted(plans)
        if readout_qubits and not self.is_mitigated:
            warnings.warn(
                "Readout mitigation is off, but the journal's earlier batches had it. Those are "
                "replayed with their correction, so that the run goes on from where it stopped.",
                stacklevel=2,
            )
        return Prepared(indices, experiments, mitigation, queue)

    def _sample(self, prepared: Prepared) -> PackedSamples:
        experiments, queue, entry = prepared.experiments, prepared.queue, prepared.queue.entry
        widths = [experiment.num_bits for experiment in experiments]
        orders = [
            Order(
                plan.shots,
                [[widths[i] for _, i in row] for row in plan.rows],
                self._seed(entry),
                queue.tag(n),
            )
            for n, plan in enumerate(entry.plans)
        ]
        queue.run(orders, lambda i: self.scheduler.pubs(entry.plans[i], experiments))
        jobs = ((entry.plans[position], bits) for position, bits in sorted(entry.results.items()))
        return PackedSamples(widths, jobs)

    def _seed(self, entry: Entry) -> int:
        """Draw a job's seed. A replayed job draws one too, so later seeds match an unbroken run."""
        # The range is so wide that the seeds of two jobs' shots do not overlap.
        seed = int(self.rng.integers(1, 2**52))
        if entry.seed_salt:
            return int(np.random.default_rng([seed, entry.seed_salt]).integers(1, 2**52))
        return seed

    def _calibrations(
        self, prepared: Prepared, samples: PackedSamples
    ) -> dict[int, ReadoutCalibration] | None:
        """Return each experiment's readout calibration, or ``None`` to run them on other qubits."""
        indices, experiments, mitigation, queue = prepared
        if mitigation is None:
            return {}
        added = range(len(indices), len(experiments))
        for shots in map(samples.shots, added):
            self.track(executions=1, shots=shots, calibration_shots=shots)
        try:
            found = dict(self.calibrator.read(mitigation, map(samples.bits, added), self.rng))
        except UnreadableQubit as error:
            if not queue.entry.is_kept:
                raise
            queue.entry.mark_unusable(True)
            if not self._would_calibrate(error.readout_qubit):
                return None
            raise CutError(
                f"{error} Either goes on from the journal. If the qubit has recovered, call "
                f"dev.journal.give_up({_a_job_of(queue.entry)!r}) to pay for this batch again."
            ) from error
        queue.entry.mark_unusable(False)
        return found

    def _would_calibrate(self, readout_qubit: ReadoutQubit | None) -> bool:
        """Return whether the batch, as the device now transpiles it, needs this qubit's readout."""
        if not self.is_mitigated:
            return False
        placed = zip(self.experiments, self.scheduler.readout_qubits(self.experiments), strict=True)
        return any(
            readout_qubit in own[bit :: e.num_bits]
            for e, own in placed
            for bit in e.readout.mitigated_bits
        )

    def _results(
        self,
        prepared: Prepared,
        samples: PackedSamples,
        calibrations: dict[int, ReadoutCalibration],
    ) -> list[tuple[int, Result]]:
        results = []
        for i, index in enumerate(prepared.indices):
            readout, bits = prepared.experiments[i].readout, samples.bits(i)
            if found := calibrations.get(i):
                result = corrected_results(readout, bits, samples.regions(i), found)
            else:
                result = readout.results(bits)
            self.track(executions=1, shots=len(bits), results=result)
            results.append((index, result))
        return results


def _parameters(experiment: Experiment) -> list:
    return [value for op in experiment.readout.tape.operations for value in op.data]


def _a_job_of(entry: Entry) -> str:
    return next(iter(entry.job_ids.values()))


def _refuse_other_qubits(entry: Entry) -> None:
    entry.mark_unusable(True)
    raise CutError(
        "The journal has some jobs of this batch on other qubits than the transpiler now chooses, "
        "so one readout calibration cannot serve them and the rest. Go back to the earlier layout, "
        f"or call dev.journal.give_up({_a_job_of(entry)!r}) to pay for the whole batch again."
    )
