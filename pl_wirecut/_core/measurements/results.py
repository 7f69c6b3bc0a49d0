"""Turn a tape's measurements into observables to estimate, and their values into its results."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)
from pennylane.wires import Wires

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_OUTCOME_WIRES, MAX_TABULATED_WIRES, check_memory
from pl_wirecut._core.measurements import quantities
from pl_wirecut._core.measurements.product_observables import is_wide
from pl_wirecut._core.measurements.quantities import BitstringFunction, Quantity
from pl_wirecut._core.measurements.sampling import counts_of, draw_bitstrings, packed_size, unpacked

Basis = dict[Hashable, str]


class ResultRange(NamedTuple):
    """What one measurement's result is estimated from, and where its true value can lie.

    Attributes:
        observables: Its share of ``ResultBuilder.observables``.
        slopes: Roughly how far it moves with each of those.
        width: The width of its range; for samples, that of the probabilities that they follow.
        bounds: Its least and greatest value, if they are known.
    """

    observables: slice
    slopes: np.ndarray
    width: float
    bounds: tuple[float, float] | None


class Summand(NamedTuple):
    """An observable that matters only through one sum: that sum's number, and its coefficient."""

    result: int
    coefficient: float


class ResultBuilder:
    """Lists the product observables that a tape's measurements need, and builds their results.

    Args:
        measurements: The tape's measurements.
        all_wires: The wires of a measurement that names none.
        shots: The tape's shots, which is the number of samples to return.
        function: The user's ``classical_processing_fn``.
        rng: Draws samples from the reconstructed distributions.

    Attributes:
        observables: The product observables to estimate.
        weights: How strongly the results depend on each, of shape ``(observables,)``.
        function: ``classical_processing_fn``, if it is on too many wires to tabulate. The one
            observable then names its wires, and a protocol returns the function's mean.
        samples: The number of bitstrings that a protocol must return after the values, if they are
            too wide for their distribution to be listed. Otherwise it is 0.

    Raises:
        CutError: If a cut circuit cannot give one of the measurements.
    """

    def __init__(
        self,
        measurements: Sequence[MeasurementProcess],
        all_wires: Sequence[Hashable],
        shots: int | None,
        function: BitstringFunction | None,
        rng: np.random.Generator,
    ) -> None:
        for measurement in measurements:
            _check_supported(measurement)
        if function and not any(_is_bitstring(m) for m in measurements):
            raise CutError(
                "classical_processing_fn is a function of a bitstring, but the circuit returns "
                "none. Return qml.sample(wires=...), or leave the function out."
            )
        self.function: BitstringFunction | None = None
        self.samples = 0
        self._shots, self._rng, self._all_wires = shots, rng, Wires(all_wires)
        self._quantities: list[Quantity] = []
        self._results: list[tuple[int, Callable[[Array], Array] | None]] = []
        self._draws = _shared_bases(
            [self._drawn_basis(m) for m in measurements if _is_drawn(m, function)]
        )
        for basis in self._draws:
            is_listed = len(basis) <= MAX_OUTCOME_WIRES
            drawn = self._drawn(quantities.distribution(basis)) if is_listed else self._wide(basis)
            self._quantities.append(drawn)
        for measurement in measurements:
            self._add(measurement, function)
        if self.function and len(measurements) > 1:
            raise CutError(
                f"On more than {MAX_TABULATED_WIRES} wires, classical_processing_fn takes all "
                "the shots. Return its qml.sample alone, and the rest from another QNode."
            )
        self.observables = tuple(
            observable for q in self._quantities for observable in q.observables
        )
        self.weights = np.array([weight for q in self._quantities for weight in q.weights])

    @property
    def norm(self) -> float:
        """The scale of the results: the largest sum of ``weights`` for any one measurement.

        For an expectation value it is the 1-norm of the observable's coefficients, leaving out the
        identity's, and counting as 1 any that is not a constant. It then bounds the result's
        distance from the identity's coefficient. For other measurements it is only a guide.
        """
        return float(max(sum(quantity.weights) for quantity in self._quantities))

    @property
    def summands(self) -> tuple[Summand | None, ...]:
        """For each observable, its place in a sum with known coefficients, if it has one."""
        return tuple(
            Summand(number, q.coefficients[i]) if q.coefficients else None
            for number, q in enumerate(self._quantities)
            for i in range(len(q.observables))
        )

    @cached_property
    def ranges(self) -> list[ResultRange]:
        """The range of each measurement's result."""
        starts = [0, *accumulate(len(quantity.observables) for quantity in self._quantities)]
        ranges = [
            ResultRange(
                slice(*span),
                np.array(q.slopes or q.weights),
                q.width or 2 * sum(q.weights),
                q.bounds,
            )
            for q, span in zip(self._quantities, pairwise(starts), strict=True)
        ]
        return [ranges[i] for i, _ in self._results]

    def results(self, values: Array) -> tuple[Array, ...]:
        """Return each measurement's result, from the terms' values of shape ``(..., terms)``.

        If ``samples`` is not 0, the packed bitstrings follow the terms in ``values``.
        """
        finished, start = [], 0
        for quantity in self._quantities:
            stop = None if self.function else start + quantity.num_terms
            is_drawn = self.samples and any(map(is_wide, quantity.observables))
            finished.append(quantity.finish(values if is_drawn else values[..., start:stop]))
            start = stop or 0
        results = [shape(finished[i]) if shape else finished[i] for i, shape in self._results]
        if qml.math.get_interface(values) == "torch":  # samples are drawn in NumPy
            return tuple(
                r if isinstance(r, dict) else qml.math.asarray(r, like="torch") for r in results
            )
        return tuple(results)

    def _add(self, measurement: MeasurementProcess, function: BitstringFunction | None) -> None:
        if not _is_drawn(measurement, function):
            self._results.append((len(self._quantities), None))
            self._quantities.append(self._estimated(measurement, function))
        elif basis := self._drawn_basis(measurement):
            draw = next(i for i, drawn in enumerate(self._draws) if basis.items() <= drawn.items())
            self._results.append((draw, self._formatter(measurement, list(self._draws[draw]))))
        else:
            shape = self._formatter(measurement, measurement.wires)
            self._results.append((len(self._quantities), shape))
            outcomes = quantities.eigenbasis_distribution(measurement.obs)
            self._quantities.append(self._drawn(outcomes))

    def _estimated(
        self, measurement: MeasurementProcess, function: BitstringFunction | None
    ) -> Quantity:
        if isinstance(measurement, ExpectationMP):
            return quantities.expectation(measurement.obs)
        if isinstance(measurement, VarianceMP):
            return quantities.variance(measurement.obs)
        basis = self._basis(measurement)
        if function is None or isinstance(measurement, ProbabilityMP):
            if basis:
                return quantities.distribution(basis)
            return quantities.eigenbasis_distribution(measurement.obs)
        if self._shots and len(basis) > MAX_TABULATED_WIRES:
            self.function = function
            return Quantity((tuple((w, "z") for w in basis),), (1.0,), lambda mean: mean[0])
        return quantities.tabulated_mean(function, list(basis))

    def _drawn(self, outcomes: Quantity) -> Quantity:
        shots = self._count()
        return Quantity(
            outcomes.observables,
            outcomes.weights,
            lambda values: draw_bitstrings(outcomes.finish(values), shots, self._rng),
            width=1.0,
        )

    def _wide(self, basis: Basis) -> Quantity:
        if self.samples:
            raise CutError(
                f"Samples on more than {MAX_OUTCOME_WIRES} wires must all be in one basis. Return "
                "the others from another QNode."
            )
        self.samples = self._count()
        check_memory(8 * len(basis) * self.samples, f"{self.samples:,} bitstrings")
        observable = tuple((wire, letter.lower()) for wire, letter in basis.items())
        size = packed_size(len(observable), self.samples)
        return Quantity(
            (observable,),
            (1.0,),
            lambda values: unpacked(values[-size:], len(observable)),
            width=1.0,
        )

    def _count(self) -> int:
        if not self._shots:
            raise CutError("qml.sample and qml.counts need shots. Set them with qml.set_shots.")
        return self._shots

    def _basis(self, measurement: MeasurementProcess) -> Basis:
        """Return each wire's Pauli basis, or nothing if the observable is no product of Paulis."""
        if measurement.obs is None:
            return dict.fromkeys(measurement.wires or self._all_wires, "Z")
        factors = getattr(measurement.obs, "operands", [measurement.obs])
        is_observable = not isinstance(measurement.obs, qml.ops.Sum) and all(
            isinstance(factor, qml.X | qml.Y | qml.Z) for factor in factors
        )
        if is_observable and len(factors) == len(measurement.wires):
            return {factor.wires[0]: factor.basis for factor in factors}
        return {}

    def _drawn_basis(self, measurement: MeasurementProcess) -> Basis:
        return term[0] if (term := _pauli_term(measurement)) else self._basis(measurement)

    def _formatter(self, measurement: MeasurementProcess, wires: Sequence[Hashable]) -> Callable:
        """Return the function from bits drawn on ``wires`` to a measurement's samples or counts."""
        if term := _pauli_term(measurement):
            of_parity, columns = copy(measurement), Wires(wires).indices(list(term[0]))
            of_parity.obs = term[1] * qml.Z(0)
            return lambda bits: of_parity.process_samples(
                bits[:, columns].sum(axis=1, keepdims=True) % 2, Wires(0)
            )
        own = measurement.wires or self._all_wires
        if isinstance(measurement, CountsMP) and len(own) > MAX_OUTCOME_WIRES:
            if measurement.all_outcomes:
                raise CutError(
                    f"all_outcomes=True would list 2^{len(own)} outcomes, past the limit of "
                    f"{MAX_OUTCOME_WIRES} wires. Leave it out."
                )
            return lambda bits: counts_of(bits[:, Wires(wires).indices(own)])
        if measurement.wires:
            return partial(measurement.process_samples, wire_order=Wires(wires))
        columns = Wires(wires).indices(self._all_wires)
        return lambda bits: measurement.process_samples(bits[:, columns], self._all_wires)


