"""Forecast the total error of a plan on a noisy chip: its bias, with its statistical error.

Noise shrinks a term's value v by a *fidelity* λ, which is the product of those of its fragments. So

    error² = (|v| (1 − λ))² + variance / shots.

The device predicts λ from one typical subexperiment for each fragment and measurement basis.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.devices.error_model import CircuitNoise, ErrorModel, ParityCircuit
from pl_wirecut._core.measurements.product_observables import PAULI
from pl_wirecut._core.measurements.results import ResultRange
from pl_wirecut._core.planning.gate_gammas import constants_of
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.planning.prediction import Prediction
from pl_wirecut._core.protocols.parts import Parts
from pl_wirecut._core.protocols.shot_allocation import group_shares
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import FragmentTemplate, sides_of
from pl_wirecut._core.protocols.typical_parameters import with_typical_parameters
from pl_wirecut._core.qpd.base import Setting, Side
from pl_wirecut._core.reconstruction.statistics import RawBits

TYPICAL_VALUE = 0.5
"""The magnitude of a term that cannot be estimated, and the least that training may give one."""

ON_CUT_WIRE = 0.75
"""The chance that the operator which crosses a cut wire is not the identity."""


class NoiseForecast:
    """Predicts the errors of different plans for one circuit.

    Args:
        model: The device's couplers and error rates.
        ranges: How each of the circuit's results depends on its observables.
        uncut: The plan with no cut, or ``None`` if that does not fit the device.
    """

    def __init__(
        self, model: ErrorModel, ranges: Sequence[ResultRange], uncut: Parts | None
    ) -> None:
        self._model, self._ranges, self.uncut = model, ranges, uncut

    def stderr(self, parts: Parts) -> float:
        """Return the least that ``predict(parts).error`` can be, without transpiling."""
        return float(np.sqrt(self._summed(_variances(parts), 2)).mean())

    def predict(self, parts: Parts) -> Prediction:
        """Predict the error of a plan with shots."""
        noise = self._uncut_noise if parts is self.uncut else self._noise(parts)
        biases = self._magnitudes * (1 - noise.fidelities)
        variances = self._summed(_variances(parts) * noise.amplification, 2)
        added, independent = self._summed(biases, 1) ** 2, self._summed(biases**2, 2)
        squares = added, variances, added + variances, independent + variances
        return Prediction(
            noise.two_qubit_gates,
            noise.two_qubit_depth,
            *(float(np.sqrt(own).mean()) for own in squares),
        )

    @cached_property
    def _uncut_noise(self) -> CircuitNoise:
        assert self.uncut is not None
        return self._noise(self.uncut)

    @cached_property
    def _magnitudes(self) -> np.ndarray | float:
        """The magnitude that each observable's value is taken to have."""
        if self.uncut is None:
            return TYPICAL_VALUE
        is_trained = None in map(constants_of, self.uncut.whole.operations)
        return np.sqrt(self._uncut_noise.signals).clip(min=TYPICAL_VALUE * is_trained)

    def _summed(self, by_observable: np.ndarray, power: int) -> np.ndarray:
        """Sum numbers over each result's observables, weighted by a power of their coefficients."""
        return np.array([r.slopes**power @ by_observable[r.observables] for r in self._ranges])

    def _noise(self, parts: Parts) -> CircuitNoise:
        """Combine the noise of a plan's circuits, into arrays of shape ``(observables,)``."""
        circuits, shares = [], []
        for part in parts.parts:
            for fragment in part.task.partition.fragments:
                for circuit, rows, share in _typical_circuits(part.task, fragment):
                    circuits.append(circuit)
                    shares.append((np.array(part.observables)[share > 0], rows, share[share > 0]))
        found = self._model.noise(circuits)
        products = np.ones((3, len(parts.whole.observables)))
        for noise, (observables, rows, share) in zip(found, shares, strict=True):
            products[:, observables] *= np.array(noise[:3])[:, rows] ** share
        gates, depth = np.max([(0, 0), *(noise[3:] for noise in found)], axis=0).tolist()
        return CircuitNoise(products[0], products[1], products[2], gates, depth)


def _variances(parts: Parts) -> np.ndarray:
    """Return each observable's variance, from the shots that readout calibration leaves."""
    return parts.variances() / (1 - parts.whole.options.traits.calibration_share)


def _typical_circuits(
    task: Task, fragment: Fragment
) -> Iterator[tuple[ParityCircuit, np.ndarray, np.ndarray]]:
    """Yield one subexperiment of a fragment for each of its measurement bases.

    Yields:
        The circuit, with a product for each subobservable that it reads; the product of each
        observable that it reads; and its share in each observable's shots, ``(observables,)``.
    """
    sides, own = (
        sides_of(fragment, task.decompositions()),
        task.terms.subobservables[fragment.index],
    )
    typical = list(map(_typical_setting, sides))
    settings, gates = [s for s, _ in typical], with_typical_parameters(task.gates(fragment))
    shares = group_shares(own, own.commuting_groups)
    for group, share in zip(own.commuting_groups, shares, strict=True):
        template = FragmentTemplate(task, fragment, gates, sides, group.basis)
        column = {label: i for i, label in enumerate(template.labels(settings))}
        reads = np.zeros((len(group.members), len(column)))
        for row, member in zip(reads, group.members, strict=True):
            for qubit, letter in own.distinct[member]:
                row[column[qubit]] = 1 if letter in PAULI else 0.5  # a projector is (I ± Z) / 2
            for side, (setting, chance) in zip(sides, typical, strict=True):
                if side.link not in own.links_outside[member]:
                    row[[column[qubit] for qubit in side.outcomes]] = ON_CUT_WIRE
                    row[[column[label] for label, _ in setting.sign]] = chance
        reduction = template.reduction(RawBits(len(column)), settings)
        tape = QuantumScript(template.operations(settings), [reduction], shots=1)
        rows = np.searchsorted(group.members, own.of_observable[share > 0])
        yield ParityCircuit(tape, reads), rows, share


def _typical_setting(side: Side) -> tuple[Setting, float]:
    """Return a setting with all the gates that a side may need, and how often it has a sign."""
    if not (side.measures or side.spare is not None):
        return side.setting(len(side) - 1), 0.0
    shares = side.shares * [bool(side.setting(i).sign) for i in range(len(side))]
    return side.setting(int(shares.argmax())), float(shares.sum())
