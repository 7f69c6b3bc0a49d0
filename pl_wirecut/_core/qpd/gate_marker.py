"""``GateCut``, the operation that marks a gate to be cut."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.ops import Exp
from pennylane.ops.functions import bind_new_parameters
from pennylane.wires import Wires

from pl_wirecut._compat.rebinding import each_with_parameters
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.commutation import axes_of
from pl_wirecut._core.operators.wrappers import core_of

Sides = tuple[tuple[Hashable, ...], ...]


class GateCut(Operation):
    """Mark a gate to be cut. In a QNode that is not cut, it acts as the gate itself.

    The gate no longer holds its wires together, so they may fall in different fragments. With
    shots it is cut even if they do not, which spares a chip the SWAPs that would bring them
    together. Any two-qubit gate is cut whole, and so are Pauli rotations and multi-controlled X
    and Z on any number of wires. Other gates are decomposed, and the resulting gates are cut.

    Args:
        op: The gate.
        *more: Gates that follow it on the same two wires, to be cut with it as one gate.
        sides: Groups of its wires that stay together. By default, each wire is on its own.
        part_of: Set by the package on the parts of a marked gate that it decomposes: that gate's
            wires.

    Raises:
        CutError: If ``op`` or one of ``more`` is not an operator instance.

    >>> @wc.cut_circuit
    ... @qml.qnode(qml.device("default.qubit", wires=1))
    ... def two_on_one(t):
    ...     qml.H(0)
    ...     wc.GateCut(qml.IsingZZ(t, [0, 1]))
    ...     return qml.expval(qml.X(0))
    >>> print(f"{jax.grad(two_on_one)(0.3):.4f}")
    -0.2955
    """

    def __init__(
        self, op: Operator, *more: Operator, sides: Sides = (), part_of: tuple[Hashable, ...] = ()
    ) -> None:
        gates = (op, *more)
        for gate in gates:
            if not isinstance(gate, Operator):
                raise CutError(
                    f"wc.GateCut takes a gate on its wires, not {gate!r}. Write, for example, "
                    "wc.GateCut(qml.CZ([5, 6]))."
                )
            qml.QueuingManager.remove(gate)
        self._hyperparameters = {"gates": gates, "sides": sides, "part_of": part_of}
        wires = Wires.all_wires([gate.wires for gate in gates])
        super().__init__(*(p for gate in gates for p in gate.data), wires=wires)

    @property
    def gates(self) -> tuple[Operator, ...]:
        """The gates that are cut as one, in circuit order."""
        return self.hyperparameters["gates"]

    @property
    def sides(self) -> Sides:
        """The groups of wires that stay together."""
        return self.hyperparameters["sides"] or tuple((wire,) for wire in self.wires)

    @property
    def part_of(self) -> tuple[Hashable, ...]:
        """The wires of the marked gate that was decomposed into this one and others, if any."""
        return self.hyperparameters["part_of"]

    def around(self, gates: Sequence[Operator]) -> "GateCut":
        """Return a marker like this one around other gates."""
        return GateCut(*gates, sides=self.hyperparameters["sides"], part_of=self.part_of)

    @property
    def commuting_axes(self) -> tuple[str, ...]:
        """For each wire, the Pauli operator that all the QPD's local operations commute with.

        All are ``""`` unless the gates commute with one such operator on every wire.
        """
        pairs = {pair for g in self.gates for pair in zip(g.wires, axes_of(g), strict=True)}
        if len(pairs) > len(self.wires) or not all(axis for _, axis in pairs):
            return ("",) * len(self.wires)
        return tuple(map(dict(pairs).__getitem__, self.wires))

    @property
    def num_params(self) -> int:
        return sum(len(gate.data) for gate in self.gates)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(ndim for gate in self.gates if gate.data for ndim in _ranks(gate))

    @property
    def grad_method(self) -> str | None:
        return "A" if self.data and all(map(has_shift_rule, self.gates)) else None

    @property
    def parameter_frequencies(self) -> list[tuple[float, ...]]:
        return [each for gate in self.gates if gate.data for each in gate.parameter_frequencies]

    @staticmethod
    def compute_decomposition(*_: Any, gates: Sequence[Operator], **__: Any) -> list[Operator]:
        return [qml.apply(gate) if qml.QueuingManager.recording() else gate for gate in gates]

    def label(self, decimals: int | None = None, base_label: Any = None, cache: Any = None) -> str:
        return f"Cut({', '.join(gate.name for gate in self.gates)})"

    def __repr__(self) -> str:
        return f"GateCut({', '.join(map(repr, self.gates))})"

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "GateCut":
        part_of, *sides = (
            tuple(wire_map.get(wire, wire) for wire in group)
            for group in (self.part_of, *self.hyperparameters["sides"])
        )
        with qml.QueuingManager.stop_recording():
            gates = [gate.map_wires(wire_map) for gate in self.gates]
            return GateCut(*gates, sides=tuple(sides), part_of=part_of)

    def _flatten(self) -> tuple[tuple[Operator, ...], tuple]:
        return self.gates, (self.hyperparameters["sides"], self.part_of)

    @classmethod
    def _unflatten(cls, data: Sequence[Operator], metadata: tuple) -> "GateCut":
        sides, part_of = metadata
        return cls(*data, sides=sides, part_of=part_of)


def has_shift_rule(gate: Operator) -> bool:
    """Return whether the parameter-shift rule can differentiate all of a gate's parameters.

    It cannot for an ``Exp``, which keeps some of its parameters out of ``data``.
    """
    return not isinstance(gate, Exp) and (not gate.data or getattr(gate, "grad_method", "") == "A")


def _ranks(gate: Operator) -> tuple[int, ...]:
    """Return ``ndim_params``, inferred from shapes for products and exponentials."""
    if isinstance(core_of(gate), Exp) or not hasattr(gate, "ndim_params"):
        shapes = map(qml.math.shape, gate.data)
        return tuple(len(shape) - (shape[:1] == (gate.batch_size,)) for shape in shapes)
    return gate.ndim_params


@bind_new_parameters.register
def _rebind(op: GateCut, params: Sequence[Any]) -> GateCut:
    return op.around(each_with_parameters(op.gates, params))
