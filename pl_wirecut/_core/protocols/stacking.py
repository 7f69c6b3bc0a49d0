"""Stack tasks that differ only in their angles and wire labels into one broadcast task.

A long chain is split into hundreds of light cones, but they have only a few *shapes*: the same
gates and observables, up to angles and labels. Once stacked, each shape is traced only once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut._compat.rebinding import with_parameters
from pl_wirecut._core.arrays import Array, is_fixed
from pl_wirecut._core.planning.gate_order import outside_in
from pl_wirecut._core.planning.partition import Partition
from pl_wirecut._core.protocols.task import Task

ROTATIONS = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.Rot, qml.PhaseShift, qml.U1, qml.U2, qml.U3}
    | {qml.CRX, qml.CRY, qml.CRZ, qml.CRot, qml.ControlledPhaseShift, qml.MultiRZ, qml.PauliRot}
    | {qml.IsingXX, qml.IsingYY, qml.IsingZZ, qml.IsingXY}
    | {qml.SingleExcitation, qml.DoubleExcitation}
)
KNOWN_BY_TYPE = frozenset({qml.H, qml.X, qml.CNOT, qml.CZ, qml.WireCut})
SYMMETRIC = frozenset(
    {qml.CZ, qml.IsingXX, qml.IsingYY, qml.IsingZZ, qml.MultiRZ, qml.PauliRot, qml.WireCut}
)
"""Gates whose wires may come in any order, so long as each wire keeps its Pauli letter."""

AT_ONCE = 64
"""Angles in one call of ``stack``, whose gradient takes Autograd time quadratic in its length."""


def shape_of(task: Task) -> Hashable | None:
    """Return a key that is equal for tasks that can be stacked, or ``None`` if this one cannot."""
    number: dict[Hashable, int] = defaultdict(lambda: len(number))
    gates: list[object] = []
    for op in _in_order(task):
        wires = [number[wire] for wire in op.wires]
        if type(op) in ROTATIONS or type(op) in KNOWN_BY_TYPE:
            letters = op.hyperparameters.get("pauli_word") or " " * len(wires)
            arrange = frozenset if type(op) in SYMMETRIC else tuple
            gates.append(
                (type(op), arrange(zip(wires, letters, strict=True)), *map(_is_plain, op.data))
            )
        elif is_fixed(op) and not isinstance(op, MidMeasure | Conditional):
            gates.append(op.map_wires(dict(number)))
        else:
            return None
    if not any(type(op) in ROTATIONS for op in task.operations):
        return None
    observables = tuple(
        tuple((number[wire], letter) for wire, letter in observable)
        for observable in task.observables
    )
    return tuple(gates), observables, task.shots, task.shots and task.weights.tobytes()


def stacked(families: Sequence[Sequence[Task]]) -> list[Task]:
    """Turn each family of tasks with equal ``shape_of`` into one broadcast task.

    The result has the wires of the family's first task, and a batch item for each member.
    """
    column = _gatherer([task for family in families for task in family])

    def joined(alike: Sequence[Operator]) -> Operator:
        if type(alike[0]) not in ROTATIONS:
            return alike[0]
        angles = zip(*(op.data for op in alike), strict=True)
        return with_parameters(alike[0], list(map(column, angles)))

    return [
        replace(
            family[0],
            operations=list(map(joined, zip(*map(_in_order, family), strict=True))),
            batch=len(family),
            summands=(),
        )
        for family in families
    ]


def _in_order(task: Task) -> list[Operator]:
    """Return a task's gates in a canonical order, in which stackable tasks line up."""
    return [task.operations[position] for position in _order(task.partition, task.measured)]


@lru_cache(maxsize=4096)
def _order(partition: Partition, measured: tuple[Hashable, ...]) -> tuple[int, ...]:
    return outside_in(partition.steps, range(len(partition.steps)), measured)


def _gatherer(tasks: Sequence[Task]) -> Callable[[Sequence[Array]], Array]:
    """Return a function that collects some of the tasks' angles into a vector.

    Angles that belong to an autodiff framework are stacked once, and then indexed.
    """
    rotations = (op for task in tasks for op in task.operations if type(op) in ROTATIONS)
    angles = list({id(p): p for op in rotations for p in op.data if not _is_plain(p)}.values())
    place = {id(angle): i for i, angle in enumerate(angles)}
    rows = [qml.math.stack(angles[i : i + AT_ONCE]) for i in range(0, len(angles), AT_ONCE)]
    pool = qml.math.concatenate(rows) if rows else None

    def column(alike: Sequence[Array]) -> Array:
        if _is_plain(alike[0]):
            return np.array(alike, dtype=float)
        return pool[np.array([place[id(angle)] for angle in alike])]  # type: ignore[index]

    return column


def _is_plain(angle: Array) -> bool:
    """Return whether an angle is a Python or NumPy number that needs no gradient."""
    is_numpy = isinstance(angle, float | int | np.number | np.ndarray)
    return is_numpy and not getattr(angle, "requires_grad", False)
