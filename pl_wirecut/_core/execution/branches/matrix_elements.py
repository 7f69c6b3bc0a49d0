"""Matrix elements of an operator between states, and the costates that a gradient of them gives.

States have shape ``(items, states, 2**qubits)``.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from pl_wirecut._core.arrays import kron
from pl_wirecut._core.execution.branches.in_numpy import few_at_a_time, multiplied
from pl_wirecut._core.measurements.pauli_expansion import EIGENVECTORS, MATRICES
from pl_wirecut._core.subexperiments.branches import Operand, Word

WINDOW = 5
"""Terms that flip qubits, and lie within one run of this many, are summed into a matrix."""


def matrix_elements(operand: Operand, kets: np.ndarray, bras: np.ndarray) -> np.ndarray:
    """Return <bra b| O |ket a> in shape ``(items, operand.num_rows, a, b)``."""
    if operand.num_rows > 1:
        word = operand.terms[0][0]
        return _by_outcome(word, kets) @ _by_outcome(word, bras).conj().swapaxes(2, 3)
    images = _applied(operand, kets)
    # Conjugating the new array in place saves a copy of the states.
    return (np.conj(images, out=images) @ bras.swapaxes(1, 2)).conj()[:, None]


def add_costates(
    operand: Operand, weights: np.ndarray, states: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ_rows Σ_b ``weights[item, row, a, b]`` O_row |state b> to ``out[item, a]``."""
    if operand.num_rows == 1:
        images = _applied(operand, states)
        for some in few_at_a_time(out):
            out[some] += weights[:, 0][some] @ images
        return
    word = operand.terms[0][0]
    mixed = (weights @ _by_outcome(word, states)).swapaxes(1, 2)
    width = states.shape[2].bit_length() - 1
    order = np.argsort(_word_first(word, width))
    mixed = mixed.reshape(*out.shape[:2], *[2] * width).transpose(0, 1, *2 + order)
    for qubit, letter in word:
        if letter in EIGENVECTORS:
            mixed = multiplied(EIGENVECTORS[letter][None], [qubit], mixed)
    out += mixed.reshape(out.shape)


def _by_outcome(word: Word, states: np.ndarray) -> np.ndarray:
    """Split states by a word's outcomes, into shape ``(items, outcomes, states, the rest)``."""
    width = states.shape[2].bit_length() - 1
    states = states.reshape(*states.shape[:2], *[2] * width)
    for qubit, letter in word:
        if letter in EIGENVECTORS:
            states = multiplied(EIGENVECTORS[letter].conj().T[None], [qubit], states)
    ordered = states.transpose(0, 1, *(2 + qubit for qubit in _word_first(word, width)))
    return ordered.reshape(*states.shape[:2], 2 ** len(word), -1).swapaxes(1, 2)


def _word_first(word: Word, width: int) -> list[int]:
    return [*dict(word), *(qubit for qubit in range(width) if qubit not in dict(word))]


def _applied(operand: Operand, states: np.ndarray) -> np.ndarray:
    """Return a new array of the states times a sum of words."""
    images = np.zeros_like(states)
    for some in few_at_a_time(states):
        for part in _parts(operand, states[some]):
            images[some] += part
    return images


def _parts(operand: Operand, states: np.ndarray) -> Iterator[np.ndarray]:
    width = states.shape[2].bit_length() - 1
    windows, by_flips = _grouped(operand, width)
    for flips, (high, low) in by_flips.items():
        flipped = np.flip(states.reshape(-1, *[2] * width), flips)
        yield (flipped * (high.T @ low).reshape([2] * width)).reshape(states.shape)
    for stop, matrix in windows.items():
        if stop == width:
            yield (states.reshape(-1, len(matrix)) @ matrix.T).reshape(states.shape)
        else:
            yield (matrix @ states.reshape(-1, len(matrix), 2 ** (width - stop))).reshape(
                states.shape
            )


@lru_cache(maxsize=4096)
def _grouped(
    operand: Operand, width: int
) -> tuple[dict[int, np.ndarray], dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]]:
    """Group a sum's terms so that each group takes one pass over the states.

    Returns:
        The matrix on each window, by the qubit after its last. And for the other terms, by the
        axes that they flip, the factors that follow the flip: those on the first half of the
        qubits and on the second, each of shape ``(terms, 2**half)``.
    """
    windows: dict[int, np.ndarray] = {}
    alike = defaultdict(list)
    for word, coefficient in operand.terms:
        letters = [dict(word).get(qubit, "I") for qubit in range(width)]
        flips = tuple(1 + qubit for qubit, letter in word if letter in "XY")
        stops = {width - (width - 1 - qubit) // WINDOW * WINDOW for qubit, _ in word}
        if flips and len(stops) == 1 and len(operand.terms) > 1:
            stop = stops.pop()
            matrix = kron(MATRICES[letter] for letter in letters[max(0, stop - WINDOW) : stop])
            windows[stop] = windows.get(stop, 0j) + coefficient * matrix
        else:
            high, low = _factors(letters[: width // 2]), _factors(letters[width // 2 :])
            alike[flips].append((coefficient * high, low))
    return windows, {
        flips: (np.array([high for high, _ in own]), np.array([low for _, low in own]))
        for flips, own in alike.items()
    }


def _factors(letters: Sequence[str]) -> np.ndarray:
    """Return the one entry in each row of a word's matrix."""
    return kron(MATRICES[letter].sum(axis=1) for letter in letters)
