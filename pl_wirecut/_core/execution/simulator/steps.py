"""What a circuit does to its state and to its record, an integer with a bit for each outcome."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

KNOWN_BY_ANGLES = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.Rot, qml.PhaseShift, qml.IsingXX, qml.IsingYY, qml.IsingZZ}
    | {qml.X, qml.Y, qml.Z, qml.H, qml.S, qml.T, qml.SX, qml.SWAP, qml.CNOT, qml.CY, qml.CZ}
    | {qml.CRX, qml.CRY, qml.CRZ, qml.ControlledPhaseShift, qml.Toffoli}
)
"""Two gates of one of these kinds are the same if their wires and angles are."""


@dataclass(frozen=True, eq=False)
class GateStep:
    """An operation on the state's axes. It may wait for a function of some bits of the record."""

    op: Operator
    condition: Callable[..., Any] | None = None
    reads: tuple[int, ...] = ()

    @property
    def axes(self) -> tuple[int, ...]:
        return self.op.wires.labels

    @property
    def effect(self) -> Hashable:
        """Equal for two gates only if they act alike."""
        op = self.op
        if self.condition or type(op) not in KNOWN_BY_ANGLES or op.batch_size is not None:
            return self
        return type(op), self.axes, *map(float, op.data)

    def acts(self, records: np.ndarray) -> np.ndarray:
        """For each record, whether the condition holds."""
        assert self.condition is not None
        _, firsts, kinds = np.unique(records & mask_of(self.reads), True, True)
        bits = bits_of(records[firsts], self.reads).tolist()
        return np.array([bool(self.condition(*row)) for row in bits])[kinds]


@dataclass(frozen=True)
class SampleStep:
    """Draw an outcome of some axes into the record, and leave the state as it is.

    Attributes:
        shift: The place in the record of the last axis's bit.
        completes: The parts of the circuit's statistic that then have all their bits.
        is_last: Nothing that follows is observed.
    """

    axes: tuple[int, ...]
    shift: int
    completes: tuple[int, ...]
    is_last: bool


@dataclass(frozen=True)
class CollapseStep:
    """Project the state on the outcome just drawn.

    Attributes:
        stays: A mask of the outcome's bits that their axes keep. The others are reset.
        is_total: No other axis is in use, so the new state follows from the outcome alone.
        remembers: A mask of the record's bits that are needed later.
    """

    axes: tuple[int, ...]
    shift: int
    stays: int
    is_total: bool
    remembers: int

    def outcomes(self, records: np.ndarray) -> np.ndarray:
        return (records >> self.shift & 2 ** len(self.axes) - 1).astype(np.int64)


Step = GateStep | SampleStep | CollapseStep


def mask_of(places: Iterable[int]) -> int:
    """The integer with a 1 at each place."""
    return sum(1 << place for place in set(places))


def bits_of(records: np.ndarray, places: Sequence[int]) -> np.ndarray:
    """Entry [i, j] is the bit of record i at place j."""
    return (records[:, None] >> np.array(places, dtype=records.dtype) & 1).astype(np.int8)
