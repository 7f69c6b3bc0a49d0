"""Measurements that reduce their shots to a small array on the device's side.

A tally never builds an array over all outcomes, and it has a fixed shape, so the parameter-shift
rule and ``jax.jit`` treat it like an expectation value.
"""

import uuid
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, SampleMeasurement, StateMeasurement
from pennylane.ops import MeasurementValue, MidMeasure
from pennylane.transforms.dynamic_one_shot import gather_non_mcm
from pennylane.wires import Wires

from pl_wirecut.errors import CutError


class Statistic(Protocol):
    """A function of an array of bits with a row for each shot."""

    @property
    def size(self) -> int:
        """The length of its result."""

    def __call__(self, bits: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        """Its result. The rows are single shots, or outcomes weighted by ``chances``."""


class Tally:
    """What every kind of tally shares."""

    _shortname = "tally"
    numeric_type = float
    wires: Wires

    def __init__(self, statistic: Statistic, fragment: int | None, **measurement: Any) -> None:
        self.statistic, self.fragment = statistic, fragment
        self._identity = uuid.uuid4()
        super().__init__(**measurement)

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (self.statistic.size,)

    @property
    def needs_every_shot(self) -> bool:
        """Whether a device may not round its shots to suit a job."""
        return getattr(self.statistic, "needs_every_shot", False)

    @property
    def num_columns(self) -> int:
        """The bits of one shot that its statistic reads."""
        return len(self.wires)

    def eigvals(self) -> None:
        return None

    @property
    def hash(self) -> int:
        # Unique, or PennyLane's cache would hand two identical fragments the same samples.
        return hash((self._identity, self.wires))

    def __repr__(self) -> str:
        return f"tally(wires={self.wires.tolist()})"


def every_outcome(num_wires: int) -> np.ndarray:
    """The bits of each outcome, in the order of ``qml.probs``."""
    return (np.arange(2**num_wires)[:, None] >> np.arange(num_wires)[::-1] & 1).astype(np.int8)


@qml.QueuingManager.stop_recording()
def chances_of(wires: Wires, state: np.ndarray, wire_order: Wires) -> np.ndarray:
    """``qml.probs``, except that no wires have one certain outcome."""
    return qml.probs(wires).process_state(state, wire_order) if wires else np.ones(1)


class WireTally(Tally, SampleMeasurement, StateMeasurement):
    """A statistic of the bits that some wires give at the end of a circuit.

    Without shots, it weighs every outcome by its chance.
    """

    def __init__(
        self, statistic: Statistic, wires: Sequence[Hashable], fragment: int | None = None
    ) -> None:
        super().__init__(statistic, fragment, wires=Wires(wires))

    def process_samples(
        self, samples: np.ndarray, wire_order: Wires, shot_range: Any = None, bin_size: Any = None
    ) -> np.ndarray:
        rows = slice(*shot_range) if shot_range else slice(None)
        bits = np.reshape(samples, (-1, len(wire_order)))  # default.clifford adds an axis
        return self.statistic(bits[rows, Wires(list(wire_order)).indices(self.wires)])

    def process_state(self, state: np.ndarray, wire_order: Wires) -> np.ndarray:
        return self._weighed(chances_of(self.wires, state, wire_order))

    def process_density_matrix(self, density_matrix: np.ndarray, wire_order: Wires) -> np.ndarray:
        reduced = qml.math.reduce_dm(density_matrix, wire_order.indices(self.wires))
        return self._weighed(np.diagonal(reduced).real)

    def _weighed(self, chances: np.ndarray) -> np.ndarray:
        possible = chances > 0
        return self.statistic(every_outcome(len(self.wires))[possible], chances[possible])

    def process_counts(self, counts: dict[str, int], wire_order: Wires) -> np.ndarray:
        outcomes = np.array([[int(bit) for bit in outcome] for outcome in counts])
        return self.process_samples(np.repeat(outcomes, list(counts.values()), axis=0), wire_order)


class RecordTally(Tally, ExpectationMP):
    """A statistic of the outcomes of mid-circuit measurements.

    It is an ``ExpectationMP`` because PennyLane's mid-circuit methods admit no other vector.
    """

    def __init__(
        self,
        statistic: Statistic | None = None,
        record: Sequence[MidMeasure] = (),
        fragment: int | None = None,
        obs: object = None,
    ) -> None:
        if statistic is None:  # ``defer_measurements`` is rebuilding it from ``obs`` alone
            raise CutError(
                "Deferring these circuits' measurements would add a wire for each, and undo the "
                'cut. Execute them with mcm_method="tree-traversal", or use protocol="static".'
            )
        super().__init__(statistic, fragment, obs=MeasurementValue(list(record), _side_by_side))

    @property
    def num_columns(self) -> int:
        return len(self.mv.measurements)


def _side_by_side(*columns: np.ndarray) -> np.ndarray:
    return np.hstack([np.reshape(column, (-1, 1)) for column in columns])


@gather_non_mcm.register
def _gather(measurement: RecordTally, samples: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
    return measurement.statistic(np.asarray(samples))
