"""Resample subexperiments' results from their means and shots alone, to gauge their noise.

A *nudged copy* of a result is the measured one, plus a small multiple of noise that is distributed
roughly as its shot noise. How far the copies move a term shows its variance, by the delta method.
This needs no counts, so it can follow any call. It leaves out the covariance between terms, which
``variance_propagation`` has for the error bars.
"""

from collections import defaultdict
from collections.abc import Sequence
from zlib import crc32

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.measurements.product_observables import PAULI, num_terms
from pl_wirecut._core.reconstruction.statistics import TableSection

COPIES = 16
STEP = 0.05
"""The multiple of the noise in a nudged copy. It is small, so that terms move in proportion."""


def nudged(tapes: Sequence[QuantumScript], results: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Follow each measured result with its nudged copies.

    Args:
        tapes: Subexperiments whose sample reductions fill sections of tables.
        results: Their means, each of shape ``(size,)``, or ``(size, items)`` for a batch.

    Returns:
        An array of shape ``(size, items × (1 + COPIES))`` for each, with the items slowest.
    """
    alike, rng = defaultdict(list), generator_for(results)
    for number, tape in enumerate(tapes):
        alike[id(tape.measurements[0].statistic)].append(number)
    found: dict[int, np.ndarray] = {}
    for numbers in alike.values():
        statistic = tapes[numbers[0]].measurements[0].statistic
        means = np.array([results[i] for i in numbers], float).reshape(
            len(numbers), statistic.size, -1
        )
        shots = np.array([tapes[i].shots.total_shots for i in numbers])
        ends = np.cumsum([section.size for section in statistic.sections])
        pairs = zip(statistic.sections, np.split(means, ends[:-1], axis=1), strict=True)
        copies = np.repeat(means[..., None], 1 + COPIES, axis=-1)
        copies[..., 1:] += STEP * np.concatenate([_noise(*p, shots, rng) for p in pairs], axis=1)
        found.update(zip(numbers, copies.reshape(*means.shape[:2], -1), strict=True))
    return [found[number] for number in range(len(tapes))]


def generator_for(results: Sequence[np.ndarray]) -> np.random.Generator:
    """Return a generator that is seeded by results, so that no other seed's draws change."""
    return np.random.default_rng(crc32(b"".join(np.asarray(r).tobytes() for r in results)))


def variances_from(values: Array) -> Array:
    """Return the variances of terms, from their values with those of their nudged copies.

    The shapes are ``(terms, items × (1 + COPIES))`` in, and ``(terms, items)`` out.
    """
    by_item = values.reshape(len(values), -1, 1 + COPIES)
    return ((by_item[..., 1:] - by_item[..., :1]) ** 2).mean(axis=-1) / STEP**2


def _noise(
    section: TableSection, means: np.ndarray, shots: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw shot noise for one section of some circuits' results.

    For each subobservable, a shot adds ±1 or 0 to one entry. So the entries have the covariance
    (diag(p) − m mᵀ) / shots, where m are their means and p their probabilities of being hit. Where
    signs cancel, |m| falls short of p, and the rest is taken to be spread evenly.

    Args:
        section: The section.
        means: Shape ``(circuits, section.size, items)``.
        shots: Shape ``(circuits,)``.
        rng: The source of the noise.

    Returns:
        Shape ``(circuits, section.size, items, COPIES)``.
    """
    states, outcomes, blocks = 2 ** len(section.given), 2 ** len(section.outcome), []
    counts = np.maximum(shots / states, 1).reshape(-1, 1, 1, 1, 1, 1)
    ends = np.cumsum([num_terms(each) * states * outcomes for each in section.subobservables])
    for each, own in zip(section.subobservables, np.split(means, ends[:-1], axis=1), strict=True):
        own = own.reshape(len(shots), -1, states, outcomes, means.shape[-1], 1)
        letters, entries = [letter for _, letter in each], (1, 3)
        hits = abs(own) + 1e-12
        if not set(PAULI).isdisjoint(letters):
            total = 0.5 ** sum(letter in "01" for letter in letters)
            hits += (total - hits.sum(entries, keepdims=True)).clip(min=0) / own.shape[1] / outcomes
        # A single shot has no sample variance, so it is not centred.
        unit = own * np.sqrt((1 - 1 / counts) / hits)
        norm = (unit**2).sum(entries, keepdims=True)
        draws = rng.standard_normal((*own.shape[:-1], COPIES), dtype=np.float32)
        along = (unit * draws).sum(entries, keepdims=True) / np.maximum(norm, 1)
        centred = draws - unit * along / (1 + np.sqrt((1 - norm).clip(min=0)))
        blocks.append((np.sqrt(hits / counts) * centred).reshape(len(shots), -1, *draws.shape[-2:]))
    return np.concatenate(blocks, axis=1)
