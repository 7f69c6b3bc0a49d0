"""Assign circuits to the regions of a chip, and plan the jobs that run them side by side.

A circuit's shots are divided into *bindings* of equal shots, as in ``batching.py``, and each
gets a region. A *row* is the bindings that run at the same time, at most one on each region.

The two parameter shifts of a gate are subtracted, so a difference between their regions would look
like a gradient. The device is not told which circuits are such a pair. But a pair has one structure
and equal shots, so all circuits that agree in those get the same regions in the same proportions.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from pl_wirecut._core.devices.qiskit.backends import JOB_SECONDS, USUAL_REP_DELAY
from pl_wirecut._core.devices.qiskit.batching import (
    Demand,
    JobLimits,
    JobPlan,
    Row,
    limits_for,
    share_out,
    split,
)

ENOUGH_OCCUPANCY, LEAST_OCCUPANCY = 0.9, 0.7
"""The share of the regions' shots that is used. Bindings are halved until it reaches the first, but
after ``HALVINGS`` times only until it reaches the second."""

HALVINGS = 2

JOB_EXECUTIONS = JOB_SECONDS / USUAL_REP_DELAY
"""One more job takes about as long as so many executions."""


class Eligibility(NamedTuple):
    """Where a circuit may run.

    Attributes:
        shape: Is equal for circuits that have the same regions.
        regions: The number of those, or 1 if it needs the chip to itself.
        structure: A number that is equal for circuits that differ only in their angles.
        has_random_shots: Whether its shots were drawn, so that those of a pair of shifts differ.
    """

    shape: Hashable
    regions: int
    structure: int
    has_random_shots: bool = False


def plan_packed_jobs(
    demands: Sequence[Demand], places: Sequence[Eligibility], limits: JobLimits
) -> list[JobPlan]:
    """Plan jobs that run circuits side by side. Their shots are rounded as in ``plan_jobs``.

    Args:
        demands: What each circuit needs of a job.
        places: Where each may run.
        limits: The backend's limits.
    """
    limits = replace(limits_for(demands, limits), regions=max(place.regions for place in places))
    most, tried = _typical_executions(demands, places), list[list[tuple[int, list[Row]]]]()
    while True:
        jobs = share_out(demands, limits.with_shots(most))
        sizes = [(job.shots, _rows(job.bindings, places)) for job in jobs]
        occupancy = _occupancy(sizes, places)
        tried += [sizes] * (occupancy >= LEAST_OCCUPANCY or most == 1)
        is_good = occupancy >= ENOUGH_OCCUPANCY and len(sizes) == 1
        if is_good or most == 1 or len(tried) > HALVINGS:
            break
        most //= 2
    best = min(tried, key=lambda sizes: sum(n * len(rows) + JOB_EXECUTIONS for n, rows in sizes))
    return [job for shots, rows in best for job in split(JobPlan.of(shots, rows), demands, limits)]


def _typical_executions(demands: Sequence[Demand], places: Sequence[Eligibility]) -> int:
    """Return a median of the circuits' shots for each of their regions, weighted by those shots."""
    each = np.sort([d.shots / place.regions for d, place in zip(demands, places, strict=True)])
    return max(1, int(each[np.searchsorted(each.cumsum(), each.sum() / 2)]))


def _rows(bindings: Sequence[int], places: Sequence[Eligibility]) -> list[Row]:
    """Give each binding a region, and return those that run at the same time."""
    alike: dict[tuple[Eligibility, int], list[int]] = defaultdict(list)
    for index, count in Counter(bindings).items():
        alike[places[index], count].append(index)
    queues: dict[Hashable, list[list[int]]] = {}
    for (place, count), circuits in sorted(alike.items(), key=lambda item: -len(item[1])):
        own = queues.setdefault(place.shape, [[] for _ in range(place.regions)])
        each, rest = divmod(count, place.regions)
        for rank, queue in enumerate(own if place.has_random_shots else sorted(own, key=len)):
            queue += circuits * (each + (rank < rest))
    for queue in chain.from_iterable(queues.values()):
        queue.sort(key=lambda index: (places[index].structure, index))
    return [
        [(region, index) for region, index in enumerate(row) if index is not None]
        for own in queues.values()
        for row in zip_longest(*own)
    ]


def _occupancy(sizes: Sequence[tuple[int, list[Row]]], places: Sequence[Eligibility]) -> float:
    used = sum(n * len(row) / places[row[0][1]].regions for n, rows in sizes for row in rows)
    return used / sum(n * len(rows) for n, rows in sizes)
