"""Look inside operations that are wrapped in ``adjoint``, ``ctrl``, ``pow`` and ``cond``."""

from collections.abc import Callable, Hashable, Iterator
from numbers import Integral

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Exp, Pow, SymbolicOp

from pl_wirecut._core.arrays import varies

Decomposition = list[Operator] | None


def wrappers_of(op: Operator) -> Iterator[Operator]:
    """Yield each wrapper of an operation, such as ``adjoint`` or ``ctrl``, outermost first."""
    while isinstance(op, Adjoint | Pow | Conditional | Controlled):
        yield op
        op = op.base


def core_of(op: Operator) -> Operator:
    """Return the operation that is inside any ``adjoint``, ``ctrl``, ``pow`` and ``cond``."""
    wrappers = list(wrappers_of(op))
    return wrappers[-1].base if wrappers else op


def work_wires_of(op: Operator) -> tuple[Hashable, ...]:
    """Return the work wires of an operation and of those inside it. ``op.wires`` has none."""
    own = tuple(op.hyperparameters.get("work_wires") or ())
    return own + work_wires_of(op.base) if isinstance(op, SymbolicOp) else own


def can_decompose(op: Operator) -> bool:
    """Return whether an operation can be decomposed without losing a gradient.

    PennyLane's decomposition of an exponential drops a generator's terms whose coefficient is 0,
    even if it is being trained.
    """
    core = core_of(op)
    if isinstance(core, Exp) and varies(core.base):
        return False
    return op.has_decomposition


def through_wrappers(op: Operator, open_core: Callable[[Operator], Decomposition]) -> Decomposition:
    """Decompose the operation inside ``adjoint``, ``ctrl`` and whole powers, and wrap its gates.

    Args:
        op: The operation, wrapped or not.
        open_core: Returns the gates of the inner operation, or ``None`` if it has none.

    Returns:
        Gates that together equal ``op``, or ``None``.
    """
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
