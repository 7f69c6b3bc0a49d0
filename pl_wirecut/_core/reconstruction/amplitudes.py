"""Compute a fragment's exact table of expectation values from its state vectors or density matrix.

The exact protocol simulates one state for each *branch* of the fragment's cuts: a basis state of
every cut wire, with a local operator of every cut gate. The table holds the matrix elements of each
subobservable between those states.
"""

from functools import lru_cache
from math import prod

import numpy as np
import pennylane as qml

from pl_wirecut._core.arrays import Array, constant_like, kron
from pl_wirecut._core.measurements.pauli_expansion import EIGENVECTORS
from pl_wirecut._core.measurements.product_observables import ProductObservable, num_terms
from pl_wirecut._core.reconstruction.contraction import ENTRIES_AT_ONCE

# For each letter: whether it flips its qubit, and then its factors for the bits 0 and 1.
ACTIONS = {
    "I": (0, (1, 1)),
    "X": (1, (1, 1)),
    "Y": (1, (-1j, 1j)),
    "Z": (0, (1, -1)),
    "0": (0, (1, 0)),
    "1": (0, (0, 1)),
}


def overlaps(
    states: Array, qubits: tuple[int, ...], subobservables: tuple[ProductObservable, ...]
) -> Array:
    """Compute the matrix elements <state b| O |state a> of each subobservable O.

    Args:
        states: State vectors, shape ``(items, branches, 2**len(qubits))``.
        qubits: The qubits of the states, most significant first.
        subobservables: Those with a single term must come before those with a term for each
            outcome.

    Returns:
        A complex array [item, row, a, b] of shape ``(items, rows, branches, branches)``, with a row
        for each term of each subobservable.
    """
    closed = tuple(
        subobservable for subobservable in subobservables if num_terms(subobservable) == 1
    )
    at_once = max(1, ENTRIES_AT_ONCE // prod(states.shape))
    blocks = [
        _closed_overlaps(states, qubits, closed[i : i + at_once])
        for i in range(0, len(closed), at_once)
    ]
    blocks += [
        _open_overlaps(states, qubits, subobservable)
        for subobservable in subobservables[len(closed) :]
    ]
    return blocks[0] if len(blocks) == 1 else qml.math.concatenate(blocks, axis=1)


def block_traces(
    blocks: Array, qubits: tuple[int, ...], subobservables: tuple[ProductObservable, ...]
) -> Array:
    """Compute Tr(O ρ_ab) for each subobservable O and each block of a density matrix.

    Args:
        blocks: Shape ``(items, branches, 2**len(qubits), branches, 2**len(qubits))``.
        qubits: As for ``overlaps``.
        subobservables: As for ``overlaps``.

    Returns:
        What ``overlaps`` does for the states of a pure one.
    """
    items, count, size = blocks.shape[:3]
    by_entry = qml.math.reshape(qml.math.transpose(blocks, (2, 4, 0, 1, 3)), (size * size, -1))
    closed = tuple(each for each in subobservables if num_terms(each) == 1)
    rows = []
    if closed:
        sources, factors = _actions(qubits, closed)
        entries = by_entry[sources * size + np.arange(size)]
        rows.append(qml.math.sum(entries * constant_like(factors[:, :, None], entries), axis=1))
    for word in map(dict, subobservables[len(closed) :]):
        rest = qml.math.reshape(by_entry, (1, size, size, -1))
        for qubit in qubits:  # each is read or traced out in turn
            vectors = EIGENVECTORS.get(word.get(qubit, ""), np.eye(2))
            readers = (vectors.conj().T[:, :, None] * vectors.T[:, None, :]).reshape(2, 4) + 0j
            readers = readers if qubit in word else readers.sum(axis=0, keepdims=True)
            half = rest.shape[1] // 2
            rest = qml.math.reshape(rest, (len(rest), 2, half, 2, half, -1))
            rest = qml.math.reshape(
                qml.math.transpose(rest, (0, 1, 3, 2, 4, 5)), (len(rest), 4, -1)
            )
            rest = qml.math.reshape(
                constant_like(readers, rest) @ rest, (-1, half, half, items * count**2)
            )
        rows.append(rest[:, 0, 0])
    traces = qml.math.reshape(qml.math.concatenate(rows), (-1, items, count, count))
    return qml.math.transpose(traces, (1, 0, 2, 3))


def _closed_overlaps(
    states: Array, qubits: tuple[int, ...], subobservables: tuple[ProductObservable, ...]
) -> Array:
    """Compute ``overlaps`` for subobservables that have a single term each."""
    # Acting on each half of the qubits separately keeps the constants to √(size of a state).
    (items, count, size), half = states.shape, len(qubits) // 2
    high, high_factors = _actions(qubits[:half], subobservables)
    low, low_factors = _actions(qubits[half:], subobservables)
    grid = qml.math.reshape(states, (-1, 2**half, low.shape[1]))
    kets = grid[:, high[:, :, None], low[:, None, :]]
    kets = kets * constant_like(high_factors[:, :, None], kets)
    kets = kets * constant_like(low_factors[:, None, :], kets)
    bras = qml.math.transpose(qml.math.conj(states), (0, 2, 1))
    products = qml.math.reshape(kets, (items, -1, size)) @ bras
    products = qml.math.reshape(products, (items, count, len(subobservables), count))
    return qml.math.transpose(products, (0, 2, 1, 3))


@lru_cache(maxsize=256)
def _actions(
    qubits: tuple[int, ...], subobservables: tuple[ProductObservable, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Write each subobservable as (Oψ)[i] = factors[i] ψ[sources[i]], on ``qubits``.

    Returns:
        ``sources`` and ``factors``, each of shape ``(subobservables, 2**len(qubits))``.
    """
    sources, factors = [], []
    for letters in map(dict, subobservables):
        actions = [ACTIONS[letters.get(qubit, "I")] for qubit in qubits]
        flips = sum(flip << i for i, (flip, _) in enumerate(reversed(actions)))
        sources.append(np.arange(2 ** len(qubits)) ^ flips)
        factors.append(kron([pair for _, pair in actions]))
    return np.array(sources), np.array(factors, dtype=np.complex64)


def _open_overlaps(
    states: Array, qubits: tuple[int, ...], subobservable: ProductObservable
) -> Array:
    """Compute ``overlaps`` for one subobservable that has a term for each outcome."""
    items, count, _ = states.shape
    axes = [1 + qubits.index(qubit) for qubit, _ in subobservable]
    others = [axis for axis in range(1, len(qubits) + 1) if axis not in axes]
    kets = qml.math.reshape(states, (items * count,) + (2,) * len(qubits))
    kets = qml.math.transpose(kets, [*axes, 0, *others])
    for i, (_, letter) in enumerate(subobservable):
        if letter in EIGENVECTORS:
            bras = constant_like(EIGENVECTORS[letter].conj().T + 0j, kets)
            kets = bras @ qml.math.reshape(kets, (2**i, 2, -1))
    kets = qml.math.reshape(kets, (num_terms(subobservable), items, count, -1))
    kets = qml.math.transpose(kets, (1, 0, 2, 3))
    return kets @ qml.math.transpose(qml.math.conj(kets), (0, 1, 3, 2))
