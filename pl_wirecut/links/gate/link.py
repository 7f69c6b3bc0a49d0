"""The link of a cut gate.

With U = Σ c[a, b] A_a ⊗ B_b, the gate's channel is Σ c[a, b] c*[a', b'] A_a · A_a'† ⊗ B_b · B_b'†.
The sides' settings span those maps, so the gate's parameters enter through c alone.
"""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import prod

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut.errors import CutError
from pl_wirecut.links.base import Branches, Context, Cut, Kernel, Link, Side
from pl_wirecut.links.gate.frames import Frame, diagonal_frames, kak_frames, plain
from pl_wirecut.links.gate.paulis import (
    End,
    coefficients,
    ends_of,
    has_angles,
    with_other_angles,
)
from pl_wirecut.links.gate.settings import Action, Means, Place, actions
from pl_wirecut.links.marker import GateCut, Sides
from pl_wirecut.support.arrays import Array, constant_like, is_fixed, take_items, value_of
from pl_wirecut.support.limits import MAX_GATE_SIDES

DOUBT = 0.2
"""The share of a trained gate's shots that goes by its derivative, which a weight of 0 may have."""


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
        return tuple(tuple(wire for wire, _ in pairs) for _, pairs in self.qubits)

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

    def cut(self, context: Context) -> "CutGate":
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
            self.kernel(_pairs(_in_frames(gate.coefficients, gate.ends, frames))),
        )

    def expansion(self, context: Context) -> "Expansion":
        op = context.operations[self.position]
        if len(self.fragments) > MAX_GATE_SIDES:
            raise CutError(
                f"{op} is cut among {len(self.fragments)} fragments, past the limit of "
                f"{MAX_GATE_SIDES}. Say which wires belong together with partition=."
            )
        return Expansion(op, self.sides)

    def places(self, context: Context, ends: Sequence[End], frames: Sequence[Frame]) -> list[Place]:
        labels = {wire: context.wires[q] for _, pairs in self.qubits for wire, q in pairs}
        return [Place(end, frame, labels) for end, frame in zip(ends, frames, strict=True)]

    def kernel(self, weights: Array) -> Kernel:
        """The kernel of an array with an axis for each side's cells."""
        own, *others = weights.shape
        axes = tuple(map(self.axis, self.fragments[1:]))
        return Kernel(self.index, qml.math.reshape(weights, (1, own, -1)), axes, tuple(others))


class Expansion:
    """A gate's coefficients, and what follows from their value where a trace does not hide it."""

    def __init__(self, gate: GateCut, sides: Sides) -> None:
        # A batch is only priced, at its worst. Its items are then cut one by one.
        is_batch, gate = gate.batch_size is not None, take_items(gate, 0)
        self.gate, self.ends = gate, ends_of(gate, sides)
        self.coefficients = coefficients(gate, self.ends)
        self.value = None if is_batch else value_of(self.coefficients)
        self.is_constant = is_fixed(gate)
        self.is_rigid = self.is_constant and not (gate.data and has_angles(gate))
        """It has no angle, and no gradient. So its settings need span only its own branches."""

    @cached_property
    def frames(self) -> Sequence[Frame]:
        if self.value is None or len(self.ends) > 2:
            return [plain(end.letters) for end in self.ends]
        if self.ends[0].letters == "IZ":
            return diagonal_frames(self.value)
        return kak_frames(self.value, may_shrink=self.is_rigid)

    @property
    def gamma(self) -> float:
        """The least gamma: 2 (Σ singular values of c)² − 1 for two sides. If the value is hidden,
        it is the most that training can make it."""
        if self.value is None:
            return self.worst_gamma
        if len(self.ends) == 2:
            return round(2 * float(np.linalg.svd(self.value, compute_uv=False).sum()) ** 2 - 1, 10)
        duals = [actions("IZ", "measure")[1]] * len(self.ends)
        return round(float(abs(_along(_pairs(self.value), duals)).sum()), 10)

    @property
    def worst_gamma(self) -> float:
        return 1.0 + 2 ** (len(self.ends) - 1) if self.ends[0].letters == "IZ" else 7.0


@qml.QueuingManager.stop_recording()
def gamma_of(operations: Operator | Sequence[Operator], worst: bool = False) -> float:
    """The gamma of a gate, or of a run of them on one pair, cut in two. Constants count by their
    value, and trained parameters, or with ``worst`` all parameters, by their worst."""
    gates = [operations] if isinstance(operations, Operator) else operations
    gate = GateCut(*(g for op in gates for g in (op.gates if isinstance(op, GateCut) else [op])))
    found = Expansion(gate, (gate.wires.labels[:1], gate.wires.labels[1:]))
    return found.gamma if found.is_constant and not (worst and gate.data) else found.worst_gamma


