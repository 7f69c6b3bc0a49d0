"""``Prediction``: the error that a plan is expected to have on a noisy chip."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Prediction:
    """The size and the predicted error of one way to run a circuit, by a chip's calibration.

    The errors are means over the QNode's results. The biases of a sum's terms are taken to add.

    Attributes:
        two_qubit_gates: The most that one circuit has after routing.
        two_qubit_depth: The most layers of them.
        bias: How far the errors of gates and readout shift a result.
        stderr: Its standard error at the QNode's shots.
        error: Both together, as a root mean square.
        error_if_independent: The same, if the biases of a sum's terms have independent signs.
    """

    two_qubit_gates: int
    two_qubit_depth: int
    bias: float
    stderr: float
    error: float
    error_if_independent: float

    def __str__(self) -> str:
        return (
            f"{self.two_qubit_gates:,} two-qubit gates, depth {self.two_qubit_depth:,}; predicted "
            f"error {self.error:.2g} (bias {self.bias:.2g}, standard error {self.stderr:.2g})"
        )
