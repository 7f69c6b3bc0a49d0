"""Estimate the variance of a circuit that has only one shot, and so no sample variance.

For any c that is independent of the shot x, E (x − c)² = Var x + (E x − c)², which can only
overestimate. Here c is the mean of the n other shots of the circuits that are measured in the same
way, times n / (n + 1), and so 0 if there are none. The excess then nearly vanishes for a term whose
light cone holds none of the cuts at which they differ.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pl_wirecut._core.reconstruction.counts import CountedResult
from pl_wirecut._core.reconstruction.statistics import Contributions, ShotContributions


def centred(found: Sequence[CountedResult], kinds: Sequence[Hashable]) -> list[CountedResult]:
    """Subtract c from the contributions of each circuit that has a single shot.

    Args:
        found: The result of each circuit.
        kinds: A key for each circuit, equal for those that are measured in the same way.

    Returns:
        Results with the same means. Only their estimates of the variance change.
    """
    sums: dict[Hashable, np.ndarray | float] = defaultdict(float)
    shots: dict[Hashable, int] = defaultdict(int)
    for counted, kind in zip(found, kinds, strict=True):
        sums[kind] += counted.shots * counted.means
        shots[kind] += counted.shots
    return [
        _less(counted, (sums[kind] - counted.means) / shots[kind])
        if counted.shots == 1
        else counted
        for counted, kind in zip(found, kinds, strict=True)
    ]


def _less(counted: CountedResult, centre: np.ndarray) -> CountedResult:
    """Subtract ``centre``, shape ``(size,)``, from the contributions of a single shot."""
    parts, start = [], 0
    for part, ([(indices, values, strata)], counts) in counted.parts:
        own = np.flatnonzero(centre[start : start + part.size])[:, None]
        entries = Contributions(np.r_[indices, own], np.r_[values, -centre[start + own]], strata)
        parts.append((part, ShotContributions([entries], counts)))
        start += part.size
    return replace(counted, parts=parts)
