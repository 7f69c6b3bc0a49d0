"""The measured bits of some shots, both raw and corrected for readout error."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pl_wirecut._core.measurements.product_observables import EIGENVALUES
from pl_wirecut._core.subexperiments.readout_error import alternatives


@dataclass(frozen=True)
class Record:
    """The bits of some shots, by the label of each measurement.

    Attributes:
        shots: The number of shots, or of distinct outcomes that stand for them.
        bits: The raw bits, as conditional gates saw them. Each array has shape ``(shots,)``.
        soft: With readout mitigation, the unbiased estimate of each true bit, shape ``(shots,)``.
            Otherwise it is empty.
        confusions: Each bit's confusion matrix [value read, true value], shape ``(2, 2)``. It is
            empty unless all the shots share one calibration.
    """

    shots: int
    bits: Mapping[Hashable, np.ndarray]
    soft: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    confusions: Mapping[Hashable, np.ndarray] = field(default_factory=dict)

    def number(self, labels: Sequence[Hashable]) -> np.ndarray:
        """Read some raw bits as a binary number, first label highest. Shape ``(shots,)``."""
        number = np.zeros(self.shots, dtype=np.int64)
        for label in labels:
            number = 2 * number + self.bits[label]
        return number

    def eigenvalues(self, label: Hashable, letter: str) -> np.ndarray:
        """Return each shot's eigenvalue of the Pauli operator or projector ``letter``.

        The shape is ``(shots,)``. With readout mitigation, the values are unbiased estimates.
        """
        if_clear, if_set = EIGENVALUES[letter]
        return if_clear + (if_set - if_clear) * (self.soft or self.bits)[label]

    def outcomes(self, labels: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """List what each shot's true bits may have been, with weights that undo readout error.

        Without mitigation there is one alternative, the raw bits, with weight 1. With it, and more
        than ``MOST_LISTED`` labels, the alternatives are drawn at random.

        Returns:
            The bits, shape ``(alternatives, shots, labels)``, and their weights, shape
            ``(alternatives, shots)``.
        """
        columns = np.reshape([(self.soft or self.bits)[x] for x in labels], (-1, self.shots)).T
        return alternatives(columns) if self.soft else (columns[None], np.ones((1, self.shots)))

    def numbers(self, labels: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``outcomes`` with the bits as binary numbers, shape ``(alternatives, shots)``.

        The weights broadcast to that shape.
        """
        if not self.soft:
            return self.number(labels)[None], np.ones((1, 1))
        bits, weights = self.outcomes(labels)
        return bits @ (1 << np.arange(len(labels))[::-1]), weights
