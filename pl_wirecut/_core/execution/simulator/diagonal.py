"""Rewrite exact ``probs`` and ``expval`` of Z products as one ``SampleReduction`` a circuit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from scipy.sparse import coo_array

from pl_wirecut._core.operators.tapes import Tapes, Transformed
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes
from pl_wirecut._core.subexperiments.reduction import SampleReduction


def is_diagonal(measurement: MeasurementProcess) -> bool:
    """Return whether a measurement is the probabilities of wires, or the mean of a product of Z."""
    if measurement.mv is not None:
        return False
    if type(measurement) is ProbabilityMP:
        return measurement.obs is None and bool(measurement.wires)
    observables = measurement.obs.pauli_rep if type(measurement) is ExpectationMP else None
    if not observables or len(observables) > 1:
        return False
    ((observable, weight),) = observables.items()
    return isinstance(weight, int | float) and weight == 1 and set(observable.values()) <= {"Z"}


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A function from measured bits to the results of diagonal measurements, end to end."""

    measurements: Sequence[MeasurementProcess]
    wires: Wires
    size: int

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        return np.average(self._values(bits), axis=0, weights=probabilities)

    def of_many(
        self, bits: np.ndarray, circuits: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Evaluate the statistic for many circuits at once, into shape ``(circuits, size)``.

        Circuit ``circuits[i]`` has the outcome ``bits[rows[i]]`` with probability ``counts[i]``.
        """
        shape = (circuits.max() + 1, len(bits))
        return coo_array((counts, (circuits, rows)), shape) @ self._values(bits)

    def _values(self, bits: np.ndarray) -> np.ndarray:
        blocks = []
        for measurement in self.measurements:
            if isinstance(measurement, ProbabilityMP):
                own = bits[:, self.wires.indices(measurement.wires)]
                outcomes = own @ 2 ** np.arange(own.shape[1])[::-1]
                blocks.append(outcomes[:, None] == np.arange(2 ** own.shape[1]))
            else:
                columns = [self.wires.index(w) for word in measurement.obs.pauli_rep for w in word]
                blocks.append(1 - 2 * (bits[:, columns].sum(axis=1, keepdims=True) % 2))
        return np.concatenate(blocks, axis=1, dtype=float)


def as_reductions(tapes: Tapes) -> Transformed:
    """Give each tape one ``SampleReduction`` in place of its diagonal measurements.

    A tape that has one already is kept. Neighbouring tapes that all share a gate are taken to be
    one fragment's, and their reductions get the same made-up, negative ``fragment``.

    Returns:
        The new tapes, and a function from their results to those of the originals.
    """
    reductions: dict[tuple, SampleReduction] = {}
    found, fragment, shared = [], 0, set[int]()
    for tape in tapes:
        if isinstance(tape.measurements[0], SampleReduction):
            found.append(tape)
            continue
        if not (shared := shared.intersection(map(id, tape.operations))):
            fragment, shared = fragment - 1, set(map(id, tape.operations))
        if (key := (fragment, *map(id, tape.measurements))) not in reductions:
            wires = Wires.all_wires([m.wires for m in tape.measurements])
            size = sum(prod(m.shape()) for m in tape.measurements)
            reductions[key] = SampleReduction(
                Diagonal(tape.measurements, wires, size), wires, fragment
            )
        found.append(QuantumScript(tape.operations, [reductions[key]]))
    return found, lambda results: tuple(map(_split, results, tapes))


def row_order(tapes: Tapes) -> np.ndarray | slice:
    """Return the index that reorders the flat results of ``as_reductions`` into the tapes' own.

    The orders differ for broadcast tapes: a reduction lists all the measurements of one item
    together, and a tape all the items of one measurement.
    """
    if all(len(tape.measurements) == 1 for tape in tapes):
        return slice(None)
    places, start = list[np.ndarray](), 0
    for tape, items in zip(tapes, batch_sizes(tapes), strict=True):
        ends = list(accumulate(prod(m.shape()) for m in tape.measurements))
        own = start + np.arange((items or 1) * ends[-1]).reshape(-1, ends[-1])
        places += map(np.ravel, np.split(own, ends[:-1], axis=1)) if items else [own[0]]
        start += own.size
    return np.concatenate(places)


def _split(result: Any, tape: QuantumScript) -> Any:
    if isinstance(tape.measurements[0], SampleReduction):
        return result
    shapes = [measurement.shape() for measurement in tape.measurements]
    starts = accumulate(map(prod, shapes), initial=0)
    parts = [
        result[..., start : start + shape[0]] if shape else result[..., start]
        for shape, start in zip(shapes, starts, strict=False)
    ]
    return parts[0] if len(parts) == 1 else tuple(parts)
