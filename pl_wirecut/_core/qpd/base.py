"""What every kind of cut provides.

A ``Link`` is structure: which fragments it joins, and where. A ``QPD`` is the link made real for
one circuit on one device: a ``Side`` in each of those fragments, and a kernel that joins them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.designs import Design
from pl_wirecut._core.devices.traits import Traits
from pl_wirecut._core.measurements.product_observables import ProductObservable

DesignChoice = str | Design | Callable[[int], Design]

START, END = -1, 2**62
"""Places in a fragment: before all of its gates, and after them."""


@dataclass(frozen=True)
class CutContext:
    """What a link needs to know of the circuit and the device.

    Attributes:
        wires: The device's label for each qubit.
        widths: The qubits that each fragment's own gates take.
        decomposition: The name of the identity by which wires are cut.
        shifted: The positions of gates that will be differentiated, though they look constant.
    """

    operations: Sequence[Operator]
    wires: tuple[Hashable, ...]
    widths: Sequence[int]
    traits: Traits
    has_shots: bool
    design: DesignChoice = "auto"
    decomposition: str = "pednault"
    shifted: frozenset[int] = frozenset()

    def labels(self, qubits: Sequence[int]) -> tuple[Hashable, ...]:
        return tuple(self.wires[qubit] for qubit in qubits)


class Setting(NamedTuple):
    """What one side does in one circuit.

    Attributes:
        sign: Letters that multiply every term whose cone holds the link. Each is on a qubit of
            the fragment, read at the end, or on a label of ``record``.
        record: The mid-circuit measurements among the gates.
    """

    gates: Sequence[Operator]
    sign: ProductObservable = ()
    record: Mapping[Hashable, MidMeasure] = MappingProxyType({})


class Kernel(NamedTuple):
    """Turns the cells on one axis of a table into weights for the cells of the other sides.

    Attributes:
        blocks: A block-diagonal matrix, as [block, own cell, other cell].
        axes: The axes that take the place of ``axis``, and ``sizes`` their lengths.
    """

    axis: Hashable
    blocks: Array
    axes: tuple[Hashable, ...]
    sizes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Side:
    """A cut's part in one fragment: an axis of its table, with a cell for each setting and outcome.

    Attributes:
        place: The position in the circuit at which its gates go, or ``START`` or ``END``.
        qubits: The qubits that they act on.
        setting: Builds a setting from its number.
        shares: Each setting's share of the shots.
        spread: About how much it multiplies the variance of a term in its cone.
        neutral: The cells of a side that does nothing. A kernel joins such sides to exactly 1.
        outcomes: Qubits read at the end, whose bits number the cells within a setting.
        disturbs: Settings that a term outside the cone cannot use. By default there are none.
        measures: Whether some setting measures mid-circuit.
        spare: The further qubit that it borrows, if any.
    """

    link: int
    axis: Hashable
    place: int
    qubits: tuple[int, ...]
    setting: Callable[[int], Setting] = field(repr=False)
    shares: np.ndarray
    variance_factor: float
    neutral: np.ndarray
    outcomes: tuple[int, ...] = ()
    disturbs: np.ndarray | bool = False
    measures: bool = False
    spare: int | None = None

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def num_entries(self) -> int:
        return len(self) << len(self.outcomes)

    @property
    def pooling(self) -> np.ndarray:
        """Weights on the cells that give their mean over the settings, whatever the outcome."""
        usable = np.where(self.disturbs, 0, self.shares)
        return np.repeat(usable / usable.sum(), 2 ** len(self.outcomes))


class QPD(ABC):
    """A link, ready to run.

    Attributes:
        sides: The side in each fragment. The kernel belongs to the first.
        gamma: The sum of the sizes of the decomposition's weights.
        probabilities: The share of each of its *terms*: the ways to set all its sides together.
        is_priced: Whether gamma and the shares follow from the real angles, which a trace hides.
    """

    link: "Link"
    sides: dict[int, Side]
    gamma: float
    probabilities: np.ndarray
    is_priced: bool = True

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    @abstractmethod
    def kernel(self) -> Kernel:
        """How the sides' cells are joined."""

    @abstractmethod
    def entry_blocks(self, fragment: int) -> np.ndarray:
        """For each term, which of a side's equal runs of cells it fills."""

    def at(self, operations: Sequence[Operator]) -> "QPD":
        """The same settings, with the kernel that they have in a circuit with other angles."""
        return self


class AmplitudeBranches(NamedTuple):
    """A link in a simulation of amplitudes, where an axis runs over pairs of branches.

    Attributes:
        sizes: The number of branches in each fragment.
        gates: For a fragment, and an array of branches, the broadcast gates that take them.
    """

    gamma: float
    sizes: dict[int, int]
    gates: Callable[[int, np.ndarray], Sequence[Operator]] | None = None
    kernel: Kernel | None = None


@dataclass(frozen=True)
class Link(ABC):
    """What ties fragments together: an axis of each one's table."""

    index: int

    @property
    @abstractmethod
    def fragments(self) -> tuple[int, ...]:
        """The fragments that it joins."""

    def axis(self, fragment: int) -> Hashable:
        """The name of its axis in a fragment's table. The first two sides share its number."""
        side = self.fragments.index(fragment)
        return self.index if side < 2 else (self.index, side)

    def gate(self, operations: Sequence[Operator]) -> str | None:
        """The name of the gate that it cuts, if it cuts one."""
        return None

    @abstractmethod
    def cone(self, affected: Sequence[int], reaching: Callable[[Hashable, int], int]) -> int:
        """The words in whose light cone it lies, as bits.

        Args:
            affected: The words that the gate at each position can affect.
            reaching: The words that depend on a wire's state just before a position.
        """

    @abstractmethod
    def variance_factor(self, fragment: int, gamma: float) -> float:
        """About how much it multiplies the variance that a fragment adds to a term in its cone."""

    @abstractmethod
    def cut(self, context: CutContext) -> QPD:
        """The link in circuits that are measured, or a ``CutError`` if the device has no way."""

    @abstractmethod
    def branches(self, context: CutContext) -> AmplitudeBranches:
        """The link in the exact protocol."""
