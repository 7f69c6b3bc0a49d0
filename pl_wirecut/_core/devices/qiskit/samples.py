"""A job's measured bits, held eight to a byte.

The bits run through the job's bindings in order, and through each binding shot by shot, with no
padding in between. A journal stores the same bytes.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from pl_wirecut._core.devices.qiskit.batching import JobPlan


def pack_bits(bindings: Iterable[np.ndarray]) -> bytes:
    """Pack boolean arrays of shape ``(shots, width)`` into bytes, reading one array at a time."""
    parts, left_over = [], np.zeros(0, dtype=bool)
    for bits in bindings:
        flat = np.concatenate([left_over, bits], axis=None)
        whole_bytes, left_over = np.split(flat, [len(flat) - len(flat) % 8])
        parts.append(np.packbits(whole_bytes).tobytes())
    return b"".join([*parts, np.packbits(left_over).tobytes()])


class PackedSamples:
    """The samples of a batch. Only the circuit that is asked for is unpacked.

    Args:
        widths: The classical bits of each circuit.
        jobs: Each job's plan, and its bits from ``pack_bits``.
    """

    def __init__(self, widths: Sequence[int], jobs: Iterable[tuple[JobPlan, bytes]]) -> None:
        self._widths = widths
        # For each binding of a circuit: its job's bytes, its first bit there, and its size.
        self._spans: dict[int, list[tuple[bytes, int, int]]] = defaultdict(list)
        self._regions: dict[int, list[int]] = defaultdict(list)
        for plan, packed in jobs:
            start = 0
            for region, index in chain.from_iterable(plan.rows):
                size = plan.shots * widths[index]
                self._spans[index].append((packed, start, size))
                self._regions[index].append(region)
                start += size

    def shots(self, index: int) -> int:
        """Return the number of shots that the circuit with this index was given."""
        return sum(self._sizes(index))

    def bits(self, index: int) -> np.ndarray:
        """Unpack all of one circuit's shots, as booleans of shape ``(shots, width)``."""
        spans, filled = self._spans[index], 0
        flat = np.empty(self.shots(index) * self._widths[index], dtype=bool)
        for packed, start, size in spans:
            first_byte, skipped = divmod(start, 8)
            own = np.frombuffer(packed, np.uint8, -(-(skipped + size) // 8), first_byte)
            flat[filled : filled + size] = np.unpackbits(own)[skipped : skipped + size]
            filled += size
        bits = flat.reshape(-1, self._widths[index])
        return bits[self._order(index)] if any(self._regions[index]) else bits

    def regions(self, index: int) -> np.ndarray:
        """Return the region of the chip that gave each of a circuit's shots, shape ``(shots,)``."""
        return np.repeat(self._regions[index], self._sizes(index))[self._order(index)]

    def _sizes(self, index: int) -> list[int]:
        return [size // self._widths[index] for _, _, size in self._spans[index]]

    def _order(self, index: int) -> np.ndarray:
        """Interleave a circuit's bindings, so that each part of a shot vector sees every region."""
        times = np.concatenate([np.arange(size) / size for size in self._sizes(index)])
        return np.argsort(times, kind="stable")
