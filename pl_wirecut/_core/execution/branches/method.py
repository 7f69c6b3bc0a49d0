"""The gradient method for circuits that end in ``Overlaps``."""

from collections.abc import Iterator
from dataclasses import dataclass

from pennylane.operation import Operator
from pennylane.ops import Controlled

from pl_wirecut._compat.adjoint_method import ROTATIONS
from pl_wirecut._core.arrays import varies
from pl_wirecut._core.execution.branches.propagator import MOST_MATRIX_WIRES
from pl_wirecut._core.execution.gradient_methods import ParameterShift
from pl_wirecut._core.normalisation import Differentiation, normalise, smooth_decomposition
from pl_wirecut._core.normalisation.shift_rules import MOST_GENERATOR_WIRES
from pl_wirecut._core.operators.tapes import Tapes, Transformed, with_operations_replaced


@dataclass(frozen=True)
class AdjointMethod(ParameterShift):
    """The adjoint method for every reverse pass. Forward mode and higher orders use shifts."""

    pulls_back: bool = True
    always_pulls_back = True

    def prepare(self, tapes: Tapes) -> Transformed:
        return with_operations_replaced(tapes, lambda op: list(_as_rotations(op))), tuple


def _as_rotations(op: Operator) -> Iterator[Operator]:
    """Write a trained gate with narrow rotations of one angle each, as far as it has any."""
    is_rotation = type(op) in ROTATIONS and len(op.wires) <= MOST_MATRIX_WIRES
    is_open = not is_rotation and varies(op) and getattr(op, "grad_method", None) == "A"
    # With many controls, only decompositions that are not smooth in the angle are short.
    has_many_controls = isinstance(op, Controlled) and len(op.wires) > MOST_GENERATOR_WIRES
    if not is_open or has_many_controls or (parts := smooth_decomposition(op)) is None:
        yield op
        return
    for part in normalise(parts, Differentiation()):
        yield from _as_rotations(part)
