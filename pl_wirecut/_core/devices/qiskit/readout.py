"""Choose the bits that a tape's measurements need, and compute its results from those bits."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMeasurement,
    SampleMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.pauli import PauliWord
from pennylane.transforms.dynamic_one_shot import gather_mcm
from pennylane.typing import Result
from pennylane.wires import Wires

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.subexperiments.reduction import SampleReduction

PAULIS = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}


@dataclass(frozen=True)
class Readout:
    """Turns a circuit's measured bits into the results of its tape.

    The bits are the outcomes of ``mid_measurements``, in order, and then those of ``wires``.
    """

    tape: qml.tape.QuantumScript
    mid_measurements: tuple[MidMeasure, ...]
    wires: Wires

    @property
    def needs_every_shot(self) -> bool:
        """Whether the results show the number of shots, so that it cannot be rounded."""
        lists_shots = any(isinstance(m, SampleMP | CountsMP) for m in self.tape.measurements)
        return self.tape.shots.has_partitioned_shots or lists_shots or self.is_shot_by_shot

    @property
    def mitigated_bits(self) -> frozenset[int]:
        """The indices of the bits whose readout errors would bias a result."""
        found: set[int] = set()
        for measurement in self.tape.measurements:
            columns, statistic = self.columns(measurement), getattr(measurement, "statistic", None)
            found.update(
                columns[i] for i in getattr(statistic, "mitigated_bits", range(len(columns)))
            )
        return frozenset(found)

    @property
    def can_be_corrected(self) -> bool:
        """Whether readout errors can be corrected in all the results, as they cannot in samples."""
        return all(
            hasattr(m.statistic, "corrected")
            if hasattr(m, "statistic")
            else isinstance(m, ExpectationMP | VarianceMP | ProbabilityMP)
            for m in self.tape.measurements
        )

    @property
    def calibration_group(self) -> Hashable:
        """The name of the separate readout calibration that an error bar asks for, or ``None``."""
        statistics = (getattr(m, "statistic", None) for m in self.tape.measurements)
        return getattr(next(statistics, None), "calibration_group", None)

    @property
    def is_shot_by_shot(self) -> bool:
        """Whether the tape's result keeps every single shot, as Monte Carlo trials do."""
        return any(getattr(m, "needs_every_shot", False) for m in self.tape.measurements)

    @property
    def spare_shots(self) -> int:
        """The most shots that the circuit can give up to a readout calibration."""
        return 0 if self.is_shot_by_shot else sum(shots // 2 for shots in self.tape.shots)

    def shortened(self, loss: int) -> "Readout":
        """Return a copy with ``loss`` fewer shots. A shot vector's parts lose in proportion."""
        shots = np.array(list(self.tape.shots))
        shots -= np.diff(loss * np.cumsum(shots // 2) // self.spare_shots, prepend=0)
        return replace(self, tape=self.tape.copy(shots=shots.tolist()))

    def columns(self, measurement: MeasurementProcess) -> list[int]:
        """Return the indices of the bits that a measurement reads, in its own order."""
        if isinstance(measurement, SampleReduction):
            place = {bit: i for i, bit in enumerate([*self.mid_measurements, *self.wires])}
            return [place[bit] for bit in measurement.bits(self.mid_measurements)]
        if measurement.mv is not None and self.mid_measurements:
            values = measurement.mv if isinstance(measurement.mv, Sequence) else [measurement.mv]
            return [self.mid_measurements.index(m) for value in values for m in value.measurements]
        if (term := pauli_term(measurement)) and not isinstance(measurement, ProbabilityMP):
            wires = term[0].wires
        else:
            wires = measurement.wires or self.wires
        return [len(self.mid_measurements) + i for i in self.wires.indices(wires)]

    def results(
        self,
        bits: np.ndarray,
        result: Callable[[MeasurementProcess, np.ndarray], Result] | None = None,
    ) -> Result:
        """Return the tape's results, from its measured bits.

        Args:
            bits: Zeros and ones, of shape ``(shots, bits)``.
            result: Computes one measurement's result from bits, in place of ``self.result``.
        """
        shots, result = self.tape.shots, result or self.result

        def results(some: np.ndarray) -> Result:
            found = tuple(result(m, some) for m in self.tape.measurements)
            return found[0] if len(found) == 1 else found

        if shots.has_partitioned_shots:
            return tuple(results(bits[start:stop]) for start, stop in shots.bins())
        return results(bits)

    def result(self, measurement: MeasurementProcess, bits: np.ndarray) -> Result:
        """Return one measurement's result, from bits of shape ``(shots, bits)``."""
        if isinstance(measurement, SampleReduction):
            return measurement.statistic(bits[:, self.columns(measurement)].astype(np.int64))
        if measurement.mv is not None and self.mid_measurements:
            columns = {
                op: bits[:, [i]].astype(np.int64) for i, op in enumerate(self.mid_measurements)
            }
            return gather_mcm(measurement, columns, np.ones(len(bits), dtype=bool))
        final_bits = bits[:, len(self.mid_measurements) :]
        term = pauli_term(measurement)
        if term is None or isinstance(measurement, ProbabilityMP):
            return measurement.process_samples(final_bits.astype(np.int64), self.wires)
        # PennyLane would list all 2^n eigenvalues of the word. Its parity is one bit.
        word, coefficient = term
        parity = final_bits[:, self.wires.indices(word.wires)].sum(axis=1, keepdims=True) % 2
        on_parity = copy(measurement)
        on_parity.obs = coefficient * qml.Z(0)
        return on_parity.process_samples(parity, Wires(0))


def wires_to_read(
    measurements: Sequence[MeasurementProcess], device_wires: Wires, is_dynamic: bool
) -> Wires:
    """Return the wires to measure at the end of a circuit, usually in the device's order."""
    if is_dynamic and len(measurements) == 1 and isinstance(measurements[0], SampleReduction):
        return measurements[0].wires  # journals have recorded them in this order
    needed = set()
    for measurement in measurements:
        if not isinstance(measurement, SampleMeasurement):
            raise CutError(
                f"A backend returns samples, and {measurement} cannot be computed from them. "
                "Return qml.expval, var, probs, sample or counts."
            )
        # A deferred mid-circuit measurement has left its outcome on a wire.
        if measurement.mv is None or not is_dynamic:
            every_wire = measurement.obs is None and not measurement.wires
            needed.update(device_wires if every_wire else measurement.wires)
    return Wires([wire for wire in device_wires if wire in needed])


def rotations_for(measurements: Sequence[MeasurementProcess]) -> list[Operator]:
    """Return the gates that diagonalise the measurements, which must commute qubit-wise."""
    gates: list[Operator] = []
    letters = {}
    for measurement in measurements:
        if term := pauli_term(measurement):
            letters.update(term[0])
        elif measurement.obs is not None:
            if not measurement.obs.has_diagonalizing_gates:
                raise CutError(
                    f"A backend cannot measure {measurement.obs.name}, which has no diagonalizing "
                    "gates. Write it as a sum of Pauli words with qml.pauli_decompose."
                )
            gates.extend(measurement.obs.diagonalizing_gates())
    for wire, letter in letters.items():
        gates.extend(PAULIS[letter].compute_diagonalizing_gates(wire))
    return gates


def pauli_term(measurement: MeasurementProcess) -> tuple[PauliWord, float] | None:
    """Return a measurement's Pauli word and coefficient, or ``None`` if it has no single one."""
    sentence = None if measurement.obs is None else measurement.obs.pauli_rep
    if sentence is None or len(sentence) != 1:
        return None
    [(word, coefficient)] = sentence.items()
    return word, float(qml.math.real(coefficient))
