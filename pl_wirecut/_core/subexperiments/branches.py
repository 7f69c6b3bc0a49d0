"""A fragment's circuit with all the branches of its cuts, which the exact protocol emits.

A *branch* is a basis state of a cut wire, or one local operator of a cut gate. The circuit has a
``Branching`` for each, and ends in ``Overlaps`` of the states that all their combinations lead to.
"""

import uuid
from collections.abc import Hashable, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.measurements import DensityMatrixMP, MeasurementProcess
from pennylane.operation import Operation, Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

Word = tuple[tuple[int, str], ...]
"""A product of one-qubit operators, as (qubit, letter) pairs. See ``product_observables``."""


class Branching(Operation):
    """The place at which a state splits in several, each by its own constant gates.

    Args:
        options: The gates of each branch.
        wires: The wires that they act on.
    """

    num_params = 0

    def __init__(self, options: Sequence[Sequence[Operator]], wires: Sequence[Hashable]) -> None:
        self.options = options
        super().__init__(wires=wires)


class Operand(NamedTuple):
    """An operator whose matrix elements are wanted.

    Attributes:
        terms: Words with their real coefficients, which are summed. A word with open letters is
            alone, and stands for the projectors on all its outcomes.
        num_rows: 1, or the number of those outcomes.
    """

    terms: tuple[tuple[Word, float], ...]
    num_rows: int = 1


class Overlaps(MeasurementProcess):
    """The matrix elements <ψ_b| O |ψ_a> of some operators, between the branches of a circuit.

    An index a chooses an option of each ``Branching`` in turn, and then a basis state of the
    outgoing wires. The state ψ_a is on the other wires. The result is flattened from
    [row, a, b, real or imaginary part].

    Args:
        operands: The operators. Their qubits count from 0 along ``others``.
        outgoing: The wires that leave through a cut.
        others: The circuit's other wires.
        counts: The number of options of each ``Branching``.
    """

    _shortname = "overlaps"
    numeric_type = float

    def __init__(
        self,
        operands: Sequence[Operand],
        outgoing: Sequence[Hashable],
        others: Sequence[Hashable],
        counts: Sequence[int],
    ) -> None:
        super().__init__(wires=Wires([*outgoing, *others]))
        self.operands, self.num_outgoing = operands, len(outgoing)
        self.num_rows = sum(operand.num_rows for operand in operands)
        self.num_states = prod(counts) << len(outgoing)
        self._identity = uuid.uuid4()

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (2 * self.num_rows * self.num_states**2,)

    @property
    def hash(self) -> int:
        # Unique, as a tape's hash does not see the options of its ``Branching`` gates.
        return hash(self._identity)


class BranchDensityMatrix(DensityMatrixMP):
    """The density matrix of a fragment together with the extra wires that choose its branches."""


def each_branch(tape: QuantumScript) -> list[QuantumScript]:
    """Return a plain circuit for each branch of one that ends in ``Overlaps``, to draw or count."""
    options: list[Any] = [op.options if type(op) is Branching else [[op]] for op in tape.operations]
    return [
        QuantumScript([op for gates in chosen for op in gates], [qml.state()])
        for chosen in product(*options)
    ]
