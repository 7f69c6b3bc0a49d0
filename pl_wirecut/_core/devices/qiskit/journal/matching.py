"""Check whether a journal's batches hold the circuits of a new batch, in any order."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np

from pl_wirecut._core.devices.call_context import CallContext
from pl_wirecut._core.devices.qiskit.journal.angles import (
    SINGLE_TOLERANCE,
    are_close,
    has_single_precision,
    signature_of,
)
from pl_wirecut._core.devices.qiskit.journal.requests import Request
from pl_wirecut._core.devices.qiskit.structure import ReadoutQubit

SHOTS_ROUNDING = 2
"""How far a circuit's shots may stray from its share, once a calibration has taken its own."""


class Fingerprint(NamedTuple):
    """Sums over a batch's circuits, which rule out most batches without reading them.

    They do not depend on the order, and those of two batches add up to that of their union.

    Attributes:
        circuits: The number of circuits.
        gates: The sum of a checksum of each circuit's backend and gates.
        angles: The sum of all their angles.
        slack: The most by which rounding in single precision can change that sum.
    """

    circuits: int
    gates: int
    angles: float
    slack: float

    @classmethod
    def of(cls, request: Request) -> Self:
        """Return the fingerprint of a request's own circuits, without its readout calibration."""
        own = request.without_calibration()
        gates = sum(crc32(f"{own.backend} {c.gates}".encode()) for c in own.circuits)
        slack = SINGLE_TOLERANCE * np.maximum(1, abs(own.angles)).sum()
        return cls(len(own.circuits), gates, float(own.angles.sum()), float(slack))

    def may_be_union_of(self, *parts: "Fingerprint") -> bool:
        """Return ``False`` if some batches together cannot hold exactly this batch's circuits."""
        circuits, gates, angles, slack = map(sum, zip(*parts, strict=True))
        return (circuits, gates) == self[:2] and abs(angles - self.angles) <= slack


@dataclass
class Query:
    """A batch to look up in a journal.

    Attributes:
        request: The circuits as the script asks for them, with no calibration.
        is_single: Its angles were computed in single precision.
        is_mitigated: The device corrects readout errors.
        calibrated: Takes the indices of some circuits, and their readout qubits. It gives what
            readout mitigation would run for them, or ``None`` if it would refuse.
        context: The call of a QNode that it belongs to.
    """

    request: Request
    is_single: bool
    is_mitigated: bool
    calibrated: Callable[[list[int], list[tuple[ReadoutQubit, ...]]], Request | None]
    context: CallContext

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Sums over the batch's circuits, which rule out most recorded batches cheaply."""
        return Fingerprint.of(self.request)

    @property
    def signature(self) -> float | None:
        """A checksum of the uncut circuit's parameters, if the batch is one round of several."""
        return None if self.context.parameters is None else self._signature_and_slack[0]

    @cached_property
    def _signature_and_slack(self) -> tuple[float, float]:
        return signature_of(self.context.parameters or ())

    def may_have_signature(self, recorded: float | None) -> bool:
        """Return ``False`` if a recorded round belongs to a whole circuit with other angles."""
        if recorded is None or self.signature is None:
            return True
        return abs(recorded - self.signature) <= self._signature_and_slack[1]

    def indices_in(self, recorded: Sequence[Request]) -> list[list[int]] | None:
        """Match the circuits of recorded batches to those of this one.

        Returns:
            For each recorded batch, the index in this one of each of its circuits. No index occurs
            twice, and some may be left over. ``None`` if a recorded circuit has no match.
        """
        in_order = list(range(len(self.request.circuits)))
        if len(recorded) == 1 and self._ran_as(in_order, recorded[0]):
            return [in_order]
        unused, found = set(in_order), []
        for old in recorded:
            indices = list(self._counterparts(old, unused))
            if not self._ran_as(indices, old):
                return None
            found.append(indices)
        return found

    def _is_single_beside(self, old: Request) -> bool:
        return self.is_single or has_single_precision([old.angles])

    def _ran_as(self, indices: list[int], old: Request) -> bool:
        own = old.without_calibration()
        if [self.request.circuits[i].gates for i in indices] != [c.gates for c in own.circuits]:
            return False
        new = (
            self.calibrated(indices, old.readout_qubits)
            if old.readout_qubits
            else self.request.take(indices)
        )
        return new is not None and new.difference_from(old, self._is_single_beside(old)) is None

    @cached_property
    def _by_gates(self) -> dict[str, list[tuple[float, int]]]:
        """The circuits' indices, grouped by their gates and sorted by a sum of their angles."""
        alike = defaultdict(list)
        for index, (circuit, angles) in enumerate(self.request.rows()):
            alike[circuit.gates].append((_projection(angles), index))
        return {gates: sorted(found) for gates, found in alike.items()}

    def _counterparts(self, old: Request, unused: set[int]) -> Iterator[int]:
        """Yield the index of a match for each recorded circuit, and remove it from ``unused``.

        Calibration circuits are skipped. It stops at the first circuit that has no match.
        """
        own, rows = old.without_calibration(), self.request.rows()
        is_single = self._is_single_beside(old)
        growth = sum(c.shots for c in old.circuits) / sum(c.shots for c in own.circuits)
        rounding = SHOTS_ROUNDING if old.readout_qubits else 0
        for circuit, angles in own.rows():
            alike, centre = self._by_gates.get(circuit.gates, []), _projection(angles)
            reach = 2 * SINGLE_TOLERANCE * np.maximum(1, abs(angles)).sum()
            start = bisect_left(alike, (centre - reach, -1))
            stop = bisect_right(alike, (centre + reach, len(rows)))
            near = sorted(
                (max(rounding, abs(rows[i][0].shots - growth * circuit.shots)), i)
                for _, i in alike[start:stop]
                if i in unused
            )
            equal = (i for _, i in near if are_close(rows[i][1], angles, is_single).all())
            if (index := next(equal, None)) is None:
                return
            unused.remove(index)
            yield index


def _projection(angles: np.ndarray) -> float:
    """Sum angles with unequal weights, so that shifts of different gates give different sums."""
    return float(angles @ np.linspace(1, 2, len(angles)))
