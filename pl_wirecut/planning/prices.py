"""What a cut gate is expected to cost, so that a plan holds for a whole training."""

from collections.abc import Sequence
from numbers import Number

import numpy as np
from pennylane.operation import Operator

from pl_wirecut.links.gate import gamma_of
from pl_wirecut.support.arrays import is_constant


def constants_of(op: Operator) -> tuple[bytes, ...] | None:
    """A gate's parameters if they are Python's or NumPy's numbers, or else ``None``.

    An array of JAX or Torch counts as trained even while no derivative is being taken.
    """
    if all(isinstance(p, Number | np.ndarray) and is_constant(p) for p in op.data):
        return tuple(np.asarray(p).tobytes() for p in op.data)
    return None


def price_of(gates: Sequence[Operator], worst: bool = False) -> float:
    """The gamma of a gate or a run of them: by value if all is constant, or else at its worst."""
    return gamma_of(gates, worst=worst or None in map(constants_of, gates))
