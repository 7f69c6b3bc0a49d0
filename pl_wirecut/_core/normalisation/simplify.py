"""Simplify a circuit so that it has fewer gates to cut.

SWAP gates become renamed wires, rotations about one axis merge, and inverses cancel. The result has
the same final state, up to a phase, and the same derivatives.

PennyLane's ``merge_rotations`` and ``cancel_inverses`` stop at the first gate in between, even one
that commutes, and its ``undo_swaps`` renames wires across barriers. So only its lists of gates are
used here.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, MidMeasure
from pennylane.ops.qubit.attributes import (
    composable_rotations,
    self_inverses,
    symmetric_over_all_wires,
)

from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.arrays import Array, is_constant, is_number, parameters_of, value_of
from pl_wirecut._core.normalisation.rotations import rotation
from pl_wirecut._core.operators.commutation import axes_of
from pl_wirecut._core.operators.wrappers import core_of, work_wires_of
from pl_wirecut._core.qpd.gate_marker import GateCut

PAULI_ROTATIONS = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.IsingXX, qml.IsingYY, qml.IsingZZ, qml.MultiRZ, qml.PauliRot}
)
FENCES = (qml.Barrier, qml.WireCut, GateCut, MidMeasure, Conditional)
"""No gate moves past one of these, and their wires keep their names."""


class Rotation(NamedTuple):
    """A gate exp(i angle G). ``generator`` is a key that is equal for gates with the same G."""

    generator: Hashable
    angle: Array


def simplified(operations: Sequence[Operator]) -> list[Operator] | None:
    """Rewrite a circuit that starts in |0...0> with fewer gates on two or more wires.

    Args:
        operations: Gates, cut markers and barriers, from ``normalise``.

    Returns:
        The simpler circuit, or ``None`` if none is found or the circuit has a noise channel.
    """
    if any(isinstance(core_of(op), Channel) for op in operations):
        return None
    everywhere = qml.wires.Wires.all_wires([op.wires for op in operations if len(op.wires) > 1])
    gates = [op if op.wires else qml.Barrier(everywhere) for op in operations]
    circuit = MergedCircuit()
    for op in _without_swaps(gates):
        circuit.append(op)
    found = list(circuit.gates.values())
    return found if _count_entangling(found) < _count_entangling(gates) else None


def _count_entangling(operations: Sequence[Operator]) -> int:
    return sum(len(op.wires) > 1 for op in operations)


def _without_swaps(operations: Sequence[Operator]) -> list[Operator]:
    """Drop each SWAP, and exchange its wires in the gates before it.

    The initial state is the same on every wire, so the measurements need no change.
    """
    fixed = {wire for op in operations if _is_fence(op) for wire in _all_wires(op)}
    names: dict[Hashable, Hashable] = {}
    kept = []
    for op in reversed(operations):
        if type(_without_adjoints(op)[0]) is qml.SWAP and fixed.isdisjoint(op.wires):
            first, second = op.wires
            names[first], names[second] = names.get(second, second), names.get(first, first)
        elif any(names.get(wire, wire) != wire for wire in op.wires):
            kept.append(op.map_wires(names))
        else:
            kept.append(op)
    return kept[::-1]


class MergedCircuit:
    """A circuit that merges each new gate with an earlier one, if it commutes with all in between.

    Attributes:
        gates: The gates in circuit order, each under a number that grows with its position.
    """

    def __init__(self) -> None:
        self.gates: dict[int, Operator] = {}
        self._axes: dict[Hashable, dict[int, str]] = defaultdict(dict)
        self._numbers = count()

    def append(self, op: Operator) -> None:
        """Add a gate at the end, merging or cancelling it if possible."""
        if _is_fence(op):
            self._add(op, dict.fromkeys(_all_wires(op), ""))
        elif not (self._merge(op) or self._close_ladder(op)):
            self._add(op, _axes_by_wire(op))

    def _merge(self, op: Operator) -> bool:
        """Merge or cancel a gate with an earlier one, and return whether there was one."""
        later = _rotation_of(op)
        for number in self._within_reach(op):
            other = self.gates[number]
            earlier = later and _rotation_of(other)
            if later and earlier and later.generator == earlier.generator:
                angle = qml.math.add(earlier.angle, later.angle)
                if is_number(angle) and not np.any(angle):
                    self._remove(number)
                else:
                    self.gates[number] = with_parameters(_without_adjoints(other)[0], [angle])
                return True
            if not later and _are_inverses(other, op):
                self._remove(number)
                return True
        return False

    def _close_ladder(self, op: Operator) -> bool:
        """Merge CNOT, a Z rotation on its target, and the same CNOT into one Z rotation."""
        if type(_without_adjoints(op)[0]) is not qml.CNOT or len(self._axes[op.wires[1]]) < 2:
            return False
        control, target = op.wires
        middle, first = islice(reversed(self._axes[target]), 2)
        inner = self.gates[middle]
        gate, sign = _without_adjoints(inner)
        is_ladder = (
            (type(gate) in PAULI_ROTATIONS or type(gate) is qml.PhaseShift)
            and set(_pauli_word(gate).values()) == {"Z"}
            and len(_pauli_word(gate)) == len(gate.wires)
            and not _is_fence(self.gates[first])
            and _are_inverses(self.gates[first], op)
            and first in self._commuting(control, "Z")
            and all(middle in self._commuting(wire, "Z") for wire in gate.wires)
        )
        if is_ladder:
            self._remove(first)
            self._remove(middle)
            wires = [w for w in gate.wires if w != control] + [control] * (
                control not in gate.wires
            )
            self.append(rotation(sign * gate.data[0], dict.fromkeys(wires, "Z")))
        return is_ladder

    def _within_reach(self, op: Operator) -> list[int]:
        """Return the gates on the same wires that a new gate can be moved next to, latest first."""
        on_wires = [set(self._commuting(wire, axis)) for wire, axis in _axes_by_wire(op).items()]
        shared = sorted(set.intersection(*on_wires), reverse=True)
        return [
            number
            for number in shared
            if len(self.gates[number].wires) == len(op.wires) and not _is_fence(self.gates[number])
        ]

    def _commuting(self, wire: Hashable, axis: str) -> Iterator[int]:
        """Yield a wire's last gates while they commute with a Pauli operator, and then one more."""
        for number, own in reversed(self._axes[wire].items()):
            yield number
            if not axis or own != axis:
                return

    def _add(self, op: Operator, axes: dict[Hashable, str]) -> None:
        number = next(self._numbers)
        self.gates[number] = op
        for wire, axis in axes.items():
            self._axes[wire][number] = axis

    def _remove(self, number: int) -> None:
        for wire in self.gates.pop(number).wires:
            del self._axes[wire][number]


