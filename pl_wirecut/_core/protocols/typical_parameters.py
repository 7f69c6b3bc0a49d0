"""Give typical numbers to the parameters that training will change, for a lasting forecast."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript
from scipy.linalg import dft

from pl_wirecut._core.arrays import Array, is_number, value_of
from pl_wirecut._core.normalisation import items_of
from pl_wirecut._core.operators.wrappers import core_of
from pl_wirecut._core.planning.gate_cuts import DENSE

TYPICAL_ANGLE = 0.8
"""Its sine and cosine are about equal, as their mean squares over all angles are."""


def with_typical_parameters(gates: Sequence[Operator]) -> list[Operator]:
    """Return gates with typical NumPy values for all but their constants, and with no batch."""

    def typical(op: Operator) -> Operator:
        if all(map(is_number, op.data)):
            return op
        return bind_new_parameters(op, [p if is_number(p) else _typical(op, p) for p in op.data])

    return items_of(QuantumScript(list(map(typical, gates))))[0][0].operations


def _typical(op: Operator, parameter: Array) -> np.ndarray:
    core, shape = core_of(op), qml.math.shape(parameter)
    is_whole_number = qml.math.get_dtype_name(parameter).startswith(("int", "bool"))
    if not (is_whole_number or isinstance(core, (*DENSE, qml.BasisState))):
        return np.full(shape, TYPICAL_ANGLE)
    if (known := value_of(parameter)) is not None:
        return known
    if isinstance(core, qml.QubitUnitary | qml.ControlledQubitUnitary):
        return np.broadcast_to(dft(shape[-1], scale="sqrtn"), shape)
    return np.full(shape, shape[-1] ** -0.5 if isinstance(core, qml.StatePrep) else 1)
