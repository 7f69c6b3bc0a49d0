"""The interface that cut wires and cut gates share.

- A *link* (``Link``) is a cut as structure alone: the fragments that it joins, and where.
- A ``QPD`` is a link's quasi-probability decomposition for one circuit on one device.
- A *side* (``Side``) is the cut's half in one fragment. It has several *settings*: what it does in
  one subexperiment, such as measure in a basis, prepare a state or apply a local operation.
- A fragment's *table* holds its expectation values. It has an axis for each side, with an *entry*
  for each setting and, where the side is measured at the end, each outcome.
- The *kernel* (``Kernel``) holds the QPD's coefficients, as a matrix K between the sides' entries.

For two fragments with tables A and B, an expectation value is Σ_ab A[a] K[a, b] B[b].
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
"""Values of ``Side.place``: before all of a fragment's gates, and after them all."""


@dataclass(frozen=True)
class CutContext:
    """The facts about the circuit and the device that a link needs to build its QPD.

    Attributes:
        operations: The gates of the whole circuit, with its cut markers.
        layouts: For each fragment, the device's label for each of its qubits, and then for any
            spare ones.
        widths: For each fragment, the number of qubits that its own gates take.
        traits: What the device can do.
        has_shots: Whether results are sampled, rather than exact.
        design: The ``design=`` option, which gives the bases of a wire cut.
        decomposition: The name of the QPD for cut wires, a key of ``DECOMPOSITIONS``.
        shifted: The positions of gates that the parameter-shift rule will differentiate, although
            their parameters look constant.
        reuses_qubits: Whether qubits may be reset mid-circuit, and so can be measured there too.
    """

    operations: Sequence[Operator]
    layouts: Sequence[Sequence[Hashable]]
    widths: Sequence[int]
    traits: Traits
    has_shots: bool
    design: DesignChoice = "auto"
    decomposition: str = "pednault"
    shifted: frozenset[int] = frozenset()
    reuses_qubits: bool = False

    def labels(self, fragment: int, qubits: Sequence[int]) -> tuple[Hashable, ...]:
        """Return the device's labels for some qubits of the fragment with this index."""
        return tuple(self.layouts[fragment][qubit] for qubit in qubits)


class Setting(NamedTuple):
    """The operations that one side of a cut runs in one subexperiment.

    Attributes:
        gates: The operations, on the device's wires.
        sign: (label, letter) pairs whose measured eigenvalues multiply every observable that has
            the link in its light cone. A label is a qubit of the fragment, measured at the end, or
            a key of ``record``. A letter names a Pauli operator, or the projector ``"1"``.
        record: The mid-circuit measurements among ``gates``, by label.
        by_side: If it joins the settings of several sides in one fragment, the gates of each.
    """

    gates: Sequence[Operator]
    sign: ProductObservable = ()
    record: Mapping[Hashable, MidMeasure] = MappingProxyType({})
    by_side: Sequence[Sequence[Operator]] = ()


class Kernel(NamedTuple):
    """A cut's QPD coefficients, as a matrix from its first side's entries to its other sides'.

    Attributes:
        axis: The name of the table axis that the matrix acts on.
        blocks: The blocks of a block-diagonal matrix, shape
            ``(blocks, own entries, other entries)``. A wire cut has a block for each basis, and a
            gate cut has a single block.
        axes: The names of the axes that replace ``axis``, one for each other side.
        sizes: The lengths of ``axes``.
    """

    axis: Hashable
    blocks: Array
    axes: tuple[Hashable, ...]
    sizes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Side:
    """The half of a cut that lies in one fragment, and so one axis of that fragment's table.

    The axis has an entry for each pair (setting, outcome), with the outcome varying fastest.
    ``len(side)`` is the number of settings.

    Attributes:
        link: The index of the link.
        axis: The name of the table axis.
        place: The position in the circuit at which a setting's gates go, or ``START`` or ``END``.
        qubits: The fragment's qubits that those gates act on.
        setting: Builds a setting from its index.
        shares: Each setting's fraction of the shots, shape ``(settings,)``.
        variance_factor: Roughly how much the side multiplies the variance of an observable that has
            the link in its light cone.
        neutral: The entries to use for an observable that the cut cannot affect, shape
            ``(entries,)``. The kernel contracts the neutral entries of all the sides to exactly 1.
        outcomes: The qubits that are measured at the end to give the outcome.
        disturbs: Marks the settings whose shots cannot be used for an observable that has the link
            outside its light cone. Shape ``(settings,)``, or ``False`` for none.
        measures: Whether some setting measures mid-circuit.
        spare: The extra qubit that some settings borrow, if any.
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
        """The length of the side's table axis: settings × outcomes."""
        return len(self) << len(self.outcomes)

    @property
    def pooling(self) -> np.ndarray:
        """Weights that sum over outcomes and average over settings, shape ``(entries,)``.

        Settings count by their shares of the shots. Those in ``disturbs`` are left out.
        """
        usable = np.where(self.disturbs, 0, self.shares)
        return np.repeat(usable / usable.sum(), 2 ** len(self.outcomes))