def takes_batches(measurement: MeasurementProcess) -> bool:
    """Return whether a measurement can be computed for all the items of a batch at once."""
    is_broadcast = getattr(measurement.obs, "batch_size", None) is not None
    return type(measurement) in (ExpectationMP, VarianceMP, ProbabilityMP) and not is_broadcast


def _shared_bases(bases: list[Basis]) -> list[Basis]:
    """Merge the bases that agree, so that their samples line up row by row, as when uncut."""
    shared: list[Basis] = []
    for basis in filter(None, bases):
        agreeing = (s for s in shared if all(s.get(w, b) == b for w, b in basis.items()))
        if (merged := next(agreeing, None)) is None:
            shared.append(dict(basis))
        else:
            merged.update(basis)
    return shared


def _pauli_term(measurement: MeasurementProcess) -> tuple[Basis, Array] | None:
    """Return the observable's bases and coefficient, if it is a multiple of one Pauli word."""
    terms = list((getattr(measurement.obs, "pauli_rep", None) or {}).items())
    if len(terms) != 1 or not terms[0][0]:
        return None
    return dict(terms[0][0]), qml.math.real(terms[0][1])


def _is_bitstring(measurement: MeasurementProcess) -> bool:
    return isinstance(measurement, SampleMP) and measurement.obs is None


def _is_drawn(measurement: MeasurementProcess, function: BitstringFunction | None) -> bool:
    return isinstance(measurement, SampleMP | CountsMP) and not (
        function and _is_bitstring(measurement)
    )


def _check_supported(measurement: MeasurementProcess) -> None:
    if type(measurement) not in (ExpectationMP, VarianceMP, ProbabilityMP, SampleMP, CountsMP):
        name = repr(measurement).partition("(")[0]
        raise CutError(
            f"A cut circuit cannot return qml.{name} ({type(measurement).__name__}), as no device "
            "ever holds the whole state. Return qml.expval, var, probs, sample or counts."
        )
    if measurement.mv is not None:
        raise CutError(
            "A cut circuit cannot return statistics of a mid-circuit measurement. Copy the "
            "outcome to a spare wire with qml.cond(m, qml.X)(wire), and measure that wire."
        )
    if measurement.obs is None and measurement.eigvals() is not None:
        raise CutError(
            "A cut circuit cannot measure bare eigenvalues. Give the measurement an observable."
        )
