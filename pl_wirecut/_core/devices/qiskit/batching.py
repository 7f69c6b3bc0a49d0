"""Share circuits with unequal shots among few jobs, within a backend's limits.

A *binding* is one run of a circuit at its angles. Every binding in a job has the same number of
shots, so a circuit that needs more gets several. Circuits are known here only by their index.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, prod
from operator import add
from typing import NamedTuple, Self

import numpy as np

from pl_wirecut._core.devices.qiskit.twirling import Twirling
from pl_wirecut._core.errors import CutError

# To keep a batch in one job: how far one circuit's shots may be rounded, up or down, and what
# share of the batch's shots may go unspent. The total is never exceeded.
ROUNDING = 0.1
UNSPENT = 0.05
COUNTS_TRIED = 512
# Bindings a job may hold, for each circuit or in all, before a further job is the lesser cost.
BINDINGS_PER_CIRCUIT = 32
BINDINGS_ALWAYS_ALLOWED = 256
# Packed, each row is a circuit of the whole chip, which takes much memory.
ROWS_PER_CIRCUIT = 4


@dataclass(frozen=True)
class JobLimits:
    """A backend's limits on one job, where a binding is one circuit at one set of angles.

    ``None`` means no limit.

    Attributes:
        shots: Shots of one binding.
        executions: Shots times bindings in one job.
        feed_forward_bits: Measured bits that conditions read, over all bindings in one job.
        bindings: Bindings in one job.
        twirling: The Pauli twirling, under which only some numbers of shots can run exactly.
        instructions: Control-system instructions for one qubit, over all bindings in one job.
        seconds: The time that one job may keep the chip.
        regions: How many bindings may run side by side.
    """

    shots: int | None = None
    executions: int | None = None
    feed_forward_bits: int | None = None
    bindings: int | None = None
    twirling: Twirling | None = None
    instructions: int | None = None
    seconds: float | None = None
    regions: int = 1

    def with_shots(self, *most: int | None) -> Self:
        """Return these limits, with the shots of one binding also capped by each of ``most``."""
        return replace(self, shots=min(filter(None, (self.shots, *most)), default=None))

    def rounded(self, shots: int) -> int:
        """Round shots down to a number that one binding can run exactly, under twirling."""
        return prod(self.twirling.split(shots)) if self.twirling else shots

    def variants(self, shots: int) -> int:
        """Return how many random circuits twirling makes of a binding with these shots."""
        return self.twirling.split(shots)[0] if self.twirling else 1


class Demand(NamedTuple):
    """What one circuit needs of a job.

    Attributes:
        shots: Its total shots.
        needs_every_shot: Whether they may not be rounded.
        feed_forward_bits: The measured bits that its conditions read.
        instructions: The control-system instructions of its busiest qubit.
        seconds: The time of one shot, with the delay before the next.
    """

    shots: int
    needs_every_shot: bool = False
    feed_forward_bits: int = 0
    instructions: int = 0
    seconds: float = 0.0


def demand_of(side_by_side: Sequence[Demand]) -> Demand:
    """Return what some circuits need of a job if they run at once, on different qubits."""
    return Demand(*map(max, zip(*side_by_side, strict=True)))


Row = list[tuple[int, int]]
"""The region and the circuit of each binding that runs at the same time."""


class JobPlan(NamedTuple):
    """One job.

    Attributes:
        shots: The shots of each binding.
        bindings: The index of the circuit that each binding runs.
        regions: Under ``pack=True``, a list for each row, with the region of each of
            its bindings. A circuit with the chip to itself has region 0. Otherwise, empty.
    """

    shots: int
    bindings: list[int]
    regions: Sequence[Sequence[int]] = ()

    @classmethod
    def of(cls, shots: int, rows: Sequence[Row]) -> "JobPlan":
        """Return the job that runs these rows, one after another."""
        regions = [[region for region, _ in row] for row in rows]
        return cls(shots, [index for row in rows for _, index in row], regions)

    @property
    def rows(self) -> list[Row]:
        """The bindings that run at the same time, in the order in which they run."""
        rest = iter(self.bindings)
        return [
            [(r, next(rest)) for r in row] for row in self.regions or [[0]] * len(self.bindings)
        ]

    def with_rows(self, rows: Sequence[Row]) -> "JobPlan":
        """Return a job with the same shots that runs other rows, packed only if this one is."""
        job = JobPlan.of(self.shots, rows)
        return job if self.regions else job._replace(regions=())

    def seconds(self, demands: Sequence[Demand]) -> float:
        """Return the time of all the job's shots, given what each circuit needs."""
        return self.shots * sum(max(demands[i].seconds for _, i in row) for row in self.rows)


