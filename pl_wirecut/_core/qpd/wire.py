"""Wires cut together: measured in a basis on one side, and prepared in it again on the other."""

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
    """The wires cut from one fragment to another, and their qubits on each side.

    Attributes:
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
        return 2 ** len(self.wires)

    def cone(self, affected: Sequence[int], reaching: Callable[[Hashable, int], int]) -> int:
        return reduce(or_, map(reaching, self.wires, self.positions))

    def variance_factor(self, fragment: int, gamma: float) -> float:
        return (self.dimension + 1) / 2 * (1 if fragment == self.source else self.dimension)

    def cut(self, context: CutContext) -> "WireQPD":
        return _cut_wires(
            self,
            decomposition(context.decomposition, self._design(context)),
            context.labels(self.source_qubits),
            context.labels(self.target_qubits),
            fenced=context.traits.cut_coupling is not None and len(self.wires) > 1,
        )

    def branches(self, context: CutContext) -> AmplitudeBranches:
        """A branch is a basis state of the wires, so the axis runs over matrix units |a><b|."""
        return AmplitudeBranches(
            2.0 * self.dimension - 1, dict.fromkeys(self.fragments, self.dimension)
        )

    def _design(self, context: CutContext) -> Design:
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
    """A term is a basis j. The source's cells are (j, outcome y), and the target's (j, state z)."""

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
        """The gates U_j, on the target's wires."""
        return _basis_change(self.identity, j, self.arriving, False, self._fenced)

    def out_of_basis(self, j: int) -> tuple[Operator, ...]:
        """The inverse of U_j, on the source's wires."""
        return _basis_change(self.identity, j, self.leaving, True, self._fenced)

    def _state(self, j: int, z: int) -> list[Operator]:
        """Bits are angles, so that all the states of a basis share one compiled circuit."""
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
