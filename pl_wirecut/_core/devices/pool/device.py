"""``DevicePool``: several devices that act as one PennyLane device."""

from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import count
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import ResultBatch

from pl_wirecut._compat.queuing import device_running, unrecorded
from pl_wirecut._core.devices import adopt
from pl_wirecut._core.devices.call_context import CallContext, noting_gradient
from pl_wirecut._core.devices.job_error import JobError, listing
from pl_wirecut._core.devices.pool.routing import Assignment, Member, route
from pl_wirecut._core.devices.pool.tasks import pack, run
from pl_wirecut._core.devices.preparation import sampled_bits, within_memory
from pl_wirecut._core.devices.traits import Traits, traits_of
from pl_wirecut._core.errors import CutError


@simulator_tracking
@single_tape_support
class DevicePool(Device):
    """A device that sends each circuit to a member able to run it, and keeps all of them busy.

    Results keep their order. A simulator's samples follow from the members' seeds alone, whatever
    the executor, and its copies do not share a random stream.

    Args:
        devices: The members: QPUs, simulators of different sizes, or one simulator to copy.
        executor: Any ``concurrent.futures.Executor``, such as Dask's
            ``Client(...).get_executor()``. The default is one thread for each member.

    >>> pool = wc.DevicePool([qml.device("default.qubit", wires=n) for n in (1, 2)])
    >>> @qml.qnode(pool)
    ... def flip():
    ...     qml.X("a")
    ...     return qml.expval(qml.Z("a"))
    >>> float(flip())
    -1.0
    """

    delegates = True

    def __init__(self, devices: Iterable[Device], executor: Executor | None = None) -> None:
        super().__init__()
        if not (executor is None or isinstance(executor, Executor)):
            raise CutError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For a Dask client, pass client.get_executor()."
            )
        self.devices = tuple(adopt(device) for device in _checked(devices))
        self.executor = executor
        self._members = [Member(i, d, traits_of(d)) for i, d in enumerate(self.devices)]
        self._task_numbers = count()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the pool without its private records of the members, which are rebuilt."""
        return {name: value for name, value in vars(self).items() if name != "_members"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._members = [Member(i, d, traits_of(d)) for i, d in enumerate(self.devices)]

    @property
    def name(self) -> str:
        return "wirecut.pool"

    def cutting_traits(self) -> Traits:
        """Combine the members' capabilities into those of the pool.

        The pool can measure mid-circuit if any member can. It needs shots, or prefers dynamic
        circuits, only if all of them do. Whatever its members, it gives no state vector and no
        backpropagation, and does not ask for circuits to be chosen at run time.
        """
        members = [member.traits for member in self._members]
        return Traits(
            name="the device pool",
            wires=_common_wires(members),
            mcm_method=next((t.mcm_method for t in members if t.mcm_method), None),
            prefers_dynamic=all(traits.prefers_dynamic for traits in members),
            needs_shots=all(traits.needs_shots for traits in members),
            cut_coupling=next((t.cut_coupling for t in members if t.cut_coupling), None),
            host_seed=next((t.host_seed for t in members if t.host_seed), None),
            calibration_share=max(traits.calibration_share for traits in members),
            takes_reductions=True,
            measures_mid_circuit=all(traits.measures_mid_circuit for traits in members),
            packs=any(traits.packs for traits in members),
            has_noise_model=any(traits.has_noise_model for traits in members),
            has_old_journal=any(traits.has_old_journal for traits in members),
            splits_untrained=any(traits.has_old_journal for traits in members),
            may_add_noise=any(traits.may_add_noise for traits in members),
        )

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Accept any configuration: each member checks its own, once it is chosen."""
        return noting_gradient(config or ExecutionConfig(), circuit)

    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        """Run the circuits. If one of them fits no member, none is run."""
        config = execution_config or ExecutionConfig()
        context = CallContext.of(config)
        # PennyLane's queue is shared by all threads, so circuits are only transformed in this one.
        with unrecorded():
            jobs = route(circuits, self._members, config.mcm_config)
            bits = [sampled_bits(job.member.traits, job.circuit.tape) for job in jobs]
            batches = (self._run(jobs[some], context) for some in within_memory(bits))
            return tuple(result for batch in batches for result in batch)

    def _run(self, jobs: Sequence[Assignment], context: CallContext) -> ResultBatch:
        tasks = pack(jobs, self._task_numbers, context)
        running = device_running(*self.devices, is_remote=self.executor is not None)
        try:
            with running, ThreadPoolExecutor(len(self._members)) as threads:
                results = run(tasks, local=threads, remote=self.executor or threads)
        except JobError as error:  # By now the other members have finished, and been paid.
            ids = [*dict.fromkeys(i for d in self.devices for i in getattr(d, "job_ids", ()))]
            others = f" All the members' jobs are {listing(ids)}." if ids else ""
            raise JobError(f"{error}{others}", ids) from error.__cause__
        return tuple(job.finish(results[job.circuit.index]) for job in jobs)


def _common_wires(members: Sequence[Traits]) -> tuple[Hashable, ...] | None:
    """Return the members' wire labels if they agree, or else numbers for the widest member's.

    The result is ``None`` if some member takes any number of wires.
    """
    labels = {traits.wires for traits in members}
    if len(labels) == 1:
        return labels.pop()
    return None if None in labels else tuple(range(max(len(wires or ()) for wires in labels)))


def _checked(devices: Iterable[Device]) -> list[Device]:
    example = 'Pass a list such as [qml.device("default.qubit", wires=5)].'
    if isinstance(devices, Device | str) or not isinstance(devices, Iterable):
        raise CutError(f"A DevicePool takes a list of devices, not {devices!r}. {example}")
    members = list(devices)
    if not members:
        raise CutError(f"A DevicePool needs at least one device. {example}")
    for member in members:
        if isinstance(member, DevicePool):
            raise CutError("A DevicePool cannot hold another. Pass that pool's .devices instead.")
        if not isinstance(member, Device):
            raise CutError(f"{member!r} is not a PennyLane device. {example}")
    return members