def plan_jobs(demands: Sequence[Demand], limits: JobLimits) -> list[JobPlan]:
    """Share circuits among jobs within the limits.

    Each circuit gets its shots to within 10%, or exactly if it needs every shot. The jobs spend 95
    to 100% of the total.

    Raises:
        CutError: If no job can hold one of the circuits.
    """
    limits = limits_for(demands, limits)
    return [job for whole in share_out(demands, limits) for job in split(whole, demands, limits)]


def limits_for(demands: Sequence[Demand], limits: JobLimits) -> JobLimits:
    """Return the limits, with few enough shots for one binding of any circuit to fit a job's time.

    Raises:
        CutError: If one circuit's conditions read too many bits.
    """
    most_bits = max((demand.feed_forward_bits for demand in demands), default=0)
    if limits.feed_forward_bits is not None and most_bits > limits.feed_forward_bits:
        raise CutError(
            f"One circuit's conditions read {most_bits} measured bits, and a job may have "
            f'{limits.feed_forward_bits}. Use fewer conditions, or protocol="static".'
        )
    if limits.seconds and (slowest := max((demand.seconds for demand in demands), default=0)):
        return limits.with_shots(max(1, int(limits.seconds / slowest)))
    return limits


def fits(job: JobPlan, demands: Sequence[Demand], limits: JobLimits) -> bool:
    """Return whether a job keeps to the limits."""
    return len(list(split(job, demands, limits))) == 1 and not (
        _exceeds(job.shots, limits.shots)
        or _exceeds(job.shots * max(demands[i].seconds for i in job.bindings), limits.seconds)
        or limits.rounded(job.shots) != job.shots
    )


def owed_by(jobs: Sequence[JobPlan], demands: Sequence[Demand]) -> dict[int, Demand]:
    """Return, by the index of each circuit in some jobs, a demand for exactly its shots there."""
    owed: Counter[int] = Counter()
    for job in jobs:
        for index in job.bindings:
            owed[index] += job.shots
    return {i: demands[i]._replace(shots=n, needs_every_shot=True) for i, n in owed.items()}


