"""A stand-in for the spread of a circuit that has only one shot.

For any c that is independent of the shot x, E (x − c)² = Var x + (E x − c)², which errs on the safe
side. The mean of the other circuits that are read in the same way is a good c. For a term outside
the light cones of the links in which they differ, it leaves no excess.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pl_wirecut._core.reconstruction.counts import CountedResult
from pl_wirecut._core.reconstruction.statistics import Entries, ShotEntries


def centred(found: Sequence[CountedResult], kinds: Sequence[Hashable]) -> list[CountedResult]:
    """The same results, with each lone shot's entries less the mean of the others of its kind."""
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
    parts, start = [], 0
    for part, ([(indices, values, strata)], counts) in counted.parts:
        own = np.flatnonzero(centre[start : start + part.size])[:, None]
        entries = Entries(np.r_[indices, own], np.r_[values, -centre[start + own]], strata)
        parts.append((part, ShotEntries([entries], counts)))
        start += part.size
    return replace(counted, parts=parts)
