"""Divide a circuit's wires into groups that fit the device, as a user does with ``partition=``."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import accumulate, combinations, pairwise
from numbers import Integral

import numpy as np
from scipy.special import logsumexp

WireGroups = tuple[tuple[Hashable, ...], ...]

MOST_WIRES = 40
"""Past this many wires, only groups of consecutive wires are tried."""

RESTARTS = 4


def in_order(wires: Iterable[Hashable]) -> list[Hashable]:
    """Return the distinct wires: sorted if they are integers, and otherwise as they come."""
    return sorted(dict.fromkeys(wires), key=lambda w: w if isinstance(w, Integral) else np.inf)


def consecutive_groups(wires: Sequence[Hashable], width: int) -> list[WireGroups]:
    """Return the fewest groups of consecutive wires, with the larger first and with them last."""
    sizes = [len(group) for group in np.array_split(range(len(wires)), -(-len(wires) // width))]
    return [
        tuple(tuple(wires[a:b]) for a, b in pairwise(accumulate(order, initial=0)))
        for order in dict.fromkeys([tuple(sizes), tuple(sizes[::-1])])
    ]


class GroupSearch:
    """A local search for the fewest groups of wires with the least sampling overhead.

    The overhead is Σ_terms weight² × Π gamma², over the cut gates in each term's light cone.

    Args:
        wires: The circuit's wires.
        gates: The wires of each gate that has two or more.
        gammas: The gamma of cutting each gate, shape ``(gates,)``.
        cones: Whether each gate is in each term's light cone, shape ``(gates, terms)``.
        weights: The terms' coefficients, shape ``(terms,)``.
    """

    def __init__(
        self,
        wires: Sequence[Hashable],
        gates: Sequence[Sequence[Hashable]],
        gammas: np.ndarray,
        cones: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.wires, number = wires, {wire: i for i, wire in enumerate(wires)}
        supports = {frozenset(gate): None for gate in gates}
        rows = {support: i for i, support in enumerate(supports)}
        self._touches = np.zeros((len(wires), len(rows)))
        for support, row in rows.items():
            self._touches[[number[wire] for wire in support], row] = 1
        # Gates on the same wires are cut together or not at all, and equal cones count as one.
        by_support = np.zeros((len(rows), len(weights)))
        np.add.at(
            by_support, [rows[frozenset(g)] for g in gates], 2 * np.log(gammas)[:, None] * cones
        )
        self._logs, kinds = np.unique(by_support, axis=1, return_inverse=True)
        self._squares = np.bincount(kinds.ravel(), weights**2)

    def best(self, width: int, seed: int) -> list[WireGroups]:
        """Return the groupings found, of at most ``width`` wires each, the cheapest first."""
        groups = consecutive_groups(self.wires, width)[0]
        if len(self.wires) > MOST_WIRES or len(groups) == 1:
            return [groups]
        start, rng = (
            np.repeat(range(len(groups)), list(map(len, groups))),
            np.random.default_rng(seed),
        )
        ends = [
            self._descend(labels, width)
            for labels in [start, *rng.permuted([start] * RESTARTS, axis=1)]
        ]
        near = np.array([labels for end in ends for labels in (end, *_neighbours(end, width))])
        order = np.argsort(self._overheads(near).round(9), kind="stable")
        return list(dict.fromkeys(map(self._groups, near[order[: 8 * RESTARTS]])))

    def _descend(self, labels: np.ndarray, width: int) -> np.ndarray:
        """Move and exchange wires for as long as that lowers the overhead."""
        while True:
            options = np.array([labels, *_neighbours(labels, width)])
            if not (best := self._overheads(options).round(9).argmin()):
                return labels
            labels = options[best]

    def _overheads(self, labels: np.ndarray) -> np.ndarray:
        """Return the log of the overhead for each row of group numbers ``(groupings, wires)``."""
        spanned = sum((labels == group) @ self._touches > 0 for group in range(labels.max() + 1))
        return logsumexp((spanned > 1) @ self._logs, b=self._squares, axis=1)

    def _groups(self, labels: np.ndarray) -> WireGroups:
        return tuple(
            tuple(self.wires[i] for i in np.flatnonzero(labels == group).tolist())
            for group in dict.fromkeys(labels.tolist())
        )


def _neighbours(labels: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Yield the groupings in which two wires change places, or one moves to a group with room."""
    for i, j in combinations(range(len(labels)), 2):
        if labels[i] != labels[j]:
            exchanged = labels.copy()
            exchanged[[i, j]] = labels[[j, i]]
            yield exchanged
    for group in np.flatnonzero(np.bincount(labels) < width):
        for i in np.flatnonzero(labels != group).tolist():
            yield np.where(np.arange(len(labels)) == i, group, labels)
