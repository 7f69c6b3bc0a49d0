"""A cut gate: its link between fragments, and its quasi-probability decomposition.

For two sides, the coefficient of running local operation s on one and t on the other is

    K[s, t] = Σ c[a, b] c*[a', b'] D[(a, a'), s] D'[(b, b'), t].

Here c holds the gate's coefficients in its local frames (see ``coefficients``), and D and D' expand
each side's maps σ_a ρ σ_a' in its local operations (see ``settings``).

A side that must measure does so mid-circuit, or through a *spare qubit*: a wire of the device that
its fragment does not use.
"""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import Array, constant_like, value_of
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_GATE_SIDES
from pl_wirecut._core.qpd.base import QPD, AmplitudeBranches, CutContext, Kernel, Link, Side
from pl_wirecut._core.qpd.gate.coefficients import GateCoefficients, along, in_frames, pairs
from pl_wirecut._core.qpd.gate.frames import LocalFrame, plain
from pl_wirecut._core.qpd.gate.pauli_products import (
    EffectiveQubit,
    coefficients,
    has_angles,
    with_other_angles,
)
from pl_wirecut._core.qpd.gate.settings import (
    LocalOperation,
    MeasurementMethod,
    SideOnDevice,
    actions,
)
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides


@dataclass(frozen=True)
class GateLink(Link):
    """A cut gate, whose wires lie in several fragments.

    Attributes:
        position: The position of its ``GateCut`` in the circuit.
        qubits: For each side, the index of its fragment and its (wire, qubit) pairs.
    """

    position: int
    qubits: tuple[tuple[int, tuple[tuple[Hashable, int], ...]], ...]

    @cached_property
    def fragments(self) -> tuple[int, ...]:
        return tuple(dict(self.qubits))

    @property
    def sides(self) -> Sides:
        """The gate's wires, grouped by side."""
        return tuple(tuple(wire for wire, _ in own) for _, own in self.qubits)

    @property
    def wires(self) -> tuple[Hashable, ...]:
        return sum(self.sides, ())

    def qubits_in(self, fragment: int) -> dict[Hashable, int]:
        """Map each of the gate's wires in a fragment to its qubit there."""
        return {w: q for holder, own in self.qubits if holder == fragment for w, q in own}

    def gate(self, operations: Sequence[Operator]) -> str:
        first, *others = operations[self.position].gates
        return f"{1 + len(others)} gates" if others else first.name

    def cone(self, affected: Sequence[int], reaching: Callable[[Hashable, int], int]) -> int:
        return affected[self.position]

    def variance_factor(self, fragment: int, gamma: float) -> float:
        """Return gamma^1.5.

        This is under gamma², as the other side's entries are means, mostly of magnitude under 1.
        """
        return gamma**1.5

    def cut(self, context: CutContext) -> "GateQPD":
        return GateQPD(self, context)

    def branches(self, context: CutContext) -> AmplitudeBranches:
        """Split the gate into products of local operators, which are each side's branches."""
        gate = self.expansion(context)
        may_shrink = gate.is_rigid and gate.ends[0].letters != "IZ"
        frames = gate.frames if may_shrink else [plain(end.letters) for end in gate.ends]
        places = dict(zip(self.fragments, self.places(context, gate.ends, frames), strict=True))
        return AmplitudeBranches(
            gate.gamma,
            {f: len(place.frame.letters) for f, place in places.items()},
            lambda fragment, chosen: places[fragment].branches(chosen),
            lambda fragment, controls: places[fragment].controlled_branches(controls),
            self.kernel(pairs(in_frames(gate.coefficients, gate.ends, frames))),
        )

    def expansion(self, context: CutContext) -> GateCoefficients:
        """Expand the gate in products of Pauli operators, one for each side.

        Raises:
            CutError: If the gate spans more than ``MAX_GATE_SIDES`` fragments.
        """
        op = context.operations[self.position]
        if len(self.sides) > MAX_GATE_SIDES:
            raise CutError(
                f"{op} is cut among {len(self.sides)} fragments, past the limit of "
                f"{MAX_GATE_SIDES}. Say which wires belong together with partition=."
            )
        return GateCoefficients(op, self.sides)

    def places(
        self, context: CutContext, ends: Sequence[EffectiveQubit], frames: Sequence[LocalFrame]
    ) -> list[SideOnDevice]:
        """Map each side's wires, and the basis changes around them, to the device's wires."""
        labels = {wire: context.layouts[f][q] for f, own in self.qubits for wire, q in own}
        return [SideOnDevice(end, frame, labels) for end, frame in zip(ends, frames, strict=True)]

    def kernel(self, weights: Array) -> Kernel:
        """Wrap QPD coefficients, with an axis for each side's entries, as a one-block kernel."""
        own, *others = weights.shape
        axes = tuple(map(self.axis, self.fragments[1:]))
        return Kernel(self.index, qml.math.reshape(weights, (1, own, -1)), axes, tuple(others))


