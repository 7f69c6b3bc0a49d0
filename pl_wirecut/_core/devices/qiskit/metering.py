"""Price batches on the Qiskit device: plan their jobs as a real run would, and submit nothing.

The model of time is that of IBM's guide "Workload usage":

    seconds = overhead × jobs + Σ over the executions of (rep_delay + the circuit's duration)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.devices.qiskit.backends import JOB_SECONDS
from pl_wirecut._core.devices.qiskit.batching import ROUNDING, most_jobs
from pl_wirecut._core.devices.qiskit.mitigation import Calibrator
from pl_wirecut._core.devices.qiskit.packing import LEAST_OCCUPANCY
from pl_wirecut._core.devices.qiskit.scheduling import Scheduler
from pl_wirecut._core.devices.qiskit.structure import Experiment
from pl_wirecut._core.devices.usage import Usage


@dataclass
class QiskitMeter:
    """The ``Meter`` of the Qiskit device.

    Attributes:
        experiments_of: Splits tapes as the device does.
        scheduler: Transpiles experiments, and shares them out among jobs.
        calibrator: A copy of the device's, if it mitigates readout errors.
    """

    experiments_of: Callable[[Sequence[QuantumScript]], list[Experiment]]
    scheduler: Scheduler
    calibrator: Calibrator | None

    def __call__(self, tapes: Sequence[QuantumScript], as_bound: bool) -> Usage:
        experiments = self._with_calibration(self.experiments_of(tapes))
        demands, places = self.scheduler.demands(experiments), self.scheduler.places(experiments)
        if as_bound and experiments:
            regions = [place.regions for place in places]
            executions = most_executions([e.shots for e in experiments], regions, len(tapes))
            jobs = most_jobs(demands, executions, self.scheduler.limits, max(regions))
            running = executions * max(demand.seconds for demand in demands)
        else:
            plans = self.scheduler.jobs(dict(enumerate(demands)), places)
            self.scheduler.check_time(plans, demands)
            executions, jobs = sum(plan.shots * len(plan.rows) for plan in plans), len(plans)
            running = sum(plan.seconds(demands) for plan in plans)
        self.scheduler.compiler.forget_bindings()
        return Usage(executions, jobs, self._billed(jobs, running))

    def _with_calibration(self, experiments: list[Experiment]) -> list[Experiment]:
        """Add the readout calibration, and let later batches count on it as they would."""
        if self.calibrator is None or not experiments:
            return experiments
        plan = self.calibrator.plan(experiments, self.scheduler.readout_qubits(experiments))
        added = plan.experiments[len(experiments) :]
        flawless = (np.full((e.shots, e.num_bits), bool(e.angles[0])) for e in added)
        list(self.calibrator.read(plan, flawless, np.random.default_rng(0)))
        return plan.experiments

    def _billed(self, jobs: int, running: float) -> float | None:
        """Return the billed seconds, or ``None`` if the backend gives no durations."""
        target = self.scheduler.compiler.target
        if not any(getattr(p, "duration", None) for p in target.get("measure", {}).values()):
            return None
        return JOB_SECONDS * jobs + running


def most_executions(shots: Sequence[int], regions: Sequence[int], own: int) -> int:
    """Bound the executions of some circuits, of which all past the first ``own`` calibrate."""
    full = sum(shots[:own]) / min(regions[:own]) + (1 + ROUNDING) * sum(shots[own:])
    return min(sum(shots), ceil(full / LEAST_OCCUPANCY) + len(shots))
