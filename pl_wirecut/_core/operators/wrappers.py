"""Operations under ``adjoint``, ``ctrl``, ``pow`` and ``cond``."""

from collections.abc import Callable, Iterator
from numbers import Integral

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Exp, Pow

from pl_wirecut._core.arrays import varies

Parts = list[Operator] | None


def wrappers_of(op: Operator) -> Iterator[Operator]:
    """The operation and each wrapper inside it, from the outside in. A bare gate has none."""
    while isinstance(op, Adjoint | Pow | Conditional | Controlled):
        yield op
        op = op.base


def core_of(op: Operator) -> Operator:
    """The operation under any ``adjoint``, ``ctrl``, ``pow`` and ``cond``."""
    wrappers = list(wrappers_of(op))
    return wrappers[-1].base if wrappers else op


def can_open(op: Operator) -> bool:
    """``has_decomposition``, unless that would drop a trained term of a generator for being 0."""
    core = core_of(op)
    if isinstance(core, Exp) and varies(core.base):
        return False
    return op.has_decomposition


def through_wrappers(op: Operator, open_core: Callable[[Operator], Parts]) -> Parts:
    """The parts of what is under some ``adjoint``, ``ctrl`` and ``pow``, each wrapped alike."""
    if not isinstance(op, Adjoint | Controlled | Pow):
        return open_core(op)
    if isinstance(op, Pow) and not isinstance(op.z, Integral):
        return open_core(op)
    if (parts := through_wrappers(op.base, open_core)) is None:
        return None
    if isinstance(op, Controlled):
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    power = op.z if isinstance(op, Pow) else -1
    return (parts if power > 0 else [qml.adjoint(p, lazy=False) for p in parts[::-1]]) * int(
        abs(power)
    )
