"""Describe a batch of circuits in a form that outlasts the process and the transpiler's version."""

import json
import zlib
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from typing import NamedTuple, Self

import numpy as np

from pl_wirecut._core.devices.qiskit.journal.angles import are_close
from pl_wirecut._core.devices.qiskit.structure import (
    Experiment,
    ReadoutQubit,
    Structure,
    is_calibration,
)


class CircuitKey(NamedTuple):
    """One circuit of a request. ``gates`` is a digest of its structure."""

    gates: str
    shots: int
    num_angles: int


class Request(NamedTuple):
    """A batch of circuits, as a journal records and compares it.

    Attributes:
        backend: The backend's name.
        circuits: Each circuit's structure and shots.
        angles: All the circuits' angles, end to end.
        readout_qubits: With readout mitigation, where each circuit's bits are measured. They are
            recorded, after an @ behind the first digest, but not compared: a chip's best qubits
            change.
    """

    backend: str
    circuits: list[CircuitKey]
    angles: np.ndarray
    readout_qubits: list[tuple[ReadoutQubit, ...]]

    @classmethod
    def of(
        cls,
        backend: str,
        experiments: Sequence[Experiment],
        readout_qubits: list[tuple[ReadoutQubit, ...]],
    ) -> Self:
        """Describe a batch of experiments on the backend with this name."""
        digest = cache(_digest)
        written = [e.as_written or (e.structure, e.angles) for e in experiments]
        circuits = [
            CircuitKey(digest(structure), e.shots, len(own))
            for e, (structure, own) in zip(experiments, written, strict=True)
        ]
        angles = np.concatenate([[], *(own for _, own in written)])
        return cls(str(backend), circuits, angles, readout_qubits)

    @classmethod
    def from_columns(cls, backend: str, circuits: bytes, angles: bytes) -> Self:
        """Decode a request from the columns of a journal's row."""
        first, *others = (CircuitKey(*circuit) for circuit in unpack(circuits))
        gates, _, note = first.gates.partition("@")
        readout_qubits = [
            tuple(ReadoutQubit(*readout_qubit) for readout_qubit in own)
            for own in json.loads(note or "[]")
        ]
        listed = [first._replace(gates=gates), *others]
        return cls(backend, listed, np.frombuffer(zlib.decompress(angles), "<f8"), readout_qubits)

    def columns(self) -> tuple[str, bytes, bytes]:
        """Encode the request as the backend, circuits and angles columns of a journal's row."""
        first, *others = self.circuits
        if self.readout_qubits:
            first = first._replace(gates=f"{first.gates}@{json.dumps(self.readout_qubits)}")
        angles = zlib.compress(self.angles.astype("<f8").tobytes())
        return self.backend, pack([first, *others]), angles

    def rows(self) -> list[tuple[CircuitKey, np.ndarray]]:
        """Return each circuit with its own angles."""
        ends = np.cumsum([circuit.num_angles for circuit in self.circuits])
        return list(zip(self.circuits, np.split(self.angles, ends[:-1]), strict=True))

    def take(self, indices: Sequence[int]) -> Self:
        """Return the request for the circuits with these indices, without readout mitigation."""
        rows = self.rows()
        angles = np.concatenate([[], *(rows[i][1] for i in indices)])
        return type(self)(self.backend, [rows[i][0] for i in indices], angles, [])

    def without_calibration(self) -> Self:
        """Return the request without the readout calibration's circuits, which come last."""
        return self.take(range(len(self.readout_qubits))) if self.readout_qubits else self

    def difference_from(self, old: Self, is_single: bool) -> str | None:
        """Describe the first difference from a recorded request, or return ``None`` if none.

        With ``is_single``, the angles need only agree to single precision.
        """
        if self.backend != old.backend:
            return f"the backend is {self.backend}, and was {old.backend}"
        if len(self.circuits) != len(old.circuits):
            return f"it has {len(self.circuits)} circuits, and had {len(old.circuits)}"
        for number, (now, then) in enumerate(zip(self.circuits, old.circuits, strict=True)):
            # Format version 1 left out the qubits of a calibration.
            if then.gates not in (now.gates, now.gates.partition(" of ")[0]):
                return f"circuit {number} has other gates or measurements"
            if now.shots != then.shots:
                return f"circuit {number} has {now.shots} shots, and had {then.shots}"
        moved = np.flatnonzero(~are_close(self.angles, old.angles, is_single))
        if not moved.size:
            return None
        first, starts = moved[0], np.cumsum([0, *(c.num_angles for c in self.circuits)])
        number = int(np.searchsorted(starts, first, side="right")) - 1
        return (
            f"angle {first - starts[number]} of circuit {number} is {self.angles[first]:.12g}, "
            f"and was {old.angles[first]:.12g}"
        )


def pack(value: Sequence) -> bytes:
    """Encode nested lists of numbers and strings as compressed JSON."""
    return zlib.compress(json.dumps(value, default=int).encode())


def unpack(data: bytes) -> list:
    """Decode compressed JSON."""
    return json.loads(zlib.decompress(data))


def _digest(structure: Structure) -> str:
    """Hash a circuit's structure. This is part of the file format: a change breaks old journals."""
    if is_calibration(structure):
        return f"{structure[0].name} of {list(structure[0].qubits)}"
    steps = [
        [name, qubits, num_angles, condition and [condition.bits, condition.truth_table.hex()]]
        for name, qubits, num_angles, condition in structure
    ]
    return sha256(json.dumps(steps).encode()).hexdigest()[:32]
