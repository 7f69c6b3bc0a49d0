"""Read observables whose matrix is too wide to expand in Pauli words, but has a simple form.

The matrix of a constant ``qml.Hermitian``, or the state of a ``qml.Projector``, may be a tensor
product of narrower ones. A factor that is still wide may be diagonal, with few terms.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.operation import Operator
from pennylane.ops import LinearCombination, Prod, SProd, Sum
from pennylane.ops.qubit.observables import StateVectorProjector

from pl_wirecut._core.arrays import value_of, varies
from pl_wirecut._core.limits import MAX_DIAGONAL_TERMS, MAX_MATRIX_WIRES
from pl_wirecut._core.measurements.product_observables import ProductObservable

Wires = tuple[Hashable, ...]
WALSH = np.array([[1, 1], [1, -1]]) / 2
EXACT = 1e-12
"""The size, relative to the largest entry, under which an entry counts as 0."""


def is_wide_constant(operator: Operator | None) -> bool:
    """Return whether an observable is a constant matrix or state, too wide to expand directly."""
    return (
        type(operator) in (qml.Hermitian, StateVectorProjector)
        and operator is not None
        and len(operator.wires) > MAX_MATRIX_WIRES
        and not varies(operator)
    )


def factors_of(operator: Operator) -> list[Operator]:
    """Split an observable that ``is_wide_constant`` into a product of such, on separate wires.

    A factor is split off if it is on one wire, or on wires that are listed next to each other.
    """
    array, wires = np.asarray(value_of(operator.data[0])), operator.wires.labels
    if isinstance(operator, StateVectorProjector):
        pieces = _factorised(array.reshape((2,) * len(wires)), wires, _rounding_error(array))
        return [StateVectorProjector(state.ravel(), own) for state, own in pieces]
    by_wire = [axis for i in range(len(wires)) for axis in (i, len(wires) + i)]
    tensor = array.reshape((2, 2) * len(wires)).transpose(by_wire).reshape((4,) * len(wires))
    matrices = [
        (_as_matrix(t), own) for t, own in _factorised(tensor, wires, _rounding_error(array))
    ]
    # A factor is Hermitian up to a phase, and the last takes up those of the others.
    phases = [np.exp(-0.5j * np.angle(np.sum(matrix * matrix.T))) for matrix, _ in matrices[:-1]]
    scaled = zip(matrices, [*phases, 1 / np.prod(phases)], strict=True)
    return [qml.Hermitian(_hermitian_part(phase * matrix), own) for (matrix, own), phase in scaled]


def diagonal_terms(operator: Operator) -> dict[ProductObservable, float] | None:
    """Write a diagonal observable with projectors on bitstrings, or with Z words if fewer do.

    Returns:
        Each product observable's coefficient. ``None`` means that the observable is not diagonal,
        or takes more than ``MAX_DIAGONAL_TERMS`` of either.
    """
    array, n = np.asarray(value_of(operator.data[0])), len(operator.wires)
    small = EXACT * abs(array).max()
    diagonal = abs(array) ** 2 if array.ndim == 1 else np.diagonal(array).real.astype(float)
    allowed = 1 if array.ndim == 1 else np.count_nonzero(abs(diagonal) > small)
    if np.count_nonzero(abs(array) > small) > allowed:
        return None
    offset = Counter(diagonal.tolist()).most_common(1)[0][0]
    words = diagonal.reshape((2,) * n)
    for _ in range(n):
        words = np.tensordot(words, WALSH, axes=(0, 0))
    forms = [("01", offset, (diagonal - offset).reshape((2,) * n)), ("IZ", 0.0, words)]
    letters, offset, coefficients = min(forms, key=lambda form: np.sum(abs(form[2]) > small))
    if len(used := np.argwhere(abs(coefficients) > small)) > MAX_DIAGONAL_TERMS:
        return None
    terms: dict[ProductObservable, float] = {(): offset}
    for bits in used:
        pairs = zip(operator.wires, (letters[bit] for bit in bits), strict=True)
        terms[tuple(pair for pair in pairs if pair[1] != "I")] = float(coefficients[tuple(bits)])
    return terms


def in_eigenbases(
    measurements: Sequence[MeasurementProcess],
) -> tuple[list[Operator], list[MeasurementProcess]]:
    """Diagonalise the one-wire factors of wide observables, where no other measurement minds.

    A projector on a product state is then one term, where it would be up to 4^n Pauli words.

    Returns:
        The gates to add at the end of the circuit, and the measurements to make after them.
    """
    all_parts = [list(_operands(m.obs)) if m.obs is not None else [m] for m in measurements]
    parts = [part for own in all_parts for part in own]
    if not any(map(is_wide_constant, parts)) or not all(m.wires for m in measurements):
        return [], list(measurements)
    readers = Counter(wire for part in parts for wire in _wires_read(part))
    gates: list[Operator] = []

    def rotated(op: Operator) -> Operator:
        if isinstance(op, LinearCombination):
            return qml.dot(op.terms()[0], list(map(rotated, op.terms()[1])))
        if isinstance(op, Sum | Prod):
            return type(op)(*map(rotated, op.operands))
        if isinstance(op, SProd):
            return SProd(op.scalar, rotated(op.base))
        if not is_wide_constant(op):
            return op
        factors = factors_of(op)
        for i, factor in enumerate(factors):
            if len(factor.wires) == 1 and readers[factor.wires[0]] == 1:
                rotation, factors[i] = _diagonalised(factor)
                gates.extend(rotation)
        return qml.prod(*factors)

    return gates, [
        type(m)(rotated(m.obs))
        if type(m) in (ExpectationMP, VarianceMP) and any(map(is_wide_constant, own))
        else m
        for m, own in zip(measurements, all_parts, strict=True)
    ]


def _operands(op: Operator) -> Iterator[Operator]:
    """Yield what a sum or product is made of, down to Pauli sums and other single observables."""
    if op.pauli_rep is not None or not isinstance(op, Sum | Prod | SProd):
        yield op
    else:
        for operand in [op.base] if isinstance(op, SProd) else op.operands:
            yield from _operands(operand)


def _wires_read(part: Operator | MeasurementProcess) -> Sequence[Hashable]:
    """Return an observable's wires, without those on which it is the identity."""
    words = getattr(part, "pauli_rep", None)
    return part.wires if words is None else words.wires


