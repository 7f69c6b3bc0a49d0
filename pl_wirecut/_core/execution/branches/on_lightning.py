"""Apply gates to one state at a time with a Lightning device's own kernels and adjoint method."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._compat.adjoint_method import ROTATIONS
from pl_wirecut._compat.state_gradient import has_state_gradient, state_gradient
from pl_wirecut._core.execution.branches.propagator import MOST_MATRIX_WIRES, Gate, Propagator
from pl_wirecut._core.subexperiments.broadcasting import take_items

NAMED = frozenset(
    {qml.X, qml.Y, qml.Z, qml.H, qml.S, qml.T, qml.CNOT, qml.CZ, qml.SWAP, qml.Toffoli}
)
Program = list[tuple[Operator, int | None]]


class OnLightning(Propagator[Program]):
    """The propagator for wide states on Lightning.

    It runs on a twin of the user's device that has just the states' wires.

    Args:
        device: The user's device.
        width: The number of the states' wires.
    """

    def __init__(self, device: Device, width: int) -> None:
        self._device = _twin(device.name, width, device.c_dtype)

    @staticmethod
    def suits(device: Device, gates: Sequence[Gate]) -> bool:
        """Return whether the device's adjoint method can pass all these gates."""
        return _has_state_gradient(device.name) and all(
            len(gate.axes) <= MOST_MATRIX_WIRES or _is_native(gate.op) for gate in gates
        )

    def compile(self, gates: Sequence[Gate]) -> Program:
        # The adjoint method miscounts the parameters of any other gate with a matrix.
        return [
            (
                gate.on_axes()
                if _is_native(gate.op)
                else qml.QubitUnitary(gate.op.matrix(), gate.axes),
                gate.column,
            )
            for gate in gates
        ]

    def evolve(self, programs: Sequence[Program], states: np.ndarray, out: np.ndarray) -> None:
        for item, gates in enumerate(_by_item(programs, len(states))):
            for i, state in enumerate(states[item]):
                out[item, i] = self._run(state, gates)

    def pull_back(
        self,
        programs: Sequence[Program],
        before: np.ndarray,
        after: np.ndarray,
        costates: np.ndarray,
        gradient: np.ndarray,
        earlier: np.ndarray | None,
    ) -> None:
        # The starting state is the first parameter, and no gate has more than one.
        columns = [None, *(column for program in programs for op, column in program if op.data)]
        trained = {i: column for i, column in enumerate(columns) if column is not None}
        for item, gates in enumerate(_by_item(programs, len(before))):
            inverses = [] if earlier is None else [_inverse(op) for op in reversed(gates)]
            for i, costate in enumerate(costates[item]):
                if trained:
                    circuit = [self._start(before[item, i]), *gates]
                    found = state_gradient(
                        self._device, circuit, list(trained), after[item, i], costate
                    )
                    np.add.at(gradient[:, item], list(trained.values()), found)
                if earlier is not None:
                    earlier[item, i] += self._run(costate, inverses)

    def _start(self, state: np.ndarray) -> Operator:
        return qml.StatePrep(state, self._device.wires, validate_norm=False)

    def _run(self, state: np.ndarray, gates: Sequence[Operator]) -> np.ndarray:
        return self._device.execute(QuantumScript([self._start(state), *gates], [qml.state()]))


def _twin(name: str, width: int, dtype: type = np.complex128) -> Device:
    return qml.device(name, wires=width, c_dtype=dtype, seed=0)  # no draw from NumPy's generator


@cache
def _has_state_gradient(name: str) -> bool:
    return has_state_gradient(_twin(name, 1))


def _is_native(op: Operator) -> bool:
    if isinstance(op, qml.ops.Controlled) and not op.work_wires:
        return type(op.base) in (qml.X, qml.Y, qml.Z, qml.RX, qml.RY, qml.RZ, qml.PhaseShift)
    return type(op) in ROTATIONS or type(op) in NAMED


def _inverse(op: Operator) -> Operator:
    return op if type(op) in (qml.CZ, qml.CNOT) else qml.adjoint(op, lazy=False)  # slow to build


def _by_item(programs: Sequence[Program], items: int) -> Iterator[list[Operator]]:
    for item in range(items):
        yield [take_items(op, item) for program in programs for op, _ in program]
