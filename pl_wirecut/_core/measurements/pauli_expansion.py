"""Expand any qubit observable into a sum of products of one-wire operators."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.qubit.observables import BasisStateProjector

from pl_wirecut._core.arrays import Array, constant_like, is_constant
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_DIAGONAL_TERMS, MAX_MATRIX_WIRES, MAX_OBSERVABLES
from pl_wirecut._core.measurements.product_observables import ProductObservable
from pl_wirecut._core.measurements.wide_observables import (
    diagonal_terms,
    factors_of,
    is_wide_constant,
)

Sentence = dict[ProductObservable, Array]
"""Product observables and their coefficients, as in ``qml.pauli.PauliSentence``."""

MATRICES = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "0": np.diag([1, 0]),
    "1": np.diag([0, 1]),
}
EIGENVECTORS = {
    "x": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "y": np.array([[1, 1], [1j, -1j]]) / 2**0.5,
}
ROUNDING_ERROR = 1e-15


def sentence_of(operator: Operator) -> Sentence:
    """Expand an observable into products of one-wire operators, with coefficients.

    The coefficients may be traced. The empty product is the identity.
    """
    if operator.pauli_rep is not None:
        return {tuple(observable.items()): c for observable, c in operator.pauli_rep.items()}
    if isinstance(operator, qml.ops.LinearCombination):
        terms = zip(*operator.terms(), strict=True)
        return _total(_scaled(sentence_of(operand), c) for c, operand in terms)
    if isinstance(operator, qml.ops.Sum):
        return _total(map(sentence_of, operator.operands))
    if isinstance(operator, qml.ops.Prod):
        return reduce(multiply, map(sentence_of, operator.operands))
    if isinstance(operator, qml.ops.SProd):
        return _scaled(sentence_of(operator.base), operator.scalar)
    if isinstance(operator, BasisStateProjector) and not qml.math.is_abstract(operator.data[0]):
        bits = [str(int(bit)) for bit in operator.data[0]]
        return {tuple(zip(operator.wires, bits, strict=True)): 1.0}
    if isinstance(operator, qml.SparseHamiltonian):
        matrix = operator.sparse_matrix()
        paulis = qml.pauli_decompose(matrix, wire_order=operator.wires, pauli=True)
        return {tuple(observable.items()): c for observable, c in paulis.items()}
    if is_wide_constant(operator):
        if (diagonal := diagonal_terms(operator)) is not None:
            return diagonal
        if len(factors := factors_of(operator)) > 1:
            return reduce(multiply, map(sentence_of, factors))
    check_matrix_size(operator)
    observables, coefficients = pauli_expansion(qml.matrix(operator)[None], operator.wires)
    return {observable: coefficients[0, i] for i, observable in enumerate(observables)}


def check_matrix_size(operator: Operator) -> None:
    """Raise a ``CutError`` if an observable is too wide to expand from its dense matrix."""
    if len(operator.wires) > MAX_MATRIX_WIRES:
        raise CutError(
            f"The observable {operator.name} is needed as a dense matrix on "
            f"{len(operator.wires)} wires, {operator.wires.tolist()}, past the limit of "
            f"{MAX_MATRIX_WIRES}. A wider one must be constant, and either a tensor product or "
            f"diagonal with at most {MAX_DIAGONAL_TERMS:,} terms. Write it as a sum or product of "
            "smaller observables, and measure it with qml.expval."
        )


def pauli_expansion(
    matrices: Array, wires: Sequence[Hashable]
) -> tuple[list[ProductObservable], Array]:
    """Expand matrices in the Pauli basis, with coefficients tr(P M) / 2ⁿ.

    Args:
        matrices: Shape ``(count, 2**n, 2**n)``.
        wires: The n wires that they act on.

    Returns:
        The Pauli words, and their coefficients, of shape ``(count, words)``. If the matrices are
        constant, words whose coefficients are all zero are left out.
    """
    n = len(wires)
    traces = np.stack([MATRICES[letter].T.ravel() / 2 for letter in "IXYZ"], axis=1)
    by_wire = [0, *(axis for i in range(1, n + 1) for axis in (i, n + i))]
    tensor = qml.math.transpose(qml.math.reshape(matrices + 0j, (-1,) + (2, 2) * n), by_wire)
    tensor = qml.math.reshape(tensor, (-1,) + (4,) * n)
    for _ in wires:
        tensor = qml.math.tensordot(tensor, constant_like(traces, tensor), axes=[[1], [0]])
    coefficients = qml.math.reshape(tensor, (-1, 4**n))
    observables = [_observable(wires, letters) for letters in product("IXYZ", repeat=n)]
    if not is_constant(coefficients):
        return observables, coefficients
    sizes = abs(qml.math.toarray(coefficients)).max(axis=0)
    kept = np.flatnonzero(sizes > ROUNDING_ERROR * sizes.max())
    return [observables[i] for i in kept], coefficients[:, kept]


def multiply(left: Sentence, right: Sentence) -> Sentence:
    """Return the operator product of two sums of product observables."""
    if len(left) * len(right) > MAX_OBSERVABLES:
        raise CutError(
            f"Multiplying out this observable gives {len(left) * len(right):,} terms, past the "
            f"limit of {MAX_OBSERVABLES:,}. Measure its parts separately."
        )
    return _total(
        _scaled(_multiply_observables(first, second), a * b)
        for (first, a), (second, b) in product(left.items(), right.items())
    )


def _multiply_observables(left: ProductObservable, right: ProductObservable) -> Sentence:
    first, second = dict(left), dict(right)
    wires = list(first | second)
    factors = [_multiply_letters(first.get(w, "I"), second.get(w, "I")).items() for w in wires]
    return {
        _observable(wires, [letter for letter, _ in choice]): np.prod([c for _, c in choice]).item()
        for choice in product(*factors)
    }


@cache
def _multiply_letters(left: str, right: str) -> dict[str, complex]:
    matrix = MATRICES[left] @ MATRICES[right]
    for letter, candidate in MATRICES.items():
        if np.array_equal(matrix, candidate):
            return {letter: 1}
    parts = {letter: complex(np.trace(MATRICES[letter] @ matrix)) / 2 for letter in "IXYZ"}
    return {letter: part for letter, part in parts.items() if part}


def _observable(wires: Sequence[Hashable], letters: Sequence[str]) -> ProductObservable:
    return tuple((w, letter) for w, letter in zip(wires, letters, strict=True) if letter != "I")


def _scaled(sentence: Sentence, factor: Array) -> Sentence:
    return {observable: factor * c for observable, c in sentence.items()}


def _total(sentences: Iterable[Sentence]) -> Sentence:
    spelling: dict[frozenset, ProductObservable] = {}
    total: Sentence = {}
    for sentence in sentences:
        for observable, c in sentence.items():
            observable = spelling.setdefault(frozenset(observable), observable)
            total[observable] = total[observable] + c if observable in total else c
    return total
