"""A circuit with NumPy's numbers in place of a framework's."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._compat.rebinding import with_parameters


def with_numbers(tape: QuantumScript) -> QuantumScript:
    """The tape without derivatives, in its gates and its observables. It must not be traced."""
    [measured], _ = qml.transforms.convert_to_numpy_parameters(tape.copy(operations=[]))
    return QuantumScript(map(_unwrapped, tape.operations), measured.measurements, tape.shots)


def _unwrapped(op: Operator) -> Operator:
    if all(qml.math.get_interface(p) == "numpy" for p in op.data):
        return op
    return with_parameters(op, qml.math.unwrap(op.data))