def _is_fence(op: Operator) -> bool:
    return isinstance(op, FENCES) or bool(work_wires_of(op))


def _all_wires(op: Operator) -> tuple[Hashable, ...]:
    return op.wires.labels + work_wires_of(op)


def _axes_by_wire(op: Operator) -> dict[Hashable, str]:
    return dict(zip(op.wires, axes_of(op), strict=True))


def _without_adjoints(op: Operator) -> tuple[Operator, int]:
    """Return the gate inside any ``qml.adjoint``, and the power of it that ``op`` is: 1 or −1."""
    sign = 1
    while isinstance(op, Adjoint):
        op, sign = op.base, -sign
    return op, sign


def _pauli_word(gate: Operator) -> dict[Hashable, str]:
    letters = gate.hyperparameters.get("pauli_word") or axes_of(gate)
    return {wire: letter for wire, letter in zip(gate.wires, letters, strict=True) if letter != "I"}


def _rotation_of(op: Operator) -> Rotation | None:
    gate, sign = _without_adjoints(op)
    if type(gate) in PAULI_ROTATIONS:
        generator: Hashable = frozenset(_pauli_word(gate).items())
    elif len(gate.data) == 1 and _is_listed(gate, composable_rotations):
        generator = _kind_on_wires(gate)
    else:
        return None
    return Rotation(generator, gate.data[0] if sign == 1 else -gate.data[0])


def _is_listed(gate: Operator, names: set[str]) -> bool:
    """Return whether PennyLane lists a gate, and not only another class with the same name."""
    return gate.name in names and type(gate) is getattr(qml, gate.name)


def _kind_on_wires(gate: Operator) -> tuple:
    """Return a key that is equal for gates that differ at most in their parameters."""
    if _is_listed(gate, symmetric_over_all_wires) or type(gate) is qml.ControlledPhaseShift:
        return type(gate), frozenset(gate.wires)
    if isinstance(gate, Controlled):
        controls = zip(gate.control_wires, map(bool, gate.control_values), strict=True)
        return type(gate.base), gate.base.wires, frozenset(controls)
    return type(gate), gate.wires


def _are_inverses(first: Operator, second: Operator) -> bool:
    (one, sign), (other, other_sign) = _without_adjoints(first), _without_adjoints(second)
    if _is_own_inverse(one) and _is_own_inverse(other):
        return _kind_on_wires(one) == _kind_on_wires(other)
    if sign == other_sign or type(one) is not type(other) or one.hash != other.hash:
        return False
    # A hash rounds the parameters, and cannot tell whether they are trained as one.
    return all(map(_is_same_array, parameters_of(one), parameters_of(other)))


def _is_own_inverse(gate: Operator) -> bool:
    is_controlled_pauli = isinstance(gate, Controlled) and type(gate.base) in (qml.X, qml.Y, qml.Z)
    return is_controlled_pauli or _is_listed(gate, self_inverses)


def _is_same_array(one: Array, other: Array) -> bool:
    if is_constant(one) and is_constant(other):
        return np.array_equal(np.asarray(value_of(one)), np.asarray(value_of(other)))
    return one is other
