"""The local operations on one side of a cut gate, which span all the maps ρ → σ_i ρ σ_j.

For i ≠ j, σ_i ρ σ_j = σ_j (ω P ρ) σ_j, with a Pauli operator P and a phase ω; and

    P ρ = M + i (T₊ − T₋)/2.

T± are the rotations exp(∓iπP/4) applied to ρ, and M = (Pρ + ρP)/2 measures P and multiplies by the
outcome (Mitarai and Fujii).

In place of that mid-circuit measurement, a spare qubit in |+> may control P. The spare's coherence,
which is read in the X basis, picks up Pρ if it controls on 1, and ρP if on 0. Their mean is M. One
spare serves all of a fragment's cuts. It can also apply any phase, which the least gamma of a
general gate needs.

All of these act on the side's *effective qubit*, the one qubit through which the gate acts
there: a single wire, or the parity or the AND of several.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from scipy.linalg import block_diag

from pl_wirecut._core.measurements.pauli_expansion import MATRICES
from pl_wirecut._core.qpd.base import Setting
from pl_wirecut._core.qpd.gate.frames import LocalFrame
from pl_wirecut._core.qpd.gate.pauli_products import EffectiveQubit

MeasurementMethod = Literal["measure", "measure all", "spare"]


class LocalOperation(NamedTuple):
    """One setting of a side's effective qubit: ``first``, a measurement of Z if any, then ``last``.

    Attributes:
        last: The unitary applied last, shape ``(2, 2)``.
        measurement: How Z is measured, if it is. ``"measure"`` multiplies by a mid-circuit outcome,
            ``"measure all"`` counts only the shots in which every wire is 1, and ``"spare"`` uses a
            spare qubit.
        first: The unitary applied first, shape ``(2, 2)``.
        control: The state of the spare qubit on which it applies Z.
        phase: The relative phase that the spare qubit applies.
    """

    last: np.ndarray
    measurement: MeasurementMethod | None = None
    first: np.ndarray = np.eye(2)
    control: int = 1
    phase: float = 0.0

    @property
    def neutral(self) -> float:
        """The operation's result for the identity observable, on a maximally mixed qubit."""
        return {None: 1.0, "measure all": 0.5}.get(self.measurement, 0.0)


def actions(
    letters: str, method: MeasurementMethod, phases: np.ndarray | None = None
) -> tuple[list[LocalOperation], np.ndarray]:
    """List a side's local operations, and expand each map σ_i ρ σ_j in them.

    Args:
        letters: The side's n Pauli operators σ: ``"IZ"`` or ``"IXYZ"``.
        method: How the side measures.
        phases: The phase of each pair's coefficient in the gate, shape ``(n, n)``. If given, the
            spare qubit applies these phases, to make gamma least.

    Returns:
        The operations, and the complex matrix D of shape ``(n², operations)`` for which σ_i ρ σ_j =
        Σ_s D[(i, j), s] × (operation s applied to ρ).
    """
    paulis, n = [MATRICES[letter] + 0j for letter in letters], len(letters)
    found = [LocalOperation(pauli) for pauli in paulis]
    weights: dict[tuple[int, int], dict[int, complex]] = {(i, i): {i: 1} for i in range(n)}
    for j, i in combinations(range(n), 2):
        product = paulis[j] @ paulis[i]
        omega = 1j if j else 1
        rotation = np.eye(2) if n == 2 else np.linalg.eigh(-product / omega)[1]  # P = R Z R†
        phase = 0.0 if phases is None else float(phases[i, j] + np.angle(omega))
        parts = _p_rho(paulis[j], rotation, method, phase)
        row = {len(found) + k: omega * weight for k, (_, weight) in enumerate(parts)}
        if method == "measure all":  # M = (ρ + PρP)/2 − 2 ΠρΠ, for Π = (1 − P)/2
            row |= {0: 0.5, 1: 0.5}
        found += [action for action, _ in parts]
        weights[i, j], weights[j, i] = row, {s: np.conj(weight) for s, weight in row.items()}
    dual = np.zeros((n, n, len(found)), complex)
    for pair, row in weights.items():
        dual[pair][list(row)] = list(row.values())
    return found, dual.reshape(n * n, -1)


def _p_rho(
    after: np.ndarray, rotation: np.ndarray, method: MeasurementMethod, phase: float
) -> list[tuple[LocalOperation, complex]]:
    """Return (operation, coefficient) pairs that sum to Pρ, followed by the unitary ``after``.

    P is ``rotation`` Z ``rotation``†. For ``"measure all"``, the caller adds the unitary terms of
    M.
    """
    last, first = after @ rotation, rotation.conj().T

    def by_spare(angle: float, weight: complex) -> list[tuple[LocalOperation, complex]]:
        return [(LocalOperation(last, "spare", first, bit, angle), weight / 2) for bit in (0, 1)]

    if abs(np.sin(2 * phase)) > 1e-9:
        weight = np.exp(-1j * phase)
        return by_spare(phase, weight) + by_spare(phase - np.pi / 2, 1j * weight)
    rotations = [(LocalOperation(last @ np.diag([1, s * 1j]) @ first), s * 0.5j) for s in (1, -1)]
    if method == "spare":
        return rotations + by_spare(0.0, 1)
    return [*rotations, (LocalOperation(last, method, first), 1 if method == "measure" else -2)]


