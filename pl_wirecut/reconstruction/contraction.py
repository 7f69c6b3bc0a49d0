"""The one contraction that joins the fragments' tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import prod

import numpy as np
import opt_einsum
import pennylane as qml

from pl_wirecut.support.arrays import Array, constant_like

Axes = tuple[int, ...]
Tensor = tuple[Array, Axes]
"""An array with a leading axis for the terms, and the links that its other axes belong to."""

CELLS_AT_ONCE = 2**24


@dataclass(frozen=True)
class Table:
    """What is known of one fragment.

    Attributes:
        values: A row for each piece of the observable, then an axis for each link.
        rows: The row that each term uses.
        links: The link of each axis after the first.
        kernels: For each of the last axes, which leave the fragment, the array ``[j, y, z]``
            that turns outcome y in basis j into a weight for state z. Exact tables need none.
    """

    values: Array
    rows: np.ndarray
    links: Axes
    kernels: tuple[np.ndarray, ...] = ()


def contract(tables: Sequence[Table], keep: Axes = ()) -> Array:
    """The value of each term, summed over every link but those to ``keep``."""
    axes = tuple(table.links for table in tables)
    shapes = tuple(tuple(table.values.shape[1:]) for table in tables)
    path, largest = contraction_path(axes, shapes, keep)
    weighted = [_through_kernels(table) for table in tables]

    def join(terms: slice) -> Array:
        # A table's rows are picked only when its turn comes, which keeps long chains small.
        def tensor(operand: int | Tensor) -> Tensor:
            if isinstance(operand, int):
                return weighted[operand][tables[operand].rows[terms]], axes[operand]
            return operand

        operands: list[int | Tensor] = list(range(len(tables)))
        for step in path:
            taken = [tensor(operands.pop(i)) for i in sorted(step, reverse=True)]
            operands.append(reduce(_join_pair, taken))
        values, links = tensor(operands[0])
        return _arranged(values, links, keep)

    at_once = max(1, CELLS_AT_ONCE // largest)
    parts = [join(slice(i, i + at_once)) for i in range(0, len(tables[0].rows), at_once)]
    return parts[0] if len(parts) == 1 else qml.math.concatenate(parts)


@lru_cache(maxsize=256)
def contraction_path(
    axes: tuple[Axes, ...], shapes: tuple[tuple[int, ...], ...], keep: Axes = ()
) -> tuple[list[tuple[int, ...]], int]:
    """The order in which to join tables, and the most cells that one term then takes."""
    symbols = [[opt_einsum.get_symbol(link) for link in links] for links in (*axes, keep)]
    equation = ",".join(map("".join, symbols[:-1])) + "->" + "".join(symbols[-1])
    path, info = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="greedy")
    return list(path), max(int(info.largest_intermediate), *map(prod, shapes))


def _through_kernels(table: Table) -> Array:
    values = table.values
    shape = tuple(values.shape)
    for axis, kernel in enumerate(table.kernels, start=len(shape) - len(table.kernels)):
        by_basis = qml.math.reshape(values, (prod(shape[:axis]), *kernel.shape[:2], -1))
        weights = constant_like(kernel.transpose(0, 2, 1), values)
        values = qml.math.reshape(weights @ by_basis, shape)
    return values


def _join_pair(first: Tensor, second: Tensor) -> Tensor:
    (a, a_links), (b, b_links) = first, second
    shared = tuple(link for link in a_links if link in b_links)
    left = tuple(link for link in a_links if link not in shared)
    right = tuple(link for link in b_links if link not in shared)
    a, b = _arranged(a, a_links, left + shared), _arranged(b, b_links, shared + right)
    terms, inner = a.shape[0], prod(b.shape[1 : 1 + len(shared)])
    product = qml.math.reshape(a, (terms, -1, inner)) @ qml.math.reshape(b, (terms, inner, -1))
    shape = (*a.shape[: 1 + len(left)], *b.shape[1 + len(shared) :])
    return qml.math.reshape(product, shape), left + right


def _arranged(values: Array, links: Axes, order: Axes) -> Array:
    if links == order:
        return values
    return qml.math.transpose(values, [0, *(1 + links.index(link) for link in order)])
