"""Read one circuit's shots, however its provider writes them.

Aer writes outcomes in hexadecimal, and IQM, IonQ and AQT in binary. Some list each shot (the
"memory") and others only count them. In all of them classical bit 0 is the least significant.
"""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pl_wirecut._core.devices.qiskit.transports.base import PartialReply, UnreadableReply

# The number that each of a reply's outcomes stands for.
Reading = dict[Hashable, int]

DIGITS = {2: re.compile("(0b)?[01]+"), 16: re.compile("(0x)?[0-9a-f]+")}


def bits_of(data: Any, shots: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Decode one circuit's result into booleans of shape ``(shots, width)``.

    Args:
        data: The ``data`` of an experiment's result, with its ``memory`` or ``counts``.
        shots: The shots that were asked for.
        width: The number of classical bits.
        rng: Shuffles the shots, if there are only counts.
    """
    memory, counts = _memory(data), _counts(data)
    if not memory and not counts:
        raise PartialReply("a circuit has neither shots nor counts")
    for found in (len(memory), counts.total()):
        if 0 < found < shots:
            raise PartialReply(f"a circuit has {found} of its {shots} shots")
    if not memory:
        # Shots are paired and sliced later, so their order must be as random as a real run's.
        outcomes = sorted(counts.elements(), key=str)
        memory = [outcomes[i] for i in rng.permutation(len(outcomes))]
    reading = _agreed_reading(Counter(memory), counts, width)
    packed = b"".join(number.to_bytes(-(-width // 8), "little") for number in reading.values())
    octets = np.frombuffer(packed, np.uint8).reshape(len(reading), -1)
    rows = np.unpackbits(octets, axis=1, count=width, bitorder="little").view(bool)
    row_of = {outcome: row for row, outcome in enumerate(reading)}
    return rows[[row_of[outcome] for outcome in memory[:shots]]]


def _memory(data: Any) -> Sequence[Hashable]:
    memory = getattr(data, "memory", None)
    memory = [] if memory is None else list(memory)
    if not all(issubclass(kind, str | Integral) for kind in set(map(type, memory))):
        raise UnreadableReply(f"its shots are not strings of bits, but such as {memory[0]!r}")
    return memory


def _counts(data: Any) -> Counter:
    counts = getattr(data, "counts", None) or {}
    if not isinstance(counts, Mapping) or not all(
        isinstance(n, Real) and float(n) >= 0 and float(n).is_integer() for n in counts.values()
    ):
        raise UnreadableReply("its counts are not whole numbers of shots")
    return Counter({outcome: int(n) for outcome, n in counts.items() if n})


def _agreed_reading(shots: Counter, counts: Counter, width: int) -> Reading:
    """Return the one decoding of the shots, binary or hexadecimal, that agrees with the counts."""
    readings = _readings(shots, width)
    if counts:
        totals = [_totals(counts, reading) for reading in _readings(counts, width)]
        readings = [reading for reading in readings if _totals(shots, reading) in totals]
    if not readings:
        raise UnreadableReply("its shots do not add up to its counts")
    if readings[0] != readings[-1]:
        outcome = next(
            outcome for outcome in shots if readings[0][outcome] != readings[-1][outcome]
        )
        raise UnreadableReply(
            f"the outcome {outcome!r} of {width} bits may be binary or hexadecimal"
        )
    return readings[0]


def _readings(outcomes: Collection[Hashable], width: int) -> list[Reading]:
    """Decode outcomes into numbers, once for each base in which they all fit ``width`` bits."""
    readings, misfit = [], None
    for base in DIGITS:
        reading = {outcome: _number(outcome, base, width) for outcome in outcomes}
        misfits = [outcome for outcome, number in reading.items() if not 0 <= number < 2**width]
        if misfits:
            misfit = misfit or misfits[0]
        else:
            readings.append(reading)
    if not readings:
        raise UnreadableReply(f"outcomes such as {misfit!r} are not {width} bits in any one base")
    return readings


def _number(outcome: Hashable, base: int, width: int) -> int:
    """Parse an outcome in this base, or return -1 if it is not written in it."""
    if isinstance(outcome, Integral):
        return int(outcome)
    text = str(outcome).replace(" ", "").lower()  # Spaces stand between registers.
    is_binary = DIGITS[2].fullmatch(text) and (text.startswith("0b") or len(text) == width)
    if not DIGITS[base].fullmatch(text) or (is_binary and base != 2):
        return -1
    if text.isdigit() and len(text) > width:  # Bits of something else, such as all the qubits.
        return -1
    return int(text, base)


def _totals(counts: Counter, reading: Reading) -> Counter:
    totals: Counter = Counter()
    for outcome, count in counts.items():
        totals[reading[outcome]] += count
    return totals