class CutGate(Cut):
    """A side's cells are its settings.

    Attributes:
        terms: For each side, its setting in each term.
    """

    link: GateLink

    def __init__(self, link: GateLink, context: Context) -> None:
        self.link, self._gate = link, link.expansion(context)
        gate, frames = self._gate, self._gate.frames
        self.is_priced = gate.value is not None
        all_actions, self._duals = zip(*self._actions(context), strict=True)
        self.weights = self._weights(gate.coefficients)
        is_trained = not gate.is_constant or link.position in context.shifted
        importance = self._importance(is_trained)
        self.gamma = gate.gamma if gate.value is None else _norm(self._weights(gate.value))
        self.terms = _covering(importance)
        self.probabilities = importance[self.terms] + 1e-12
        self.probabilities /= self.probabilities.sum()
        places = link.places(context, gate.ends, frames)
        self.sides = {
            fragment: self._side(context, number, places[number], all_actions[number])
            for number, fragment in enumerate(link.fragments)
        }

    @property
    def kernel(self) -> Kernel:
        return self.link.kernel(self.weights)

    def runs_of_cells(self, fragment: int) -> np.ndarray:
        return self.terms[self.link.fragments.index(fragment)]

    def at(self, operations: Sequence[Operator]) -> "CutGate":
        moved = copy(self)
        moved.weights = self._weights_at(operations[self.link.position])
        return moved

    def factors(self) -> tuple[Array, np.ndarray]:
        """What a drawn term counts for: to a word with the link in its cone, and to any other."""
        disturbs = [
            np.broadcast_to(side.disturbs, len(side))[settings]
            for side, settings in zip(self.sides.values(), self.terms, strict=True)
        ]
        usable = ~np.any(disturbs, axis=0)
        inside = self.weights[self.terms] * constant_like(1 / self.probabilities, self.weights)
        return inside, usable / (usable @ self.probabilities)

    def _weights(self, c: Array) -> Array:
        """K[s, t] = Σ c[a, b] c*[a', b'] D[(a, a'), s] D[(b, b'), t]"""
        in_frames = _in_frames(c, self._gate.ends, self._gate.frames)
        return qml.math.real(_along(_pairs(in_frames), self._duals))

    def _weights_at(self, gate: GateCut) -> Array:
        return self._weights(coefficients(gate, self._gate.ends))

    def _actions(self, context: Context) -> list[tuple[list[Action], np.ndarray]]:
        gate, found = self._gate, []
        phases = self._phases()
        for fragment, end, frame in zip(self.link.fragments, gate.ends, gate.frames, strict=True):
            means = self._means(context, fragment, end)
            if phases is not None and _has_spare(context, fragment):
                found.append(actions(frame.letters, means, phases))
                phases = None
            else:
                found.append(_plain_actions(frame.letters, means))
        return found

    def _phases(self) -> np.ndarray | None:
        """In the KAK form, the phase of u_i u_j*."""
        gate = self._gate
        if gate.value is None or gate.frames[0].letters == "IZ":
            return None
        u = np.diag(_in_frames(gate.value, gate.ends, gate.frames))
        return np.angle(np.outer(u, u.conj())) * (abs(np.outer(u, u)) > 1e-9)

    def _means(self, context: Context, fragment: int, end: End) -> Means:
        """Without shots a spare wire keeps backpropagation; with them, measuring takes no gate."""
        can_measure, is_wide = context.traits.mcm_method is not None, len(end.wires) > 1
        if _has_spare(context, fragment) and (is_wide or not (can_measure and context.has_shots)):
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
        """Shots go by the weights' sizes, and for a trained gate also by those nearby."""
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
        return nearby if present is None else (1 - DOUBT) * present + DOUBT * nearby

    def _side(self, context: Context, number: int, place: Place, found: Sequence[Action]) -> Side:
        link, fragment = self.link, self.link.fragments[number]
        borrows = np.array([action.probe == "spare" for action in found])
        qubit = context.widths[fragment]
        spare = (qubit, context.wires[qubit]) if borrows.any() else None
        return Side(
            link.index,
            link.axis(fragment),
            link.position,
            tuple(link.qubits_in(fragment).values()),
            setting=cache(lambda s: place.setting(found[s], link.index, spare)),
            shares=np.bincount(self.terms[number], self.probabilities),
            spread=link.spread(fragment, self.gamma),
            neutral=np.array([action.neutral for action in found]),
            disturbs=borrows,
            measures=any(action.probe not in (None, "spare") for action in found),
            spare=spare and qubit,
        )


_plain_actions = lru_cache(maxsize=8)(actions)


def _has_spare(context: Context, fragment: int) -> bool:
    return len(context.wires) > context.widths[fragment]


def _covering(importance: np.ndarray) -> tuple[np.ndarray, ...]:
    """The terms that matter, and enough others for every setting of every side to occur."""
    kept = importance > 1e-12
    for i in range(max(kept.shape)):
        cell = tuple(i % size for size in kept.shape)
        if not all(np.take(kept, setting, side).any() for side, setting in enumerate(cell)):
            kept[cell] = True
    return np.nonzero(kept)


def _in_frames(c: Array, ends: Sequence[End], frames: Sequence[Frame]) -> Array:
    return _along(c, [frame.reading(end.letters) for end, frame in zip(ends, frames, strict=True)])


def _pairs(c: Array) -> Array:
    """c[a, b] c*[a', b'], as [(a, a'), (b, b')]."""
    kets = qml.math.reshape(c, [n for size in c.shape for n in (size, 1)])
    bras = qml.math.reshape(qml.math.conj(c), [n for size in c.shape for n in (1, size)])
    return qml.math.reshape(kets * bras, [size**2 for size in c.shape])


def _along(array: Array, matrices: Sequence[np.ndarray]) -> Array:
    """Each axis in turn times its matrix."""
    for matrix in matrices:
        rest = tuple(array.shape[1:])
        columns = qml.math.transpose(qml.math.reshape(array, (len(matrix), prod(rest))))
        array = qml.math.reshape(columns @ constant_like(matrix + 0j, array), (*rest, -1))
    return array


def _norm(weights: np.ndarray) -> float:
    return round(float(abs(weights).sum()), 10)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return abs(weights) / abs(weights).sum()