DERIVATIVE_SHARE = 0.2
"""The fraction of a trainable gate's shots that is allocated for its derivative.

A QPD coefficient that is 0 at the current angle may still have a non-zero derivative.
"""


class GateQPD(QPD):
    """The QPD of a cut gate. A side's table axis has one entry for each local operation.

    Attributes:
        weights: The real coefficients K, with an axis for each side's local operations. They are in
            the framework of the gate's parameters, and so can be differentiated.
        terms: For each side, its local operation in each QPD term, shape ``(QPD terms,)``.
    """

    link: GateLink

    def __init__(self, link: GateLink, context: CutContext) -> None:
        self.link, self._gate = link, link.expansion(context)
        gate, frames = self._gate, self._gate.frames
        self.is_priced = gate.value is not None
        all_actions, self._duals = zip(*self._actions(context), strict=True)
        self.weights = self._weights(gate.coefficients)
        is_trained = not gate.is_constant or link.position in context.shifted
        importance = self._importance(is_trained)
        self.gamma = gate.gamma if gate.value is None else _norm(self._weights(gate.value))
        self.terms = self._terms(importance > gate.rounding_error)
        self.probabilities = importance[self.terms] + 1e-12
        self.probabilities /= self.probabilities.sum()
        places = link.places(context, gate.ends, frames)
        pairs = enumerate(zip(places, all_actions, strict=True))
        self.sides = self._by_fragment([self._side(context, i, *pair) for i, pair in pairs])

    @property
    def kernel(self) -> Kernel:
        return self.link.kernel(self.weights)

    def entry_blocks(self, fragment: int) -> np.ndarray:
        return self.terms[self.link.fragments.index(fragment)]

    def at(self, operations: Sequence[Operator]) -> "GateQPD":
        moved = copy(self)
        moved.weights = self._weights_at(operations[self.link.position])
        return moved

    def factors(self) -> tuple[Array, np.ndarray]:
        """Return the importance weight of each QPD term, for estimators that sample them.

        Returns:
            Two arrays of shape ``(QPD terms,)``. The first, coefficient / probability, is for
            observables that have the gate in their light cone. The second is for the others: it is
            0 where a side's setting is in ``Side.disturbs``, and has a mean of 1.
        """
        disturbs = [
            np.broadcast_to(side.disturbs, len(side))[self.entry_blocks(fragment)]
            for fragment, side in self.sides.items()
        ]
        usable = ~np.any(disturbs, axis=0)
        inside = self.weights[self.terms] * constant_like(1 / self.probabilities, self.weights)
        return inside, usable / (usable @ self.probabilities)

    def _terms(self, kept: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the indices of the QPD terms to run, as ``np.nonzero`` does.

        They are those marked in ``kept``, and enough others for every side's settings to occur.
        """
        for i in range(max(kept.shape)):
            entry = tuple(i % size for size in kept.shape)
            if not all(np.take(kept, setting, side).any() for side, setting in enumerate(entry)):
                kept[entry] = True
        return np.nonzero(kept)

    def _by_fragment(self, sides: Sequence[Side]) -> dict[int, Side]:
        return dict(zip(self.link.fragments, sides, strict=True))

    def _can_measure(self, context: CutContext) -> bool:
        return context.traits.mcm_method is not None or context.reuses_qubits

    def _has_spare(self, context: CutContext, fragment: int) -> bool:
        return len(context.layouts[fragment]) > context.widths[fragment]

    def _weights(self, c: Array) -> Array:
        """Rewrite the gate's Pauli coefficients in its local frames, and compute K from them."""
        framed = in_frames(c, self._gate.ends, self._gate.frames)
        return qml.math.real(along(pairs(framed), self._duals))

    def _weights_at(self, gate: GateCut) -> Array:
        return self._weights(coefficients(gate, self._gate.ends))

    def _actions(self, context: CutContext) -> list[tuple[list[LocalOperation], np.ndarray]]:
        """Return each side's local operations and their matrix D.

        The phases of a KAK form go to the first side that has a spare qubit.
        """
        gate, found = self._gate, []
        phases = self._phases()
        for (fragment, _), end, frame in zip(self.link.qubits, gate.ends, gate.frames, strict=True):
            method = self._measurement_method(context, fragment, end)
            if phases is not None and self._has_spare(context, fragment):
                found.append(actions(frame.letters, method, phases))
                phases = None
            else:
                found.append(_plain_actions(frame.letters, method))
        return found

    def _phases(self) -> np.ndarray | None:
        """Return the phases of u_i u_j* in the KAK form Σ u_k σ_k ⊗ σ_k, shape ``(4, 4)``.

        They are ``None`` if the gate's value is unknown, or its frames are on "IZ".
        """
        gate = self._gate
        if gate.value is None or gate.frames[0].letters == "IZ":
            return None
        u = np.diag(in_frames(gate.value, gate.ends, gate.frames))
        return np.angle(np.outer(u, u.conj())) * (abs(np.outer(u, u)) > 1e-9)

    def _measurement_method(
        self, context: CutContext, fragment: int, end: EffectiveQubit
    ) -> MeasurementMethod:
        """Choose between a mid-circuit measurement and a spare qubit for one side.

        Without shots, a spare qubit keeps backpropagation possible. With shots, a measurement is
        preferred on a single wire, as it takes no extra gate.
        """
        can_measure, is_wide = self._can_measure(context), len(end.wires) > 1
        prefers_spare = is_wide or not (can_measure and context.has_shots)
        if prefers_spare and self._has_spare(context, fragment):
            return "spare"
        if can_measure:
            return "measure all" if is_wide else "measure"
        raise CutError(
            f"Cutting {self._gate.gate.gates[0].name} on wires {list(self.link.wires)} takes a "
            f"mid-circuit measurement or a spare wire, and for fragment {fragment} "
            f"{context.traits.name} has neither. Give the device {context.widths[fragment] + 1} "
            "wires, or make the fragments narrower."
        )

    def _importance(self, is_trained: bool) -> np.ndarray:
        """Return the shots' fraction for each combination of local operations, shaped as K.

        It follows |K|. For a trainable gate, |K| at other angles is mixed in, or a uniform
        distribution if its parameters are not angles. Where K is unknown, only the mixed-in part is
        used.
        """
        gate = self._gate
        present = None if gate.value is None else _normalised(self._weights(gate.value))
        if present is not None and not is_trained:
            return present
        if has_angles(gate.gate):
            centre = None if present is None else np.array(list(map(value_of, gate.gate.data)))
            others = with_other_angles(gate.gate, centre)
            nearby = np.mean([_normalised(self._weights_at(other)) for other in others], axis=0)
        else:
            nearby = _normalised(np.ones(self.weights.shape))
        return (
            nearby
            if present is None
            else (1 - DERIVATIVE_SHARE) * present + DERIVATIVE_SHARE * nearby
        )

    def _side(
        self, context: CutContext, number: int, place: SideOnDevice, found: Sequence[LocalOperation]
    ) -> Side:
        """Build side ``number`` of the cut, whose local operations are ``found``."""
        link, (fragment, own) = self.link, self.link.qubits[number]
        borrows = np.array([action.measurement == "spare" for action in found])
        qubit = context.widths[fragment]
        spare = (qubit, context.layouts[fragment][qubit]) if borrows.any() else None
        return Side(
            link.index,
            link.axis(fragment),
            link.position,
            tuple(qubit for _, qubit in own),
            setting=cache(lambda s: place.setting(found[s], (link.index, number), spare)),
            shares=np.bincount(self.terms[number], self.probabilities),
            variance_factor=link.variance_factor(fragment, self.gamma),
            neutral=np.array([action.neutral for action in found]),
            disturbs=borrows,
            measures=any(action.measurement not in (None, "spare") for action in found),
            spare=spare and qubit,
        )


_plain_actions = lru_cache(maxsize=8)(actions)


def _norm(weights: np.ndarray) -> float:
    return round(float(abs(weights).sum()), 10)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return abs(weights) / abs(weights).sum()
