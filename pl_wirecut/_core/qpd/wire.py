"""Cut wires: measured in a basis in one fragment, and prepared in that basis in another.

All k wires that pass from one fragment to another are cut jointly. With d = 2^k, and a design of
bases U_j with weights p_j, their state is (Pednault 2023, arXiv:2303.08287)

    ρ = Σ_j p_j Σ_yz <y| U_j† ρ U_j |y> W[y, z] U_j |z><z| U_j†,

where W[y, z] is d if y = z, and −1 otherwise. So gamma is 2d − 1.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from operator import or_

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core import designs
from pl_wirecut._core.designs import Design
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_CUT_WIRES
from pl_wirecut._core.qpd.base import (
    END,
    QPD,
    START,
    AmplitudeBranches,
    CutContext,
    Kernel,
    Link,
    Setting,
    Side,
)
from pl_wirecut._core.qpd.wire_decompositions import WireDecomposition, decomposition


@dataclass(frozen=True)
class WireLink(Link):
    """All the wires that are cut between one fragment and another.

    Attributes:
        source: The index of the upstream fragment, which measures the wires.
        target: The index of the downstream fragment, which prepares them.
        wires: Their labels in the uncut circuit.
        source_qubits: Their qubits in the source.
        target_qubits: Their qubits in the target.
        positions: For each wire, the position of its first gate after the cut.
    """

    source: int
    target: int
    wires: tuple[Hashable, ...]
    source_qubits: tuple[int, ...]
    target_qubits: tuple[int, ...]
    positions: tuple[int, ...]

    @property
    def fragments(self) -> tuple[int, ...]:
        return self.source, self.target

    @property
    def dimension(self) -> int:
        """The dimension d = 2^k of the k cut wires."""
        return 2 ** len(self.wires)

    def cone(self, affected: Sequence[int], reaching: Callable[[Hashable, int], int]) -> int:
        return reduce(or_, map(reaching, self.wires, self.positions))

    def variance_factor(self, fragment: int, gamma: float) -> float:
        return (self.dimension + 1) / 2 * (1 if fragment == self.source else self.dimension)

    def cut(self, context: CutContext) -> "WireQPD":
        return _cut_wires(
            self,
            decomposition(context.decomposition, self._design(context)),
            context.labels(self.source, self.source_qubits),
            context.labels(self.target, self.target_qubits),
            fenced=context.traits.cut_coupling is not None and len(self.wires) > 1,
        )

    def branches(self, context: CutContext) -> AmplitudeBranches:
        """Use the d basis states as branches, so the axis runs over matrix units |a><b|."""
        return AmplitudeBranches(
            2.0 * self.dimension - 1, dict.fromkeys(self.fragments, self.dimension)
        )

    def _design(self, context: CutContext) -> Design:
        """Resolve the ``design=`` option for this number of wires."""
        k, choice, coupling = len(self.wires), context.design, context.traits.cut_coupling
        if k > MAX_CUT_WIRES:
            d = self.dimension
            raise CutError(
                f"The cut between fragments {self.source} and {self.target} has {k} wires, past "
                f"the limit of {MAX_CUT_WIRES}: gamma would be {2 * d - 1:,}, with "
                f"{(d + 1) ** 2:,} static circuits. Cut where fewer wires cross."
            )
        if isinstance(choice, str):
            return _own_design(k, tuple(map(tuple, coupling(k))) if coupling and k > 1 else None)
        design = choice if isinstance(choice, Design) else choice(k)
        if not isinstance(design, Design) or design.num_wires != k:
            raise CutError(
                f"The cut on wires {list(self.wires)} needs a Design for {k} wires, but design= "
                f"gave {design!r}. Pass a function from k to a Design, such as wc.designs.mub."
            )
        return design


class WireQPD(QPD):
    """The QPD of a joint wire cut, with one QPD term for each basis j.

    The source has a setting for each basis, and its entries are (j, outcome y). The target has a
    setting for each state, and its entries are (j, state z).

    Args:
        link: The cut wires.
        identity: The decomposition of the identity channel on those wires.
        leaving: The device's labels for the wires in the source.
        arriving: The device's labels for the wires in the target.
        fenced: Whether to put barriers around each basis change.
    """

    link: WireLink

    def __init__(
        self,
        link: WireLink,
        identity: WireDecomposition,
        leaving: tuple[Hashable, ...],
        arriving: tuple[Hashable, ...],
        fenced: bool,
    ) -> None:
        self.link, self.identity = link, identity
        self.gamma, self.probabilities = identity.gamma, identity.probabilities
        self.leaving, self.arriving, self._fenced = leaving, arriving, fenced
        d, entries = link.dimension, len(identity) * link.dimension
        measuring = Side(
            link.index,
            link.index,
            END,
            link.source_qubits,
            setting=cache(lambda j: Setting(self.out_of_basis(j))),
            shares=self.probabilities,
            variance_factor=link.variance_factor(link.source, self.gamma),
            neutral=np.full(entries, 1 / d),
            outcomes=link.source_qubits,
        )
        preparing = Side(
            link.index,
            link.index,
            START,
            link.target_qubits,
            setting=cache(lambda entry: Setting(self._state(*divmod(entry, d)))),
            shares=np.repeat(self.probabilities, d) / d,
            variance_factor=link.variance_factor(link.target, self.gamma),
            neutral=np.ones(entries),
        )
        self.sides = {link.source: measuring, link.target: preparing}

    @property
    def kernel(self) -> Kernel:
        axis, entries = self.link.index, len(self) * self.link.dimension
        return Kernel(axis, self.identity.kernel, (axis,), (entries,))

    def entry_blocks(self, fragment: int) -> np.ndarray:
        return np.arange(len(self))

    def into_basis(self, j: int) -> tuple[Operator, ...]:
        """Return the gates of U_j, on the target's wires."""
        return _basis_change(self.identity, j, self.arriving, False, self._fenced)

    def out_of_basis(self, j: int) -> tuple[Operator, ...]:
        """Return the gates of U_j†, on the source's wires."""
        return _basis_change(self.identity, j, self.leaving, True, self._fenced)

    def _state(self, j: int, z: int) -> list[Operator]:
        """Return the gates that prepare U_j |z>.

        The bits of z are RX angles, so that all the states of a basis share one compiled circuit.
        """
        bits = np.unravel_index(z, (2,) * len(self.arriving))
        return [*map(qml.RX, np.pi * np.array(bits), self.arriving), *self.into_basis(j)]


_cut_wires = lru_cache(maxsize=4096)(WireQPD)


@lru_cache(maxsize=64)
def _own_design(k: int, coupling: tuple[tuple[int, ...], ...] | None) -> Design:
    return designs.mub(k, coupling)


@lru_cache(maxsize=4096)
def _basis_change(
    identity: WireDecomposition,
    basis: int,
    wires: tuple[Hashable, ...],
    inverse: bool,
    fenced: bool,
) -> tuple[Operator, ...]:
    gates = [gate.map_wires(dict(enumerate(wires))) for gate in identity.circuits[basis]]
    if inverse:
        gates = [qml.adjoint(gate, lazy=False) for gate in reversed(gates)]
    return (qml.Barrier(wires), *gates, qml.Barrier(wires)) if fenced else tuple(gates)
