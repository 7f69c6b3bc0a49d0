"""The steps of a simulated circuit: a gate, the sampling of some qubits, and a collapse.

A step acts on the state, which has an axis for each wire, and on the *record*, an integer with a
bit for each outcome that has been measured.
"""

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
    """A gate on the state's axes, which may be conditional.

    Attributes:
        op: The gate, with axes for its wires.
        condition: A function of some measured bits that says whether the gate acts.
        reads: The positions of those bits in the record of outcomes.
    """

    op: Operator
    condition: Callable[..., Any] | None = None
    reads: tuple[int, ...] = ()

    @property
    def axes(self) -> tuple[int, ...]:
        return self.op.wires.labels

    @property
    def effect(self) -> Hashable:
        """A key that is equal for two steps only if they act alike."""
        op = self.op
        if self.condition or type(op) not in KNOWN_BY_ANGLES or op.batch_size is not None:
            return self
        return type(op), self.axes, *map(float, op.data)

    def acts(self, records: np.ndarray) -> np.ndarray:
        """Return, for each record of outcomes, whether the gate's condition holds."""
        assert self.condition is not None
        _, firsts, kinds = np.unique(records & mask_of(self.reads), True, True)
        bits = bits_of(records[firsts], self.reads).tolist()
        return np.array([bool(self.condition(*row)) for row in bits])[kinds]


@dataclass(frozen=True)
class SampleStep:
    """A step that samples some axes into the record of outcomes, and leaves the state as it is.

    Attributes:
        axes: The measured axes.
        shift: The position in the record of the last axis's bit.
        completes: The indices of the parts of the result whose bits are then all measured.
        is_last: Whether nothing that follows is observed.
    """

    axes: tuple[int, ...]
    shift: int
    completes: tuple[int, ...]
    is_last: bool


@dataclass(frozen=True)
class CollapseStep:
    """A step that projects the state on the outcome that has just been sampled.

    Attributes:
        axes: The measured axes.
        shift: The position in the record of outcomes of the last axis's bit.
        stays: A mask of the outcome's bits whose qubits keep their value. The others become 0.
        is_total: Whether no other axis is in use, so that the outcome alone gives the new state.
        remembers: A mask of the record's bits that are needed later.
    """

    axes: tuple[int, ...]
    shift: int
    stays: int
    is_total: bool
    remembers: int

    def outcomes(self, records: np.ndarray) -> np.ndarray:
        return (records >> self.shift & 2 ** len(self.axes) - 1).astype(np.int64)


SimulationStep = GateStep | SampleStep | CollapseStep


def mask_of(places: Iterable[int]) -> int:
    """Return the integer that has a 1 at each of these bit positions."""
    return sum(1 << place for place in set(places))


def bits_of(records: np.ndarray, places: Sequence[int]) -> np.ndarray:
    """Extract some bit positions of integers, into shape ``(len(records), len(places))``."""
    return (records[:, None] >> np.array(places, dtype=records.dtype) & 1).astype(np.int8)
