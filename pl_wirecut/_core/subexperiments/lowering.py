"""A tally written in PennyLane's own measurements, with its reduction done on the host."""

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
"""Up to here, the probabilities of all outcomes take little memory."""

FEW_OUTCOMES = 4
"""Up to so many mid-circuit bits, a circuit for each of their values is cheap."""


class IndependentTape(QuantumScript):
    """A tape that PennyLane's cache takes for no other. Equal fragments must not share samples."""

    @cached_property
    def hash(self) -> int:
        return uuid4().int


def lowered(tape: QuantumScript, traverses_tree: bool = False) -> Transformed:
    """Tapes that any device can run in place of one with a tally. Any other stays as it is.

    With shots they ask for ``qml.sample`` alone, so nothing has the size of all outcomes.

    Args:
        tape: It is not broadcast, and its parameters are NumPy's.
        traverses_tree: It will run on one of PennyLane's simulators by tree traversal. Those list
            mid-circuit and final samples in one order, and pay for each mid-circuit outcome.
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
    """Whether no framework will differentiate or trace a batch, so that it may return samples."""
    return not is_jitting() and all(is_fixed(op) for tape in tapes for op in tape.operations)


def lowered_differentiably(tape: QuantumScript, is_constant: bool) -> Transformed:
    """As ``lowered``, in one tape that PennyLane's own gradient methods can differentiate.

    Args:
        tape: It is not broadcast.
        is_constant: Whether ``are_constant`` holds for its whole batch.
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
    if (
        not reduction.reads_mid_circuit
    ):  # PennyLane's simulators can reduce these samples themselves
        return unchanged(tape)
    raise CutError(
        f"PennyLane would differentiate these tapes through the probabilities of {reduction.num_bits} "
        f"bits, past the limit of {MAX_OUTCOME_WIRES}. Apply wc.cut_circuit to a QNode and "
        "call that, which has no such limit."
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
    """The tape and its bits, with some wires read by mid-circuit measurements at its end."""
    added = {wire: qml.measure(wire, reset).measurements[0] for wire in wires}
    measured = type(tape)([*tape.operations, *added.values()], tape.measurements, tape.shots)
    return measured, [bit if isinstance(bit, MidMeasure) else added.get(bit, bit) for bit in bits]


def _split(bits: Sequence[Bit]) -> tuple[list[MidMeasure], list[Hashable], np.ndarray]:
    """The mid-circuit measurements, the wires, and each bit's place in those two end to end."""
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
    """Each entry of the statistic as the mean of a function of mid-circuit outcomes."""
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
    """The joint distribution of a few mid-circuit outcomes and many wires, without shots.

    PennyLane has no such measurement, and reading every wire mid-circuit would double the branches
    for each. So only one is, and is reset. In each circuit it then flags one class of outcomes that
    the statistic treats alike, and the circuit reads the probabilities of it and the other wires.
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
    """For the values of ``count`` mid-circuit bits: the first of each class, and every class.

    Two values are in one class if the statistic counts them alike, whatever the other bits are.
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
    """A statistic, from the probability of each outcome of its bits in ``qml.probs``'s order."""
    if type(probabilities) is not np.ndarray:
        return statistic.of_probabilities(probabilities)
    possible, width = np.flatnonzero(probabilities > 0), probabilities.size.bit_length() - 1
    bits = possible[:, None] >> np.arange(width)[::-1] & 1
    return statistic(bits.astype(np.int8), probabilities[possible])
