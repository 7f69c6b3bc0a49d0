"""Contract the fragments' tables of expectation values into those of the uncut circuit.

A fragment's *table* has a row for each term of its subobservables, and an axis for each cut. A
cut's *kernel* is the matrix of its QPD coefficients. For each term of the observables,

    value[term] = Σ_entries Π_fragments table[row of the term, entries] × Π_cuts kernel[entries],

where the sum runs over the entries of every cut's axes.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np
import opt_einsum
import pennylane as qml

from pl_wirecut._core.arrays import Array, like_each_other
from pl_wirecut._core.qpd.base import Kernel

Axes = tuple[Hashable, ...]
Tensor = tuple[Array, Axes]
"""An array whose first axis runs over terms or rows, with the names of its other axes."""

BATCH = "batch"
"""The name of the axis for the items of a broadcast batch. It is never summed over."""

ENTRIES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Table:
    """A fragment's expectation values, for every setting and outcome of its cuts.

    Attributes:
        values: Shape ``(rows, *entries)``: a row for each term of the fragment's subobservables,
            then an axis for each of ``links``.
        rows: The row that each term of the whole observables uses, shape ``(terms,)``.
        links: The name of each axis after the first. Any number of tables may share a name. A last
            axis named ``BATCH`` runs over the items of a batch.
        kernels: The QPD coefficients to apply to this table: those of the cuts whose first side is
            in this fragment.
    """

    values: Array
    rows: np.ndarray
    links: Axes
    kernels: tuple[Kernel, ...] = ()

    @property
    def weighted_links(self) -> Axes:
        """The names of the table's axes after its kernels are applied."""
        results = {kernel.axis: kernel.axes for kernel in self.kernels}
        return tuple(axis for link in self.links for axis in results.get(link, (link,)))


def contract(tables: Sequence[Table], keep: Axes = ()) -> Array:
    """Apply the tables' kernels, multiply the tables, and sum over the axes that they share.

    Args:
        tables: Tables whose ``rows`` all have the same length.
        keep: The names of axes to leave unsummed.

    Returns:
        The value of each term, shape ``(terms, *kept axes)``, with a last axis for the items if any
        table has a batch.
    """
    weighted, axes = zip(*map(through_kernels, tables), strict=True)
    keep += (BATCH,) * any(BATCH in links for links in axes)
    shapes = tuple(tuple(map(int, values.shape[1:])) for values in weighted)  # Torch traces sizes
    path, largest, _ = contraction_path(axes, shapes, keep)

    def join(terms: slice) -> Array:
        # A table's rows are gathered only when it is joined, to save memory on long chains.
        def tensor(operand: int | Tensor) -> Tensor:
            if isinstance(operand, int):
                return weighted[operand][tables[operand].rows[terms]], axes[operand]
            return operand

        holders = Counter(link for links in (*axes, keep) for link in links)
        operands: list[int | Tensor] = list(range(len(tables)))
        for step in path:
            joined, *others = (tensor(operands.pop(i)) for i in sorted(step, reverse=True))
            for other in others:
                joined = _join_pair(joined, other, holders)
            operands.append(joined)
        values, links = tensor(operands[0])
        return _arranged(values, links, keep)

    at_once = max(1, ENTRIES_AT_ONCE // largest)
    parts = [join(slice(i, i + at_once)) for i in range(0, len(tables[0].rows), at_once)]
    return parts[0] if len(parts) == 1 else qml.math.concatenate(parts)


class ContractionPath(NamedTuple):
    """An ``opt_einsum`` path, with its largest array and its multiplications for one term."""

    steps: list[tuple[int, ...]]
    largest: int
    products: float


@lru_cache(maxsize=4096)
def contraction_path(
    axes: tuple[Axes, ...], shapes: tuple[tuple[int, ...], ...], keep: Axes = ()
) -> ContractionPath:
    """Find a greedy order in which to contract tables.

    Args:
        axes: The names of each table's axes, without the row axis.
        shapes: The lengths of those axes.
        keep: The names of axes to leave unsummed.
    """
    names = dict.fromkeys(link for links in axes for link in links)
    symbol = {link: opt_einsum.get_symbol(i) for i, link in enumerate(names)}
    *inputs, output = ("".join(symbol[link] for link in links) for links in (*axes, keep))
    equation = f"{','.join(inputs)}->{output}"
    path, info = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="greedy")
    largest = max(int(info.largest_intermediate), *map(prod, shapes))
    return ContractionPath(list(path), largest, float(info.opt_cost))


def through_kernels(table: Table) -> Tensor:
    """Apply a table's kernels to it.

    Returns:
        The values, shape ``(rows, *entries)``, and the names of the axes after the first. Each
        kernel's axis is replaced by the axes of its cut's other sides.
    """
    values, links = table.values, table.links
    for kernel in table.kernels:
        values, blocks = like_each_other(values, kernel.blocks)
        shape, axis = tuple(values.shape), 1 + links.index(kernel.axis)
        by_block = qml.math.reshape(values, (prod(shape[:axis]), *blocks.shape[:2], -1))
        values = qml.math.transpose(blocks, (0, 2, 1)) @ by_block
        values = qml.math.reshape(values, (*shape[:axis], *kernel.sizes, *shape[axis + 1 :]))
        links = (*links[: axis - 1], *kernel.axes, *links[axis:])
    return values, links


def _join_pair(first: Tensor, second: Tensor, holders: Counter[Hashable]) -> Tensor:
    """Multiply two tensors term by term, and sum the shared axes that no other tensor has.

    ``holders`` counts the tensors that have each axis, and is updated in place.
    """
    (a, a_links), (b, b_links) = first, second
    shared = tuple(link for link in a_links if link in b_links)
    holders.subtract(shared)
    kept = tuple(link for link in shared if holders[link] > 1)
    summed = tuple(link for link in shared if link not in kept)
    left = tuple(link for link in a_links if link not in shared)
    right = tuple(link for link in b_links if link not in shared)
    a, b = like_each_other(a, b)
    a, b = _arranged(a, a_links, kept + left + summed), _arranged(b, b_links, kept + summed + right)
    lead, end = 1 + len(kept), 1 + len(shared)
    outer, inner = prod(a.shape[:lead]), prod(b.shape[lead:end])
    product = qml.math.reshape(a, (outer, -1, inner)) @ qml.math.reshape(b, (outer, inner, -1))
    shape = (*a.shape[: lead + len(left)], *b.shape[end:])
    return qml.math.reshape(product, shape), kept + left + right


def _arranged(values: Array, links: Axes, order: Axes) -> Array:
    """Transpose the axes after the first from the order ``links`` to ``order``."""
    if links == order:
        return values
    return qml.math.transpose(values, [0, *(1 + links.index(link) for link in order)])
