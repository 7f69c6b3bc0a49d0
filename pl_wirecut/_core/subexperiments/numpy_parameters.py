"""Convert a circuit's parameters from JAX, Autograd or Torch to NumPy."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._compat.rebinding import with_parameters


def with_numbers(tape: QuantumScript) -> QuantumScript:
    """Return an untraced tape with NumPy parameters in its gates and observables."""
    [measured], _ = qml.transforms.convert_to_numpy_parameters(tape.copy(operations=[]))
    return QuantumScript(map(_unwrapped, tape.operations), measured.measurements, tape.shots)


def _unwrapped(op: Operator) -> Operator:
    if all(qml.math.get_interface(p) == "numpy" for p in op.data):
        return op
    return with_parameters(op, qml.math.unwrap(op.data))
