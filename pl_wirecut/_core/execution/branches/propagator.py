"""The interface for applying gates to a stack of states, and for the adjoint method through them.

A *stack* has shape ``(items, states, 2**wires)``. An item is one member of a broadcast batch. The
*costate* λ of a state ψ gives the change of a loss L: dL = Re <λ|dψ>.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pennylane.operation import Operator

MOST_MATRIX_WIRES = 5
"""The widest gate that is applied as a matrix."""

P = TypeVar("P")


class Gate(NamedTuple):
    """A gate, the state's axes that it acts on, and its angle's row of the gradient, if any."""

    op: Operator
    axes: tuple[int, ...]
    column: int | None = None

    def on_axes(self) -> Operator:
        """Return the operator with its axes for wires."""
        moves: Mapping = dict(zip(self.op.wires, self.axes, strict=True))
        return self.op if self.op.wires.labels == self.axes else self.op.map_wires(moves)


class Propagator(ABC, Generic[P]):
    """Runs lists of gates, each of which it first compiles into a program of its own type."""

    @abstractmethod
    def compile(self, gates: Sequence[Gate]) -> P:
        """Prepare gates for running."""

    @abstractmethod
    def evolve(self, programs: Sequence[P], states: np.ndarray, out: np.ndarray) -> None:
        """Run programs one after another on a stack of states, and write the result to ``out``."""

    @abstractmethod
    def pull_back(
        self,
        programs: Sequence[P],
        before: np.ndarray,
        after: np.ndarray,
        costates: np.ndarray,
        gradient: np.ndarray,
        earlier: np.ndarray | None,
    ) -> None:
        """Take costates back through some programs.

        Args:
            programs: Those that ``evolve`` ran.
            before: The stack that it was given.
            after: The stack that it made.
            costates: Those of ``after``.
            gradient: Shape ``(columns, items)``. The programs' derivatives are added to it.
            earlier: If given, the costates of ``before`` are added to it.
        """
