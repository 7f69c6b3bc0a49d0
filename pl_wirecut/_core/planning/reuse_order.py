"""Order a circuit's operations so that few of its qubits are in use at the same time.

A qubit is *live* from its first operation to its last. The order is the greedy one of DeCross et
al. (arXiv:2210.08039): finish next the qubit that needs the fewest new ones. It is tried from many
first qubits at once, and on the reversed circuit too.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from pl_wirecut._core.planning.light_cones import bit_matrix

MOST_RUNS, EFFORT = 1024, 2**18
"""The most greedy runs at once, and the most runs × qubits."""

MANY_QUBITS = 64

FAR_TOO_WIDE = 2
"""If the first runs need over this many times the device's wires, more are unlikely to fit it."""


class Support(NamedTuple):
    """What the order needs to know of one operation.

    Attributes:
        wires: Its qubits, numbered from 0. A negative number is a measured bit that it writes or
            reads.
        axes: For each wire, the Pauli operator that it commutes with there, or ``""``. Two
            operations may change places if they have the same one on every wire that they share.
    """

    wires: tuple[int, ...]
    axes: tuple[str, ...]


class Ordering(NamedTuple):
    """An order of operations. Of two, the lesser is the better.

    Attributes:
        width: The most qubits that are live at once.
        excess: The live qubits past a limit, summed over the moments at which a qubit finishes.
        is_reversed: Whether ``ranks`` are those of the circuit run backwards.
        ranks: For each qubit, its place in the order in which the qubits finish.
    """

    width: int
    excess: int
    is_reversed: bool
    ranks: tuple[int, ...]

    def order(self, operations: Sequence[Support]) -> list[int]:
        """Return the operations' indices, each as late as the qubits that wait for it allow."""
        way = -1 if self.is_reversed else 1
        indices, deadlines = range(len(operations))[::way], self._deadlines(operations[::way])
        return [indices[i] for i in np.argsort(deadlines, kind="stable")][::way]

    def live(self, operations: Sequence[Support]) -> np.ndarray:
        """Count the live qubits as each one finishes, shape ``(qubits,)``.

        The operations may differ from those for which the order was found.
        """
        operations, starts = operations[:: -1 if self.is_reversed else 1], list(self.ranks)
        for operation, deadline in zip(operations, self._deadlines(operations), strict=True):
            for wire in operation.wires:
                if wire >= 0 and deadline < starts[wire]:
                    starts[wire] = deadline
        return np.cumsum(np.bincount(starts, minlength=len(starts))) - np.arange(len(starts))

    def _deadlines(self, operations: Sequence[Support]) -> list[int]:
        """Return, for each operation, the least rank of a qubit that cannot finish without it."""
        ranks = defaultdict(lambda: len(self.ranks), enumerate(self.ranks))
        return list(_gathered(operations[::-1], ranks, min))[::-1]


@lru_cache(maxsize=1024)
def narrow_ordering(
    operations: tuple[Support, ...], num_qubits: int, limit: int, is_quick: bool = False
) -> Ordering:
    """Find an order with few live qubits.

    Args:
        operations: The circuit.
        num_qubits: The number of its qubits.
        limit: The device's width.
        is_quick: Whether to stop at the first order that fits, or as soon as that looks hopeless.
    """
    cones = [_cones(operations[::way], num_qubits) for way in (1, -1)]
    # No order can beat the smallest cone.
    enough = max(limit * is_quick, *(own.sum(axis=1).min() for own in cones))
    best = Ordering(num_qubits + 1, 0, False, ())
    for runs in (1, max(1, min(MOST_RUNS, 4 * num_qubits, EFFORT // num_qubits))):
        for is_reversed, own in enumerate(cones):
            # Among many qubits, runs that only tie with the best take most of the time.
            most = best.width - (num_qubits > MANY_QUBITS)
            if found := _greedy(own, runs, limit, most):
                best = min(best, Ordering(found[0], found[1], bool(is_reversed), found[2]))
            if best.width <= enough:
                return best
        if is_quick and best.width > FAR_TOO_WIDE * limit:
            break
    return best


def _gathered(
    operations: Sequence[Support], values: dict[int, int], combine: Callable[[int, int], int]
) -> Iterator[int]:
    """Yield, for each operation, the combined values of all the wires in its past light cone.

    ``values`` holds each wire's own value at first, and that of its whole past at the end.
    """
    settled: dict[int, int] = {}  # without the wire's latest operations, which commute
    axes: dict[int, str] = {}
    for operation in operations:
        for wire, axis in zip(operation.wires, operation.axes, strict=True):
            if not axis or axes.get(wire) != axis:
                settled[wire], axes[wire] = values[wire], axis
        value = reduce(combine, map(settled.__getitem__, operation.wires))
        for wire in operation.wires:
            values[wire] = combine(values[wire], value)
        yield value


def _cones(operations: Sequence[Support], num_qubits: int) -> np.ndarray:
    """Mark the qubits that must start before each can finish, in shape ``(qubits, qubits)``."""
    masks = defaultdict(int, {qubit: 1 << qubit for qubit in range(num_qubits)})
    list(_gathered(operations, masks, or_))
    return bit_matrix([masks[qubit] for qubit in range(num_qubits)], num_qubits)


def _greedy(
    cones: np.ndarray, runs: int, limit: int, most: int
) -> tuple[int, int, tuple[int, ...]] | None:
    """Make several greedy runs side by side, and return the best one's width, excess and ranks.

    They start from the qubits with the smallest cones. Until each qubit has been first, ties go to
    the lowest qubit; later runs break them at random, with a fixed seed. A run is dropped once it
    has over ``most`` live qubits, so there may be no result.
    """
    count = len(cones)
    needed_by, sizes = cones.T.astype(np.float32), cones.sum(axis=1)
    ties = np.random.default_rng(0).random((runs, count)) / 2
    ties[:count] = np.arange(count) / (2 * count)
    missing, started = (sizes + ties).astype(np.float32), np.zeros((runs, count), dtype=bool)
    ranks, live = np.zeros((2, runs, count), dtype=np.int32)
    active = np.arange(runs)
    chosen = np.argsort(sizes, kind="stable")[active % count]
    for rank in range(count):
        new = cones[chosen] & ~started
        started |= new
        columns = np.flatnonzero(new.any(axis=0))
        missing -= new[:, columns].astype(np.float32) @ needed_by[columns]
        missing[np.arange(len(active)), chosen], ranks[active, chosen] = np.inf, rank
        live[active, rank] = now = np.count_nonzero(started, axis=1) - rank
        if not (kept := now <= most).all():
            active, missing, started = active[kept], missing[kept], started[kept]
        if not len(active):
            return None
        chosen = missing.argmin(axis=1)
    widths, excesses = live[active].max(axis=1), (live[active] - limit).clip(min=0).sum(axis=1)
    best = np.lexsort((excesses, widths))[0]
    return int(widths[best]), int(excesses[best]), tuple(ranks[active[best]].tolist())
