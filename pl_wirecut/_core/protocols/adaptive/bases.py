"""What a side runs in place of its own settings, and how that fills its cells."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pl_wirecut._core.designs import Design
from pl_wirecut._core.qpd.base import Setting, Side


class CutBasis(NamedTuple):
    """The side to run. ``matrix[cell, its cell]`` gives the link's cells, if they differ."""

    side: Side
    matrix: np.ndarray | None = None


def absent(side: Side) -> CutBasis:
    """For words whose light cones miss the link: one setting, which does nothing."""
    one = np.ones(1)
    idle = Side(side.link, side.axis, side.place, (), lambda _: Setting(()), one, 1.0, one)
    return CutBasis(idle, side.neutral[:, None])


def eigenbasis(
    side: Side, design: Design, weights: np.ndarray, wires: Sequence[Hashable]
) -> CutBasis:
    """The eigenbasis of A = Σ weights[cell] |cell><cell|, the operator behind a wire cut.

    The side prepares each eigenvector v, or measures them all at once. A cell is then
    Σ_v |<cell|v>|² × result[v], which is right along A: all that the contraction asks of it.
    """
    kets = _kets(design)
    eigenvalues, vectors = np.linalg.eigh((kets * weights) @ kets.conj().T)
    if side.outcomes:
        settings, shares = [Setting([qml.QubitUnitary(vectors.conj().T, wires)])], np.ones(1)
    else:
        settings = [Setting([qml.StatePrep(vector, wires)]) for vector in vectors.T]
        shares = abs(eigenvalues) + 1e-12
    own = replace(
        side,
        setting=settings.__getitem__,
        shares=shares / shares.sum(),
        variance_factor=1.0,
        neutral=side.neutral[: len(vectors)],
    )
    return CutBasis(own, abs(kets.conj().T @ vectors) ** 2)


def along(values: np.ndarray, axis: int, matrix: np.ndarray) -> np.ndarray:
    """The matrix times the vectors that lie along an axis."""
    return (values.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)


@lru_cache(maxsize=64)
def _kets(design: Design) -> np.ndarray:
    """The state of each cell, as a column."""
    return np.concatenate(design.unitaries(), axis=1)