class SideOnDevice:
    """One side of a cut gate on the device's wires, which builds the gates of its operations.

    The gates common to all its settings are built once, so that a simulator sees what is shared.
    """

    def __init__(
        self, end: EffectiveQubit, frame: LocalFrame, labels: Mapping[Hashable, Hashable]
    ) -> None:
        self.wires, self.frame = [labels[wire] for wire in end.wires], frame
        self.is_diagonal = end.letters == "IZ"
        self.before = [kind([labels[w] for w in wires]) for kind, wires in end.to_z_basis]
        self.after = [qml.adjoint(gate, lazy=False) for gate in reversed(self.before)]

    def setting(
        self, action: LocalOperation, side: Hashable, spare: tuple[int, Hashable] | None
    ) -> Setting:
        """Build the gates of a local operation.

        Args:
            action: The local operation.
            side: A name for this side of this cut, which labels its mid-circuit measurements.
            spare: The spare qubit's index and device label, if the side has one.
        """
        last, first = self.frame.left @ action.last, action.first @ self.frame.right
        if action.measurement is None:
            return Setting(self._in_z_basis(self._gate(last @ first)))
        if spare is not None and action.measurement == "spare":
            measured = Setting(self._controlled_by(spare[1], action), ((spare[0], "Z"),))
        else:
            record: dict[Hashable, MidMeasure] = {
                ("sign", side, i): bit for i, bit in enumerate(self._measurements)
            }
            letter = "Z" if action.measurement == "measure" else "1"
            measured = Setting([*record.values()], tuple((bit, letter) for bit in record), record)
        gates = [
            *([] if self.is_diagonal else self._gate(first)),
            *measured.gates,
            *self._gate(last),
        ]
        return measured._replace(gates=self._in_z_basis(gates))

    def branches(self, chosen: np.ndarray) -> list[Operator]:
        """Return gates that apply operator ``chosen`` of the local frame, or a batch of them."""
        matrices = np.array([MATRICES[letter] for letter in self.frame.letters])[chosen]
        if len(self.wires) > 1:
            return self._in_z_basis(self._phase(np.pi * chosen))
        unitaries = self.frame.left @ matrices @ self.frame.right + 0j
        return self._in_z_basis([qml.QubitUnitary(unitaries, self.wires)])

    def controlled_branches(self, controls: Sequence[Hashable]) -> list[Operator]:
        """Return gates that apply the operator of the local frame whose index ``controls`` hold."""
        if len(self.wires) > 1:
            *others, target = self.wires
            return self._in_z_basis([qml.ctrl(qml.Z(target), [*controls, *others])])
        blocks = (self.frame.left @ MATRICES[s] @ self.frame.right + 0j for s in self.frame.letters)
        return self._in_z_basis([qml.QubitUnitary(block_diag(*blocks), [*controls, *self.wires])])

    @cached_property
    def _measurements(self) -> list[MidMeasure]:
        return [qml.measure(wire).measurements[0] for wire in self.wires]

    def _in_z_basis(self, gates: Sequence[Operator]) -> list[Operator]:
        return [*self.before, *gates, *self.after]

    def _gate(self, matrix: np.ndarray) -> list[Operator]:
        """Express a one-qubit unitary as a phase gate or a ``qml.Rot``.

        A side always uses the same gate type, so that a backend compiles one circuit for them all.
        """
        if self.is_diagonal:
            return self._phase(float(np.angle(matrix[1, 1] / matrix[0, 0])))
        special = matrix / np.sqrt(np.linalg.det(matrix) + 0j)
        total, difference = -np.angle(special[0, 0]), -np.angle(special[1, 0])
        tilt = 2 * np.arctan2(abs(special[1, 0]), abs(special[0, 0]))
        return [qml.Rot(total + difference, tilt, total - difference, self.wires)]

    def _phase(self, angle: float | np.ndarray) -> list[Operator]:
        *controls, target = self.wires
        gate = qml.PhaseShift(angle, target)
        return [qml.ctrl(gate, controls) if controls else gate]

    def _controlled_by(self, spare: Hashable, action: LocalOperation) -> list[Operator]:
        """Return the gates that measure the effective qubit's Z through the spare qubit.

        The spare is in the Z basis between cuts. To control on 0, it is rotated about Z by π before
        and after, which exchanges the roles of its two states.
        """
        swap = 0.0 if action.control else np.pi
        *controls, target = self.wires
        return [
            qml.Rot(swap, np.pi / 2, 0.0, spare),
            qml.ctrl(qml.Z(target), [spare, *controls]),
            qml.Rot(action.phase, -np.pi / 2, -swap, spare),
        ]
