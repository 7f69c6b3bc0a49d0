"""Pack a pool's circuits into tasks, and run those on a ``concurrent.futures`` executor."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np
from pennylane.devices import Device, ExecutionConfig, MCMConfig
from pennylane.tape import QuantumScriptBatch
from pennylane.typing import ResultBatch

from pl_wirecut._core.devices.call_context import CallContext
from pl_wirecut._core.devices.job_error import JobError
from pl_wirecut._core.devices.pool.routing import GATE_OVERHEAD, Assignment, Member, NumberedCircuit
from pl_wirecut._core.devices.pool.seeding import can_reseed, draw_seed, reseeded
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.progress import progress_bar

# Enough work that sending a task costs little beside running it.
TASK_WORK = 2_000 * GATE_OVERHEAD


@dataclass(frozen=True)
class Submission:
    """One call of a member's ``execute``: some circuits, and the preprocessed tapes of each."""

    circuits: tuple[NumberedCircuit, ...]
    tapes: tuple[QuantumScriptBatch, ...]
    mcm_config: MCMConfig

    @classmethod
    def of(cls, jobs: Sequence[Assignment]) -> "Submission":
        """Combine circuits into one call, with the settings of a dynamic one if there is any."""
        lead = max(jobs, key=lambda job: job.circuit.is_dynamic)
        return cls(tuple(j.circuit for j in jobs), tuple(j.tapes for j in jobs), lead.mcm_config)

    def run(self, device: Device, options: dict[str, CallContext]) -> dict[int, ResultBatch]:
        """Execute the tapes on a device, and return each circuit's results under its index."""
        config = ExecutionConfig(mcm_config=self.mcm_config, device_options=options)
        config = device.setup_execution_config(config)
        results = iter(device.execute(tuple(chain(*self.tapes)), config))
        return {
            circuit.index: tuple(islice(results, len(tapes)))
            for circuit, tapes in zip(self.circuits, self.tapes, strict=True)
        }


@dataclass(frozen=True)
class WorkerTask:
    """The work that one worker is sent: a device, and the calls to make on it.

    It carries its seed, so on a simulator, running it again gives the same samples.
    """

    member: str
    device: Device
    seed: np.random.SeedSequence
    submissions: tuple[Submission, ...]
    device_options: dict[str, CallContext]

    @property
    def circuits(self) -> list[NumberedCircuit]:
        return [circuit for submission in self.submissions for circuit in submission.circuits]

    @property
    def can_travel(self) -> bool:
        """Whether another process may run the task: its device is not tied to this one, and a
        copy would not repeat its samples.
        """
        if getattr(self.device, "stays_in_process", False):
            return False
        return can_reseed(self.device) or not any(c.tape.shots for c in self.circuits)

    def run(self) -> dict[int, ResultBatch]:
        """Make all the task's calls, and return each circuit's results under its index."""
        device = reseeded(self.device, self.seed)
        results: dict[int, ResultBatch] = {}
        for submission in self.submissions:
            try:
                results |= submission.run(device, self.device_options)
            except Exception as error:
                kind = JobError if isinstance(error, JobError) else CutError
                raise kind(
                    f"In the pool, {self.member} failed on {_describe(submission.circuits)} with "
                    f"{error!r}. Mend that device, or leave it out of the pool."
                ) from error
        return results


def pack(
    jobs: Sequence[Assignment], numbers: Iterator[int], context: CallContext
) -> list[WorkerTask]:
    """Pack assigned circuits into tasks, ordered so that the pool's members alternate.

    Args:
        jobs: The circuits, each with its member.
        numbers: Gives each task a number, from which its seed is made.
        context: The call that the circuits belong to.
    """
    shares: dict[Member, list[Assignment]] = defaultdict(list)
    for job in jobs:
        shares[job.member].append(job)
    queues = []
    for member, share in shares.items():
        queue, options = [], context.as_options() if member.traits.takes_reductions else {}
        for submissions in _portions(member, share):
            seed = draw_seed(member.device, next(numbers))
            device = reseeded(member.device, seed)
            if hasattr(device, "journal_lane"):  # Members may share a journal.
                device.journal_lane = member.index
            queue.append(WorkerTask(str(member), device, seed, submissions, options))
        queues.append(queue)
    return [task for row in zip_longest(*queues) for task in row if task]


def _portions(member: Member, share: Sequence[Assignment]) -> Iterator[tuple[Submission, ...]]:
    # A QPU has a queue to wait in for each submission, and other devices cannot be copied safely.
    if member.traits.needs_shots or not can_reseed(member.device):
        yield (Submission.of(share),)
        return
    portion, work = [], 0
    for job in share:
        portion.append(Submission.of([job]))
        work += job.circuit.work * len(job.tapes)
        if work >= TASK_WORK or job is share[-1]:
            yield tuple(portion)
            portion, work = [], 0


def run(tasks: Sequence[WorkerTask], local: Executor, remote: Executor) -> dict[int, ResultBatch]:
    """Run tasks, and return each circuit's results under its index.

    A failure cancels the tasks that have not started.

    Args:
        tasks: The tasks.
        local: Runs those that must stay in this process.
        remote: Runs the others.
    """
    futures: dict[Future, WorkerTask] = {}
    results: dict[int, ResultBatch] = {}
    try:
        for task in tasks:
            executor = remote if task.can_travel else local
            with _blaming_the_executor(task):
                futures[executor.submit(WorkerTask.run, task)] = task
        total = sum(len(task.circuits) for task in tasks)
        with progress_bar("Running on the pool", total, unit="circuit") as bar:
            for future in as_completed(futures):
                with _blaming_the_executor(futures[future]):
                    results |= future.result()
                bar.update(len(futures[future].circuits))
    finally:
        for future in futures:
            future.cancel()
    return results


@contextmanager
def _blaming_the_executor(task: WorkerTask) -> Iterator[None]:
    try:
        yield
    except CutError:
        raise
    except Exception as error:
        raise CutError(
            f"The pool's executor could not run {_describe(task.circuits)} on {task.member}: "
            f"{error!r}. Check that the workers are alive and have pl-wirecut installed, and that "
            "the device can be pickled; or use the default executor."
        ) from error


def _describe(circuits: Sequence[NumberedCircuit]) -> str:
    if len(circuits) == 1:
        return str(circuits[0])
    fragments = sorted({c.fragment for c in circuits if c.fragment is not None})
    origin = f" from fragments {fragments}" if fragments else ""
    return f"a batch of {len(circuits)} circuits{origin}, which begins with {circuits[0]},"
