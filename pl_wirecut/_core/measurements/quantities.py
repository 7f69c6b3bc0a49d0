"""Expectation values, variances and distributions, as functions of product observables."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import product

import jax
import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.arrays import Array, constant_like, is_constant
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_OUTCOME_WIRES
from pl_wirecut._core.measurements.pauli_expansion import (
    Sentence,
    check_matrix_size,
    multiply,
    pauli_expansion,
    sentence_of,
)
from pl_wirecut._core.measurements.product_observables import PAULI, ProductObservable, num_terms

BitstringFunction = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Quantity:
    """One result of a QNode, as a function of the expectation values of product observables.

    Attributes:
        observables: The product observables that it depends on.
        weights: How strongly it depends on each of them, for sharing out shots.
        finish: Maps the values of the observables' terms, of shape ``(..., terms)``, to the result.
        bounds: The least and the greatest value that the true result can have, if they are known.
        width: The width of its range. By default, it is twice the sum of the weights.
        slopes: Roughly how far it moves with each observable, if that is not ``weights``.
        coefficients: If it is a sum of the observables times known numbers, those numbers.
    """

    observables: tuple[ProductObservable, ...]
    weights: tuple[float, ...]
    finish: Callable[[Array], Array]
    bounds: tuple[float, float] | None = None
    width: float | None = None
    coefficients: tuple[float, ...] | None = None
    slopes: tuple[float, ...] | None = None

    @property
    def num_terms(self) -> int:
        return sum(map(num_terms, self.observables))


def expectation(operator: Operator) -> Quantity:
    """Return the quantity <A>, for an observable A."""
    return _linear(sentence_of(operator))


def variance(operator: Operator) -> Quantity:
    """Return the quantity <A²> − <A>², for an observable A."""
    sentence = sentence_of(operator)
    mean, square = _linear(sentence), _linear(multiply(sentence, sentence))
    split, reach = len(mean.observables), (mean.width or 0) / 2
    # A constant in A drops out of its variance, and so must not count in the square's slopes.
    moving = {observable: c for observable, c in sentence.items() if observable}
    centred = _linear(multiply(moving, moving)) if () in sentence else square
    of_square = dict(zip(centred.observables, centred.weights, strict=True))
    slopes = [reach * w for w in mean.weights] + [of_square.get(o, 0) for o in square.observables]
    return Quantity(
        mean.observables + square.observables,
        mean.weights + square.weights,
        lambda values: square.finish(values[..., split:]) - mean.finish(values[..., :split]) ** 2,
        mean.bounds and (0.0, reach**2),
        reach**2,
        slopes=tuple(slopes),
    )


def distribution(basis: dict[Hashable, str]) -> Quantity:
    """Return the quantity for ``qml.probs``, with each wire read in its Pauli ``basis``."""
    if len(basis) > MAX_OUTCOME_WIRES:
        raise CutError(
            f"A distribution on {len(basis)} wires has 2^{len(basis)} outcomes, past the limit of "
            f"{MAX_OUTCOME_WIRES} wires. Measure fewer wires, a qml.Projector for one outcome, or "
            "qml.sample with shots."
        )
    observable = tuple((wire, letter.lower()) for wire, letter in basis.items())
    return Quantity((observable,), (1.0,), lambda values: values, (0.0, 1.0), 1.0)


def eigenbasis_distribution(operator: Operator) -> Quantity:
    """Return the quantity for the probabilities of an observable's ``eigvals``, in their order."""
    check_matrix_size(operator)
    rotation = qml.tape.QuantumScript(
        [qml.Identity(operator.wires), *operator.diagonalizing_gates()]
    )
    with jax.ensure_compile_time_eval():
        bras = qml.math.toarray(qml.matrix(rotation, wire_order=operator.wires))
    observables, matrix = pauli_expansion(
        bras.conj()[:, :, None] * bras[:, None, :], operator.wires
    )
    offsets, matrix = matrix[:, 0].real, matrix[:, 1:].real  # the identity comes first
    return Quantity(
        tuple(observables[1:]),
        tuple(np.linalg.norm(matrix, axis=0)),
        lambda values: constant_like(offsets, values) + values @ constant_like(matrix.T, values),
        (0.0, 1.0),
        1.0,
    )


def tabulated_mean(function: BitstringFunction, wires: Sequence[Hashable]) -> Quantity:
    """Return the quantity for the mean of a function of a bitstring, by listing all its values."""
    outcomes = distribution(dict.fromkeys(wires, "Z"))
    table = evaluate(function, np.array(list(product((0, 1), repeat=len(wires)))))
    return Quantity(
        outcomes.observables,
        (float(abs(table).max()),),
        lambda values: qml.math.sum(values * constant_like(table, values)),
        (table.min(), table.max()),
    )


def evaluate(function: BitstringFunction, bitstrings: np.ndarray) -> np.ndarray:
    """Apply ``classical_processing_fn`` to each row of ``bitstrings``, of shape ``(n, wires)``.

    Raises:
        CutError: If it does not return one real number.
    """
    with jax.ensure_compile_time_eval():
        values = np.array([function(bits) for bits in bitstrings.astype(int)])
    if values.size != len(bitstrings) or values.dtype.kind not in "biuf":
        raise CutError(
            "classical_processing_fn must return one real number for a bitstring, but it "
            f"returned {values[0]!r}."
        )
    return values.ravel().astype(float)


def _linear(sentence: Sentence) -> Quantity:
    # Each product is Hermitian, so imaginary parts, such as a square's cross terms, add nothing.
    real = {observable: _real(c) for observable, c in sentence.items()}
    offset = real.pop((), 0.0)
    terms = {observable: c for observable, c in real.items() if not isinstance(c, float) or c}
    coefficients = list(terms.values())

    def finish(values: Array) -> Array:
        if not terms:
            return qml.math.sum(values, axis=-1) + offset
        if all(isinstance(c, float) for c in coefficients):
            return (
                qml.math.sum(values * constant_like(np.array(coefficients), values), axis=-1)
                + offset
            )
        stacked = qml.math.stack(coefficients)
        return qml.math.sum(qml.math.multiply(stacked, values), axis=-1) + offset

    weights = tuple(abs(c) if isinstance(c, float) else 1.0 for c in coefficients)
    # A product of projectors lies between 0 and 1, and any other observable between −1 and 1.
    lowest = [-any(letter in PAULI for _, letter in observable) for observable in terms]
    width = float(np.dot(weights, np.subtract(1, lowest)))
    if not all(isinstance(c, float) for c in (offset, *coefficients)):
        return Quantity(tuple(terms), weights, finish, None, width)
    least = offset + sum(min(c, c * low) for c, low in zip(coefficients, lowest, strict=True))
    return Quantity(
        tuple(terms), weights, finish, (least, least + width), width, tuple(coefficients)
    )


def _real(coefficient: Array) -> Array:
    if np.shape(coefficient) != ():
        raise CutError(
            "An observable has a batch of coefficients. Return one measurement for each, or "
            "batch them with jax.vmap."
        )
    return complex(coefficient).real if is_constant(coefficient) else qml.math.real(coefficient)
