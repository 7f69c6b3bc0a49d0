"""``Design``: the weighted bases from which a wire cut's QPD is made (Pednault 2023)."""

import os
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from pl_wirecut._core.designs import gates, paulis, storage
from pl_wirecut._core.designs.gates import Circuit
from pl_wirecut._core.designs.superoperators import MAX_TENSOR_WIRES, dense_residual
from pl_wirecut._core.errors import CutError

MAX_WIRES = 10
MAX_RESIDUAL = 1e-9
MAX_UNITARY_BYTES = 2**30


class Design:
    """Weights p_j and circuits U_j with (d+1) sum_j p_j Psi_j - d Psi_1 = id, for d = 2^k.

    On k wires, the channel Psi_j measures in the basis of U_j's columns and prepares the state
    that it saw. Psi_1 is the completely depolarising channel.
    A design is immutable, and equal to any other with the same weights and gates.

    Args:
        weights: The p_j. They sum to one and may be negative. A circuit of weight zero is dropped.
        circuits: For each weight, the one- and two-qubit gates of U_j in time order, on wires
            0 to k-1.
        num_wires: k. By default, one more than the highest wire used.

    Raises:
        CutError: If the identity does not hold.

    >>> design = Design([1 / 3] * 3, [[], [qml.H(0)], [qml.H(0), qml.S(0)]])
    >>> design
    <Design: 1 wire, 3 circuits, 0 two-qubit gates, gamma 3>
    """

    _weights: tuple[float, ...]
    _gates: tuple[Circuit, ...]
    _num_wires: int

    def __init__(
        self, weights: ArrayLike, circuits: Iterable[Iterable[Any]], num_wires: int | None = None
    ) -> None:
        all_circuits = _as_circuits(circuits)
        all_weights = _as_weights(weights, len(all_circuits))
        vars(self).update(
            _weights=tuple(weight for weight in all_weights if weight),
            _gates=tuple(c for c, weight in zip(all_circuits, all_weights, strict=True) if weight),
            _num_wires=_width(all_circuits, num_wires),
        )
        self._check_identity()

    @property
    def num_wires(self) -> int:
        """The number k of wires that are cut together."""
        return self._num_wires

    @cached_property
    def weights(self) -> np.ndarray:
        """The p_j, as a read-only array."""
        return _read_only(np.array(self._weights))

    @cached_property
    def circuits(self) -> tuple[tuple[qml.operation.Operator, ...], ...]:
        """The operations of each U_j, in time order. Reading them queues nothing."""
        return tuple(tuple(map(gates.to_operation, circuit)) for circuit in self._gates)

    @cached_property
    def two_qubit_gates(self) -> tuple[int, ...]:
        """The number of two-qubit gates in each circuit."""
        return tuple(map(gates.count_two_qubit_gates, self._gates))

    @cached_property
    def gamma(self) -> float:
        """The 1-norm of the wire cut's quasi-probability decomposition: ``(2d − 1) Σ |p_j|``."""
        negative = sum(weight for weight in self._weights if weight < 0)
        return (2 ** (self.num_wires + 1) - 1) * (1.0 - 2 * negative)

    def unitaries(self) -> np.ndarray:
        """Return the U_j in a read-only array of shape (n, d, d); wire 0 is most significant."""
        return self._unitaries

    def residual(self) -> float:
        """Return the Frobenius norm of (d+1) sum_j p_j Psi_j - d Psi_1 - id, which should be 0.

        Above five wires the same norm is taken in the Pauli basis, which needs far less memory.

        >>> Design([1 / 3] * 3, [[], [qml.H(0)], [qml.H(0), qml.S(0)]]).residual() < 1e-12
        True
        """
        if self.num_wires > MAX_TENSOR_WIRES:
            return paulis.cover_residual(self._weights, self._gates, self.num_wires)
        return dense_residual(self.weights, self.unitaries())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, as in ``design.save("line.json")``. The write is atomic."""
        storage.write(path, self._weights, self._gates, self.num_wires)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Design":
        """Read a saved design and check the identity, as in ``Design.load("line.json")``."""
        try:
            return cls(*storage.read(path))
        except CutError as error:
            raise CutError(f"Cannot load the design in {path}. {error}") from error

    def __len__(self) -> int:
        return len(self._gates)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and (self is other or self._value == other._value)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple]:
        # The caches stay behind: string hashes differ from one process to the next.
        return type(self), self._value

    def __deepcopy__(self, memo: dict) -> "Design":
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            "A Design is immutable. Make a new one with Design(weights, circuits)."
        )

    def __repr__(self) -> str:
        return (
            f"<Design: {self.num_wires} wire{'s' * (self.num_wires > 1)}, {len(self)} circuits, "
            f"{sum(self.two_qubit_gates)} two-qubit gates, gamma {self.gamma:.6g}>"
        )

    @property
    def _value(self) -> tuple:
        return self._weights, self._gates, self._num_wires

    @cached_property
    def _hash(self) -> int:
        return hash(self._value)

    @cached_property
    def _unitaries(self) -> np.ndarray:
        size = 16 * len(self) * 4**self.num_wires
        if size > MAX_UNITARY_BYTES:
            raise CutError(
                f"The unitaries of this design would take {size / 2**30:.1f} GiB, and the limit "
                "is 1 GiB. Use its circuits, or cut fewer wires together."
            )
        return _read_only(np.array([gates.circuit_unitary(c, self.num_wires) for c in self._gates]))

    def _check_identity(self) -> None:
        if all(map(paulis.is_clifford, self._gates)):
            residual = paulis.cover_residual(self._weights, self._gates, self.num_wires)
        elif self.num_wires <= MAX_TENSOR_WIRES:
            residual = self.residual()
        else:
            raise CutError(
                f"A design with non-Clifford gates can be checked on at most {MAX_TENSOR_WIRES} "
                f"wires, not {self.num_wires}. Use Clifford gates, or designs.mub."
            )
        if not residual <= MAX_RESIDUAL:
            raise CutError(
                f"These weights and circuits do not satisfy the wire-cutting identity: the "
                f"residual is {residual:.2g}, and at most {MAX_RESIDUAL:g} is allowed. Give the "
                "weights to full precision and each circuit as U in time order, or let "
                "designs.search find a design."
            )


def checked_width(num_wires: Any, limit: int, what: str, way_out: str) -> int:
    """Return ``num_wires`` as an ``int``, or raise a ``CutError`` unless it is from 1 to ``limit``.

    ``what`` names the function that has the limit, and ``way_out`` ends the message.
    """
    if not gates.is_index(num_wires) or num_wires == 0:
        raise CutError(f"The number of wires must be a whole number from 1 up, not {num_wires!r}.")
    if num_wires > limit:
        raise CutError(f"{what} takes at most {limit} wires, not {num_wires}. {way_out}")
    return int(num_wires)


def _as_circuits(circuits: Iterable[Iterable[Any]]) -> list[Circuit]:
    try:
        return [tuple(map(gates.to_gate, circuit)) for circuit in circuits]
    except TypeError as error:
        raise CutError(
            "circuits must hold one list of gates for each weight, as in [[], [qml.H(0)], ...]."
        ) from error


def _as_weights(weights: ArrayLike, count: int) -> list[float]:
    try:
        values = np.asarray(weights).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise CutError("A design's weights must be a list of real numbers.") from error
    if values.shape != (count,):
        raise CutError(
            f"There are {count} circuits, but the weights have shape {values.shape}. "
            "Give one weight for each circuit."
        )
    if not abs(values.sum() - 1) <= MAX_RESIDUAL:
        raise CutError(
            f"A design's weights must sum to 1, but these sum to {values.sum():.12g}. "
            "Give the probabilities p_j, to full precision."
        )
    return values.tolist()


def _width(circuits: list[Circuit], num_wires: int | None) -> int:
    used = 1 + max((max(gate.wires) for circuit in circuits for gate in circuit), default=0)
    width = checked_width(
        used if num_wires is None else num_wires, MAX_WIRES, "A design", "Cut fewer wires together."
    )
    if used > width:
        raise CutError(
            f"A gate acts on wire {used - 1}, but num_wires is {width}. Number the wires from 0."
        )
    return width


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
