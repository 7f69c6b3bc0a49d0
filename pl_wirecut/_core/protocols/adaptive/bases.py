"""Replace the settings at one side of a cut with fewer, and map the results back to its table.

A side can run in the eigenbasis of the operator on the other side of a wire cut. Or it can be left
out, if the cut is outside the light cones of the observables being measured.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pl_wirecut._core.designs import Design
from pl_wirecut._core.qpd.base import Setting, Side


class CutBasis(NamedTuple):
    """The settings to run at one side of a cut, with the map to the side's usual table entries.

    Attributes:
        side: The side to run.
        matrix: Maps the entries of ``side`` to those of the cut's own side, shape
            ``(own side's entries, entries of side)``. It is ``None`` if they are the same side.
    """

    side: Side
    matrix: np.ndarray | None = None


def absent(side: Side) -> CutBasis:
    """Replace a side with one empty setting, for observables whose light cones miss the cut."""
    one = np.ones(1)
    idle = Side(side.link, side.axis, side.place, (), lambda _: Setting(()), one, 1.0, one)
    return CutBasis(idle, side.neutral[:, None])


def eigenbasis(
    side: Side, design: Design, weights: np.ndarray, wires: Sequence[Hashable]
) -> CutBasis:
    """Replace a side of a wire cut with the eigenbasis of the operator on its other side.

    That operator is A = Σ_e weights[e] |e><e|, where |e> is the design's state for table entry e. A
    downstream side prepares each eigenvector v, with shots in proportion to |eigenvalue|. An
    upstream side measures them all in one setting. Entry e is then set to

        Σ_v |<e|v>|² × result[v].

    The entries are not correct one by one. But their sum with ``weights`` is, and the contraction
    uses nothing else.

    Args:
        side: The cut's own side.
        design: The bases of the cut.
        weights: The weight of each entry in the contraction, shape ``(bases * d,)``, where d = 2^k
            for k cut wires.
        wires: The device's labels for the side's qubits.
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
    """Multiply the vectors along ``axis``, of length n, by a matrix of shape ``(m, n)``."""
    return (values.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)


@lru_cache(maxsize=64)
def _kets(design: Design) -> np.ndarray:
    """Return the state U_j |z> of each entry (j, z) as a column, shape ``(d, bases * d)``."""
    return np.concatenate(design.unitaries(), axis=1)