class QPD(ABC):
    """The quasi-probability decomposition of a link, for one circuit on one device.

    A *QPD term* is one choice of what all the sides do together: a basis for cut wires, or a local
    operation on each side for a cut gate. ``len(qpd)`` is the number of QPD terms.

    Attributes:
        link: The link that is decomposed.
        sides: The cut's sides, by fragment index. The table of the first carries the kernel.
        gamma: The 1-norm of the QPD's coefficients. The sampling overhead is its square.
        probabilities: The probability of sampling each QPD term, shape ``(QPD terms,)``.
        is_priced: Whether ``gamma`` and the probabilities come from the gate's actual parameters.
            It is false when their values are unknown, as under ``jax.jit``.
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
        """The QPD's coefficients, as a matrix between the entries of its sides."""

    @abstractmethod
    def entry_blocks(self, fragment: int) -> np.ndarray:
        """Return the block of a side's entries that each QPD term estimates.

        The side's axis is divided into equal, consecutive blocks. For cut wires, block j is the d
        outcomes or states of basis j. For a cut gate, a block is a single setting.

        Args:
            fragment: The index of the fragment that holds the side.

        Returns:
            Block indices, shape ``(QPD terms,)``.
        """

    def at(self, operations: Sequence[Operator]) -> "QPD":
        """Return a QPD with the same settings, and the coefficients for other gate parameters.

        Args:
            operations: A copy of the whole circuit in which only parameters differ.
        """
        return self


class AmplitudeBranches(NamedTuple):
    """A link as the exact protocol simulates it: a sum of *branches* of the state vector.

    A branch is a basis state of the cut wires, or one local operator of a cut gate. The link's
    table axis runs over pairs of branches, one for the ket and one for the bra.

    Attributes:
        gamma: The gamma to report in the plan.
        sizes: The number of branches, by fragment index.
        gates: For a cut gate, maps a fragment index and an array of branch indices to gates that
            apply those branches, broadcast if the array has an axis.
        controlled: For a cut gate, maps a fragment index and some extra wires to gates that apply
            the branch whose index those wires hold.
        kernel: For a cut gate, its coefficients on pairs of branches. Cut wires need none.
    """

    gamma: float
    sizes: dict[int, int]
    gates: Callable[[int, np.ndarray], Sequence[Operator]] = lambda *_: ()
    controlled: Callable[[int, Sequence[Hashable]], Sequence[Operator]] = lambda *_: ()
    kernel: Kernel | None = None


@dataclass(frozen=True)
class Link(ABC):
    """A cut that joins fragments: some cut wires, or a cut gate.

    Attributes:
        index: The link's position in ``Partition.links``.
    """

    index: int

    @property
    @abstractmethod
    def fragments(self) -> tuple[int, ...]:
        """The indices of the fragments that the link joins."""

    def axis(self, fragment: int) -> Hashable:
        """Return the name of the link's axis in a fragment's table.

        The first two sides both use the link's index. Any further side uses (index, side).
        """
        side = self.fragments.index(fragment)
        return self.index if side < 2 else (self.index, side)

    def gate(self, operations: Sequence[Operator]) -> str | None:
        """Return the name of the cut gate in ``operations``, or ``None`` for cut wires.

        Several gates that are cut as one have a name such as ``"3 gates"``.
        """
        return None

    @abstractmethod
    def cone(self, affected: Sequence[int], reaching: Callable[[Hashable, int], int]) -> int:
        """Find the observables whose light cones contain the link.

        Sets of observables are bit masks, in which bit i stands for observable i.

        Args:
            affected: For each position in the circuit, the observables that its gate can affect.
            reaching: Maps a wire and a position to the observables that depend on the wire's state
                just before that position.

        Returns:
            The bit mask of those observables.
        """

    @abstractmethod
    def variance_factor(self, fragment: int, gamma: float) -> float:
        """Estimate how much the link multiplies the variance that one fragment contributes.

        Args:
            fragment: The index of one of the link's fragments.
            gamma: The gamma of the link's QPD.

        Returns:
            A heuristic factor, for an observable that has the link in its light cone.
        """

    @abstractmethod
    def cut(self, context: CutContext) -> QPD:
        """Build the link's QPD, for the protocols that run subexperiments.

        Raises:
            CutError: If the cut is past a limit, or the device cannot run it.
        """

    @abstractmethod
    def branches(self, context: CutContext) -> AmplitudeBranches:
        """Split the link into branches of the state vector, for the exact protocol."""