def share_out(demands: Sequence[Demand], limits: JobLimits) -> Iterator[JobPlan]:
    """Divide the circuits' shots into bindings, and yield a job for each size of binding.

    There is one job if a common number of shots suits all the circuits. Otherwise a first job takes
    most of the shots, and others take the remainders. A job may still hold too many bindings for
    the backend, which ``split`` then divides.
    """
    owed = np.array([demand.shots for demand in demands], dtype=np.int64)
    slack = np.array([0 if d.needs_every_shot else int(ROUNDING * d.shots) for d in demands])
    negligible = np.where(slack, UNSPENT * owed, 0)
    is_first = True
    while (waiting := np.flatnonzero(owed > negligible)).size:
        wanted, total = owed[waiting], int(owed[waiting].sum())
        most = int(min(limit for limit in (limits.shots, limits.executions, wanted.max()) if limit))
        room = max(_room_for(len(wanted), limits.regions), 2 * total // most)
        least = -(-total // room)
        counts = _counts_to_try(wanted, slack[waiting], least, most, limits)
        if shots := _common_count(wanted, slack[waiting], negligible[waiting].sum(), counts):
            yield JobPlan(shots, np.repeat(waiting, _nearest(wanted, shots)).tolist())
            return
        # Only the first job has larger bindings, so that ``most_jobs`` holds.
        shots = limits.rounded(min(most, max(least, int(wanted.min()) * is_first)))
        is_first = False
        repeats, owed[waiting] = np.divmod(wanted, shots)
        yield JobPlan(shots, np.repeat(waiting, repeats).tolist())


def most_jobs(demands: Sequence[Demand], executions: int, limits: JobLimits, regions: int) -> int:
    """Bound the jobs of some circuits, however their shots are divided among them.

    Args:
        demands: The circuits.
        executions: A bound on their executions.
        limits: The backend's limits.
        regions: The most that may run side by side.
    """
    shots, worst = sum(demand.shots for demand in demands), demand_of(demands)
    # Each further size of binding has a 32nd of the shots of the one before, at most.
    sizes, each = 1, ceil(shots / len(demands)) if shots > _room_for(len(demands)) else 1
    while each > 1:
        sizes, each = sizes + 1, ceil(each / BINDINGS_PER_CIRCUIT)
    room = max(_room_for(len(demands), regions), 2 * shots // (limits.shots or shots))
    rows = min(executions, sizes * room)
    variants = min(executions, rows * limits.variants(limits.shots or shots))
    loads = (
        (rows, limits.bindings),
        (executions, limits.executions),
        (rows * worst.feed_forward_bits, limits.feed_forward_bits),
        (variants * worst.instructions, limits.instructions),
        (executions * worst.seconds, limits.seconds),
    )
    # Two jobs in a row that were split apart together pass some limit.
    return sizes + sum(int(2 * load / most) for load, most in loads if most and load > most)


def _room_for(circuits: int, regions: int = 1) -> int:
    each = max(BINDINGS_PER_CIRCUIT, ROWS_PER_CIRCUIT * regions)
    return max(BINDINGS_ALWAYS_ALLOWED * regions, each * circuits)


def _counts_to_try(
    wanted: np.ndarray, slack: np.ndarray, least: int, most: int, limits: JobLimits
) -> np.ndarray:
    unit = wanted.min() if slack.all() else np.gcd.reduce(wanted[slack == 0])
    even_parts = unit // np.arange(1, unit // least + 1)
    counts = np.union1d(even_parts, np.geomspace(least, most, COUNTS_TRIED).round().astype(int))
    return np.unique([limits.rounded(count) for count in counts[counts <= most].tolist()])


def _common_count(
    wanted: np.ndarray, slack: np.ndarray, spare: float, counts: np.ndarray
) -> int | None:
    """Choose one number of shots for all bindings, or return ``None`` if none of ``counts`` suits.

    Its multiples must come within ``slack`` of each circuit's ``wanted`` shots, and leave from 0 to
    ``spare`` shots unspent in all. Of such counts, the one with the fewest bindings is taken.
    """
    (sizes, slacks), copies = np.unique([wanted, slack], axis=1, return_counts=True)
    repeats = _nearest(sizes, counts[:, None])
    missing = sizes - repeats * counts[:, None]
    bindings, unspent = repeats @ copies, missing @ copies
    fits = (abs(missing) <= slacks).all(axis=1) & (unspent >= 0) & (unspent <= spare)
    if not fits.any():
        return None
    return int(min(zip(bindings[fits], unspent[fits], counts[fits], strict=True))[-1])


def _nearest(wanted: np.ndarray, shots: int | np.ndarray) -> np.ndarray:
    return (wanted + shots // 2) // shots


def split(whole: JobPlan, demands: Sequence[Demand], limits: JobLimits) -> Iterator[JobPlan]:
    """Split a job's rows into consecutive jobs, each as large as the limits allow."""
    most = (
        limits.bindings,
        limits.executions,
        limits.feed_forward_bits,
        limits.instructions,
        limits.seconds,
    )
    shots, variants = whole.shots, limits.variants(whole.shots)
    rows: list[Row] = []
    load: tuple[float, ...] = (0,) * len(most)
    for row in whole.rows:
        _, _, bits, instructions, seconds = demand_of([demands[index] for _, index in row])
        if _exceeds(variants * instructions, limits.instructions):
            raise CutError(
                f"One circuit takes {variants * instructions:,} control instructions on one qubit, "
                f"and a job may have {limits.instructions:,}. Use a shallower circuit"
                f"{', or fewer randomizations in twirling' if variants > 1 else ''}."
            )
        own = (1, shots, bits, variants * instructions, shots * seconds)
        load = tuple(map(add, load, own))
        if rows and any(map(_exceeds, load, most)):
            yield whole.with_rows(rows)
            rows, load = [], own
        rows.append(row)
    yield whole.with_rows(rows)


def _exceeds(amount: float, limit: float | None) -> bool:
    return limit is not None and amount > limit
