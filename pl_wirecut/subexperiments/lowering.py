"""A tally written in PennyLane's own measurements, with its reduction done on the host."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops import Conditional, MeasurementValue, MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut.errors import CutError
from pl_wirecut.subexperiments.tally import Bit, Statistic, tally_of
from pl_wirecut.support.arrays import Array, as_vector, is_fixed
from pl_wirecut.support.limits import MAX_OUTCOME_WIRES
from pl_wirecut.support.tapes import Transformed, unchanged, with_measurements

FEW_BITS = 12
"""Up to here, the probabilities of all outcomes take little memory."""


def lowered(tape: QuantumScript, traverses_tree: bool = False) -> Transformed:
    """Tapes that any device can run in place of one with a tally. Any other stays as it is.

    With shots they ask for ``qml.sample`` alone, so nothing has the size of all outcomes.

    Args:
        tape: It is not broadcast, and its parameters are NumPy's.
        traverses_tree: It will run on one of PennyLane's simulators by tree traversal. Those list
            mid-circuit and final samples in one order, and pay for each mid-circuit outcome.
    """
    if (tally := tally_of(tape)) is None:
        return unchanged(tape)
    bits = tally.bits(tape.operations)
    if tape.shots:
        if tally.reads_mid_circuit and not traverses_tree:
            tape, bits = _measured_mid_circuit(tape, bits, tally.wires)
        return _by_samples(tape, tally.statistic, bits)
    num_outcomes = len(bits) - len(tally.wires)
    if num_outcomes and len(tally.wires) > num_outcomes + 2:
        return _by_flag(tape, tally.statistic, bits)
    return lowered_differentiably(tape)


def lowered_differentiably(tape: QuantumScript) -> Transformed:
    """As ``lowered``, in one tape that PennyLane's own gradient methods can differentiate."""
    if (tally := tally_of(tape)) is None:
        return unchanged(tape)
    statistic, bits = tally.statistic, tally.bits(tape.operations)
    if tape.shots and len(bits) > FEW_BITS and all(map(is_fixed, tape.operations)):
        return lowered(tape)
    if tape.shots and len(bits) > MAX_OUTCOME_WIRES:
        raise CutError(
            f"PennyLane would differentiate these tapes through the probabilities of {len(bits)} "
            f"bits, past the limit of {MAX_OUTCOME_WIRES}. Apply wc.cut_circuit to a QNode and "
            "call that, which has no such limit."
        )
    if not tally.reads_mid_circuit:
        probabilities = qml.probs(tally.wires)
    else:
        tape, bits = _measured_mid_circuit(tape, bits, tally.wires)
        if not tape.shots:
            return _by_expectations(tape, statistic, bits)
        probabilities = qml.probs(op=[MeasurementValue([bit]) for bit in bits])
    return [with_measurements(tape, probabilities)], lambda found: _weighed(statistic, found[0])


def _measured_mid_circuit(
    tape: QuantumScript, bits: Sequence[Bit], wires: Sequence[Hashable], reset: bool = False
) -> tuple[QuantumScript, list[Bit]]:
    """The tape and its bits, with some wires read by mid-circuit measurements at its end."""
    added = {wire: qml.measure(wire, reset).measurements[0] for wire in wires}
    measured = QuantumScript([*tape.operations, *added.values()], tape.measurements, tape.shots)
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
    for each. So only one is, and is reset. It then flags one value of all the outcomes in each
    circuit, which reads the probabilities of the flag and the other wires.
    """
    flag = _split(bits)[1][0]
    tape, bits = _measured_mid_circuit(tape, bits, [flag], reset=True)
    outcomes, wires, places = _split(bits)
    tapes = [
        QuantumScript(
            [*tape.operations, Conditional(MeasurementValue(outcomes, _is(value)), qml.X(flag))],
            [qml.probs([flag, *wires])],
        )
        for value in product((0, 1), repeat=len(outcomes))
    ]

    def result(outputs: Sequence[Any]) -> np.ndarray:
        flagged = np.array(outputs).reshape(len(tapes), 2, -1)[:, 1]
        return _weighed(statistic, flagged.reshape((2,) * len(bits)).transpose(places).ravel())

    return tapes, result


def _is(value: tuple[int, ...]) -> Callable[..., bool]:
    return partial(_equals, value)  # unlike a lambda, it can be sent to a pool's workers


def _equals(value: tuple[int, ...], *bits: Any) -> bool:
    return value == tuple(map(int, bits))


def _weighed(statistic: Any, probabilities: Array) -> Array:
    """A statistic, from the probability of each outcome of its bits in ``qml.probs``'s order."""
    if type(probabilities) is not np.ndarray:
        return statistic.of_probabilities(probabilities)
    possible, width = np.flatnonzero(probabilities > 0), probabilities.size.bit_length() - 1
    bits = possible[:, None] >> np.arange(width)[::-1] & 1
    return statistic(bits.astype(np.int8), probabilities[possible])
