"""The link of a cut gate: where its wires are, and how it enters a simulation of amplitudes."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut.errors import CutError
from pl_wirecut.links.base import Branches, Context, Kernel, Link
from pl_wirecut.links.gate.cut import CutGate
from pl_wirecut.links.gate.expansion import Expansion, in_frames, pairs
from pl_wirecut.links.gate.frames import Frame, plain
from pl_wirecut.links.gate.paulis import (
    End,
)
from pl_wirecut.links.gate.settings import Place
from pl_wirecut.links.marker import Sides
from pl_wirecut.support.arrays import Array
from pl_wirecut.support.limits import MAX_GATE_SIDES


@dataclass(frozen=True)
class GateLink(Link):
    """A gate whose wires lie in several fragments.

    Attributes:
        qubits: For each of those fragments, the gate's wires there, each with its qubit.
    """

    position: int
    qubits: tuple[tuple[int, tuple[tuple[Hashable, int], ...]], ...]

    @cached_property
    def fragments(self) -> tuple[int, ...]:
        return tuple(fragment for fragment, _ in self.qubits)

    @property
    def sides(self) -> Sides:
        return tuple(tuple(wire for wire, _ in own) for _, own in self.qubits)

    @property
    def wires(self) -> tuple[Hashable, ...]:
        return sum(self.sides, ())

    def qubits_in(self, fragment: int) -> dict[Hashable, int]:
        return dict(dict(self.qubits)[fragment])

    def gate(self, operations: Sequence[Operator]) -> str:
        first, *others = operations[self.position].gates
        return f"{1 + len(others)} gates" if others else first.name

    def cone(self, affected: Sequence[int], reaching: Callable[[Hashable, int], int]) -> int:
        return affected[self.position]

    def spread(self, fragment: int, gamma: float) -> float:
        """Under gamma squared, as the other side's cells are means, and mostly smaller than 1."""
        return gamma**1.5

    def cut(self, context: Context) -> CutGate:
        return CutGate(self, context)

    def branches(self, context: Context) -> Branches:
        """A branch is one A_a, so the axis runs over pairs (a, a')."""
        gate = self.expansion(context)
        may_shrink = gate.is_rigid and gate.ends[0].letters != "IZ"
        frames = gate.frames if may_shrink else [plain(end.letters) for end in gate.ends]
        places = dict(zip(self.fragments, self.places(context, gate.ends, frames), strict=True))
        return Branches(
            gate.gamma,
            {f: len(place.frame.letters) for f, place in places.items()},
            lambda fragment, chosen: places[fragment].branches(chosen),
            self.kernel(pairs(in_frames(gate.coefficients, gate.ends, frames))),
        )

    def expansion(self, context: Context) -> Expansion:
        op = context.operations[self.position]
        if len(self.fragments) > MAX_GATE_SIDES:
            raise CutError(
                f"{op} is cut among {len(self.fragments)} fragments, past the limit of "
                f"{MAX_GATE_SIDES}. Say which wires belong together with partition=."
            )
        return Expansion(op, self.sides)

    def places(self, context: Context, ends: Sequence[End], frames: Sequence[Frame]) -> list[Place]:
        labels = {wire: context.wires[q] for _, own in self.qubits for wire, q in own}
        return [Place(end, frame, labels) for end, frame in zip(ends, frames, strict=True)]

    def kernel(self, weights: Array) -> Kernel:
        """The kernel of an array with an axis for each side's cells."""
        own, *others = weights.shape
        axes = tuple(map(self.axis, self.fragments[1:]))
        return Kernel(self.index, qml.math.reshape(weights, (1, own, -1)), axes, tuple(others))
