"""Rewrite a subexperiment in PennyLane's own measurements, so that any device can run it.

A subexperiment ends in our ``SampleReduction``, which other devices do not know. Here it becomes
``qml.sample``, ``qml.probs`` or ``qml.expval``. The reduction's *statistic*, its function from
measured bits to a vector of means, is then computed from their results.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from hashlib import sha256
from typing import Any
from uuid import uuid4

import numpy as np
import pennylane as qml
from pennylane.ops import Conditional, MeasurementValue, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array, as_vector, is_fixed, is_jitting
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_OUTCOME_WIRES
from pl_wirecut._core.operators.tapes import Tapes, Transformed, unchanged, with_measurements
from pl_wirecut._core.subexperiments.reduction import Bit, SampleReduction, Statistic, reduction_of

FEW_BITS = 12
"""Up to so many bits, the probabilities of all outcomes take little memory."""

FEW_OUTCOMES = 4
"""Up to so many mid-circuit bits, a circuit for each of their values is cheap."""


class IndependentTape(QuantumScript):
    """A tape with a unique hash, so that PennyLane's cache never gives it another's samples.

    Two equal fragments that shared samples would bias the product of their estimates.
    """

    @cached_property
    def hash(self) -> int:
        return uuid4().int


def lowered(tape: QuantumScript, traverses_tree: bool = False) -> Transformed:
    """Replace a tape's ``SampleReduction`` by PennyLane's own measurements.

    With shots the new tape asks only for ``qml.sample``, so no array has ``2**bits`` entries.

    Args:
        tape: A subexperiment that is not broadcast, with NumPy parameters. One with any other
            measurement is returned unchanged.
        traverses_tree: Whether one of PennyLane's simulators will run it by tree traversal. Those
            keep mid-circuit and final samples in one order, and slow down with each mid-circuit
            measurement, so final wires are then not measured mid-circuit.

    Returns:
        The tapes to run, and a function from their results to the reduced vector.
    """
    if (reduction := reduction_of(tape)) is None:
        return unchanged(tape)
    bits = reduction.bits(tape.operations)
    if tape.shots:
        if reduction.reads_mid_circuit and not traverses_tree:
            tape, bits = _measured_mid_circuit(tape, bits, reduction.wires)
        return _by_samples(tape, reduction.statistic, bits)
    if reduction.reads_mid_circuit and len(reduction.wires) > 2:
        flagged = _by_flag(tape, reduction.statistic, bits)
        if len(flagged[0]) < 2 ** (len(reduction.wires) - 1):
            return flagged
    return _by_means(tape, reduction)


def are_constant(tapes: Tapes) -> bool:
    """Return whether no framework differentiates or traces the tapes."""
    return not is_jitting() and all(is_fixed(op) for tape in tapes for op in tape.operations)


def lowered_differentiably(tape: QuantumScript, is_constant: bool) -> Transformed:
    """Replace a tape's ``SampleReduction`` by measurements that PennyLane can differentiate.

    This is for tapes that the user will run with ``qml.execute``. Samples have no gradient, so it
    asks for probabilities or expectation values. With shots there are two exceptions. A constant
    tape of more than ``FEW_BITS`` bits asks for samples. Any other that reads more than
    ``MAX_OUTCOME_WIRES`` wires, and nothing mid-circuit, keeps its ``SampleReduction``.

    Args:
        tape: A subexperiment that is not broadcast.
        is_constant: Whether ``are_constant`` holds for the tape's whole batch.

    Returns:
        One tape to run, and a function from its result to the reduced vector.

    Raises:
        CutError: If a tape with shots is not constant, and reads more than ``MAX_OUTCOME_WIRES``
            bits, some of them mid-circuit.
    """
    if (reduction := reduction_of(tape)) is None:
        return unchanged(tape)
    if not tape.shots:
        return _by_means(tape, reduction)
    tape = IndependentTape(tape.operations, tape.measurements, tape.shots)
    if reduction.num_bits > FEW_BITS and is_constant:
        return lowered(tape)
    if reduction.num_bits <= MAX_OUTCOME_WIRES:
        return _by_means(tape, reduction)
    if not reduction.reads_mid_circuit:
        return unchanged(tape)  # PennyLane's simulators can reduce these samples themselves
    raise CutError(
        "PennyLane would differentiate these tapes through the probabilities of "
        f"{reduction.num_bits} bits, past the limit of {MAX_OUTCOME_WIRES}. Apply wc.cut_circuit "
        "to a QNode and call that, which has no such limit."
    )


def _by_means(tape: QuantumScript, reduction: SampleReduction) -> Transformed:
    statistic, bits = reduction.statistic, reduction.bits(tape.operations)
    if not reduction.reads_mid_circuit:
        probabilities = qml.probs(reduction.wires)
    else:
        tape, bits = _measured_mid_circuit(tape, bits, reduction.wires)
        if not tape.shots:
            return _by_expectations(tape, statistic, bits)
        probabilities = qml.probs(op=[MeasurementValue([bit]) for bit in bits])
    return [with_measurements(tape, probabilities)], lambda found: _weighed(statistic, found[0])


def _measured_mid_circuit(
    tape: QuantumScript, bits: Sequence[Bit], wires: Sequence[Hashable], reset: bool = False
) -> tuple[QuantumScript, list[Bit]]:
    """Append mid-circuit measurements of ``wires``, and substitute them in ``bits``."""
    added = {wire: qml.measure(wire, reset).measurements[0] for wire in wires}
    measured = type(tape)([*tape.operations, *added.values()], tape.measurements, tape.shots)
    return measured, [bit if isinstance(bit, MidMeasure) else added.get(bit, bit) for bit in bits]


def _split(bits: Sequence[Bit]) -> tuple[list[MidMeasure], list[Hashable], np.ndarray]:
    """Separate ``bits`` into mid-circuit measurements and wires.

    Returns:
        The two lists, and the index of each bit in their concatenation, of shape ``(bits,)``.
    """
    is_wire = [not isinstance(bit, MidMeasure) for bit in bits]
    outcomes = [bit for bit in bits if isinstance(bit, MidMeasure)]
    wires = [bit for bit in bits if not isinstance(bit, MidMeasure)]
    return outcomes, wires, np.argsort(np.argsort(is_wire, kind="stable"))


def _by_samples(tape: QuantumScript, statistic: Statistic, bits: Sequence[Bit]) -> Transformed:
    outcomes, wires, places = _split(bits)
    asked = [qml.sample([MeasurementValue([op]) for op in outcomes])] if outcomes else []
    asked += [qml.sample(wires=wires)] if wires else []
    widths = [len(some) for some in (outcomes, wires) if some]

    def result(outputs: Sequence[Any]) -> np.ndarray:
        found = outputs[0] if len(asked) > 1 else outputs
        blocks = [np.reshape(block, (-1, n)) for block, n in zip(found, widths, strict=True)]
        samples = np.hstack(blocks)[:, places]
        if not ((samples == 0) | (samples == 1)).all():
            raise CutError(
                "The device answered qml.sample(wires=...) with other values than 0 and 1, so its "
                "results cannot be joined. Use a device that samples qubits."
            )
        return statistic(samples.astype(np.int8))

    return [with_measurements(tape, *asked)], result


def _by_expectations(tape: QuantumScript, statistic: Statistic, bits: Sequence[Bit]) -> Transformed:
    """Ask for each entry of the statistic as the ``expval`` of a function of mid-circuit bits."""
    entry = partial(_entry, statistic, {})
    values = (MeasurementValue(list(bits), partial(entry, i)) for i in range(statistic.size))
    return [with_measurements(tape, *map(qml.expval, values))], lambda found: as_vector(found[0])


def _entry(statistic: Statistic, known: dict, index: int, *bits: Any) -> np.ndarray:
    outcome = tuple(int(np.ravel(bit)[0]) for bit in bits)
    if outcome not in known:
        known.clear()  # a branch asks for all its entries in a row
        known[outcome] = statistic(np.array([outcome], dtype=np.int8))
    return np.full(np.shape(bits[0]), known[outcome][index])


def _by_flag(tape: QuantumScript, statistic: Statistic, bits: Sequence[Bit]) -> Transformed:
    """Compute a statistic of a few mid-circuit outcomes and many final wires, without shots.

    PennyLane has no measurement for their joint distribution, and measuring every wire mid-circuit
    would double the branches for each. So one wire is measured, reset and used as a flag. Each
    circuit sets the flag for one class of mid-circuit outcomes that the statistic treats alike, and
    reads the probabilities of the flag and the other wires.
    """
    flag = _split(bits)[1][0]
    tape, bits = _measured_mid_circuit(tape, bits, [flag], reset=True)
    outcomes, wires, places = _split(bits)
    firsts, classes = _outcome_classes(statistic, places, len(outcomes))
    conditions = (
        MeasurementValue(outcomes, partial(_is_in, classes == c)) for c in range(len(firsts))
    )
    tapes = [
        QuantumScript(
            [*tape.operations, Conditional(condition, qml.X(flag))], [qml.probs([flag, *wires])]
        )
        for condition in conditions
    ]

    def result(outputs: Sequence[Any]) -> np.ndarray:
        joint = np.zeros((len(classes), 2 ** len(wires)))
        joint[firsts] = np.array(outputs).reshape(len(tapes), 2, -1)[:, 1]
        return _weighed(statistic, joint.reshape((2,) * len(bits)).transpose(places).ravel())

    return tapes, result


def _outcome_classes(statistic: Any, places: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Group the joint values of the mid-circuit bits by their effect on the statistic.

    Two values share a class if they contribute alike for every outcome of the final wires. Up to
    ``FEW_OUTCOMES`` bits nothing is compared, and each value is a class of its own.

    Args:
        statistic: The ``MeanStatistic`` that reduces the bits.
        places: The position of each of its bits when the mid-circuit ones come first, of shape
            ``(bits,)``.
        count: The number of mid-circuit bits.

    Returns:
        The first value of each class, of shape ``(classes,)``, and the class of each value, of
        shape ``(2**count,)``.
    """
    if count <= FEW_OUTCOMES:
        return np.arange(2**count), np.arange(2**count)
    others, known = np.arange(2 ** (len(places) - count)), dict[bytes, int]()
    same_as = []
    for value in range(2**count):
        bits = (value * len(others) + others)[:, None] >> (len(places) - 1 - places) & 1
        entries = statistic.read(bits, np.ones(len(bits))).entries
        digest = sha256(b"".join(array.tobytes() for entry in entries for array in entry)).digest()
        same_as.append(known.setdefault(digest, value))
    return np.unique(same_as, return_inverse=True)


def _is_in(members: np.ndarray, *bits: Any) -> bool:
    return bool(members.reshape((2,) * len(bits))[tuple(map(int, bits))])


def _weighed(statistic: Any, probabilities: Array) -> Array:
    """Evaluate a statistic on probabilities of shape ``(2**bits,)``, in ``qml.probs``'s order."""
    if type(probabilities) is not np.ndarray:
        return statistic.of_probabilities(probabilities)
    possible, width = np.flatnonzero(probabilities > 0), probabilities.size.bit_length() - 1
    bits = possible[:, None] >> np.arange(width)[::-1] & 1
    return statistic(bits.astype(np.int8), probabilities[possible])
