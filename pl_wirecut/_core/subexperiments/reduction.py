"""The measurement of a subexperiment: which bits to read, and how to reduce them to a vector.

The vector has a fixed length and is a mean over shots, so the parameter-shift rule and ``jax.jit``
treat it like an expectation value. ``lowering.py`` rewrites it for devices that are not ours.
"""

import uuid
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from pennylane.measurements import SampleMeasurement
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

Bit: TypeAlias = MidMeasure | Hashable
"""The outcome of a mid-circuit measurement, or a wire that is measured at the end."""


class Statistic(Protocol):
    """A function from a circuit's measured bits to a vector of means."""

    @property
    def size(self) -> int:
        """The length of the vector."""

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        """Reduce measured bits to a vector of shape ``(size,)``.

        Args:
            bits: Zeros and ones, of shape ``(rows, bits)``.
            probabilities: The weight of each row, of shape ``(rows,)``. Without it, each row is one
                shot.
        """


class SampleReduction(SampleMeasurement):
    """A measurement that reduces a circuit's samples to a short vector of means.

    Without shots, the means are taken over the exact probabilities. Its ``wires`` are those that
    are measured at the end of the circuit.

    Args:
        statistic: Reduces an array with a row for each shot and a column for each of ``bits``.
        bits: The mid-circuit measurements and the wires to read.
        fragment: The index of the fragment that the circuit runs, if it runs only one.
        reuses_qubits: Whether the circuit resets qubits for reuse, and so has few in use at once.
    """

    _shortname = "reduce_samples"
    numeric_type = float

    def __init__(
        self,
        statistic: Statistic,
        bits: Sequence[Bit],
        fragment: int | None = None,
        reuses_qubits: bool = False,
    ) -> None:
        self.statistic, self.fragment, self.reuses_qubits = statistic, fragment, reuses_qubits
        # A measurement keeps its id when a transform copies it or moves it to another wire.
        self._ids = tuple(bit.meas_uid if isinstance(bit, MidMeasure) else None for bit in bits)
        self._identity = uuid.uuid4()
        wires = [bit for bit in bits if not isinstance(bit, MidMeasure)]
        super().__init__(wires=Wires(wires) if wires else None)

    @property
    def num_bits(self) -> int:
        """The number of bits that are read in each shot, mid-circuit and at the end."""
        return len(self._ids)

    @property
    def reads_mid_circuit(self) -> bool:
        return self.num_bits > len(self.wires)

    @property
    def needs_every_shot(self) -> bool:
        """Whether the circuit must run exactly its shots, so that a device may not round them."""
        return getattr(self.statistic, "needs_every_shot", False)

    def bits(self, operations: Sequence[Operator]) -> list[Bit]:
        """Return the source of each bit: a wire, or a measurement among ``operations``."""
        if not self.reads_mid_circuit:
            return self.wires.tolist()
        by_id = {op.meas_uid: op for op in operations if isinstance(op, MidMeasure)}
        wires = iter(self.wires)
        return [next(wires) if key is None else by_id[key] for key in self._ids]

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (self.statistic.size,)

    def eigvals(self) -> None:
        return None

    def process_samples(
        self, samples: np.ndarray, wire_order: Wires, shot_range: Any = None, bin_size: Any = None
    ) -> np.ndarray:
        rows = slice(*shot_range) if shot_range else slice(None)
        bits = np.reshape(samples, (-1, len(wire_order)))
        return self.statistic(bits[rows, Wires(list(wire_order)).indices(self.wires)])

    def process_counts(self, counts: dict[str, int], wire_order: Wires) -> np.ndarray:
        outcomes = np.array([[int(bit) for bit in outcome] for outcome in counts])
        return self.process_samples(np.repeat(outcomes, list(counts.values()), axis=0), wire_order)

    @property
    def hash(self) -> int:
        # Unique, or PennyLane's cache would hand two identical fragments the same samples.
        return hash((self._identity, self.wires))

    def __repr__(self) -> str:
        return f"reduce_samples(wires={self.wires.tolist()})"


def reduction_of(tape: QuantumScript) -> SampleReduction | None:
    """Return a tape's ``SampleReduction``, or ``None`` if it has another measurement."""
    measurement = tape.measurements[0] if tape.measurements else None
    return measurement if isinstance(measurement, SampleReduction) else None