def _diagonalised(factor: Operator) -> tuple[list[Operator], Operator]:
    """Return the gates that diagonalise a one-wire observable, and the diagonal observable."""
    matrix, wire = np.asarray(factor.matrix()), factor.wires
    small = EXACT * abs(matrix).max()
    gates, (on_zero, on_one) = [], np.diagonal(matrix).real
    if abs(matrix[0, 1]) > small:
        small = _rounding_error(np.asarray(factor.data[0])) * abs(matrix).max()
        (on_zero, on_one), vectors = np.linalg.eigh(matrix)
        gates = [qml.QubitUnitary(vectors.conj().T, wire)]
    if abs(on_zero) <= small:
        return gates, float(on_one) * qml.Projector([1], wire)
    if abs(on_one) <= small:
        return gates, float(on_zero) * qml.Projector([0], wire)
    halves = ((on_zero + on_one) / 2, qml.I(wire)), ((on_zero - on_one) / 2, qml.Z(wire))
    return gates, qml.sum(*(float(c) * pauli for c, pauli in halves if abs(c) > small))


def _factorised(
    tensor: np.ndarray, wires: Wires, tolerance: float
) -> Iterator[tuple[np.ndarray, Wires]]:
    """Yield the factors of a tensor with an axis for each wire. All but the last have norm 1."""
    n = len(wires)
    splits = [tuple(range(i, i + size)) for size in range(1, n) for i in range(n - size + 1)]
    for axes in splits if n > 1 and tensor.any() else ():
        moved = np.moveaxis(tensor, axes, range(len(axes)))
        grid = moved.reshape(tensor.shape[0] ** len(axes), -1)
        row, column = np.unravel_index(abs(grid).argmax(), grid.shape)
        first = grid[:, column] / np.linalg.norm(grid[:, column])
        rest = grid[row] / first[row]
        if np.allclose(np.outer(first, rest), grid, tolerance, EXACT * abs(grid[row, column])):
            yield first.reshape(moved.shape[: len(axes)]), tuple(wires[i] for i in axes)
            others = tuple(wire for i, wire in enumerate(wires) if i not in axes)
            yield from _factorised(rest.reshape(moved.shape[len(axes) :]), others, tolerance)
            return
    yield tensor, wires


def _as_matrix(tensor: np.ndarray) -> np.ndarray:
    """Turn a tensor with an axis of (row, column) pairs for each wire into a matrix."""
    n = tensor.ndim
    rows_first = [*range(0, 2 * n, 2), *range(1, 2 * n, 2)]
    return tensor.reshape((2, 2) * n).transpose(rows_first).reshape(2**n, 2**n)


def _hermitian_part(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.conj().T) / 2


def _rounding_error(array: np.ndarray) -> float:
    """Return the relative error that an entry may have, at the array's precision."""
    return 1e-5 if array.dtype in (np.float32, np.complex64) else EXACT
