"""The bits of some shots, as they were read and as they may truly have been."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pl_wirecut._core.measurements.product_observables import EIGENVALUES
from pl_wirecut._core.subexperiments.readout_error import alternatives


@dataclass(frozen=True)
class Record:
    """Arrays with an entry for each shot, under the label of a measurement.

    Attributes:
        bits: As they were read, and so as conditions saw them.
        soft: With readout mitigation, the unbiased estimate of each true bit.
        confusions: Where all the shots have one calibration, its [value read, true value].
    """

    shots: int
    bits: Mapping[Hashable, np.ndarray]
    soft: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    confusions: Mapping[Hashable, np.ndarray] = field(default_factory=dict)

    def number(self, labels: Sequence[Hashable]) -> np.ndarray:
        """Some bits as they were read, as a binary number."""
        number = np.zeros(self.shots, dtype=np.int64)
        for label in labels:
            number = 2 * number + self.bits[label]
        return number

    def eigenvalues(self, label: Hashable, letter: str) -> np.ndarray:
        """What a Pauli operator or a projector counts for."""
        if_clear, if_set = EIGENVALUES[letter]
        return if_clear + (if_set - if_clear) * (self.soft or self.bits)[label]

    def outcomes(self, labels: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """The true bits, as [alternative, shot, label], and the weight of each alternative."""
        columns = np.reshape([(self.soft or self.bits)[x] for x in labels], (-1, self.shots)).T
        return alternatives(columns) if self.soft else (columns[None], np.ones((1, self.shots)))

    def numbers(self, labels: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """The same, with each alternative as a binary number."""
        if not self.soft:
            return self.number(labels)[None], np.ones((1, 1))
        bits, weights = self.outcomes(labels)
        return bits @ (1 << np.arange(len(labels))[::-1]), weights
