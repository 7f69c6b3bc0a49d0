"""Twirl mid-circuit measurements, such as those of a cut gate, where IBM's client cannot.

IBM's client-side Sampler leaves a random Pauli behind a twirled measurement, and refuses the
circuit if a gate that it does not twirl comes next. So these circuits are twirled here. Each
*binding*, a circuit at one set of angles, becomes several *variants*. A variant flips some qubits
before they are measured, and flips them back afterwards. The same bits are flipped in its samples.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, Qubit
from qiskit.primitives.containers.sampler_pub import SamplerPub

# A circuit's metadata comes back with its result, even in another process.
FLIPS = "wirecut_flips"


def needs_own_twirl(pubs: Sequence[SamplerPub]) -> bool:
    """Return whether some circuit uses a qubit after measuring it, and none has a condition."""
    circuits = [pub.circuit for pub in pubs]
    is_static = not any(circuit.has_control_flow_op() for circuit in circuits)
    return is_static and any(map(_mid_measurements, circuits))


def twirled(pub: SamplerPub, variants: int, rng: np.random.Generator) -> SamplerPub:
    """Twirl a PUB's measurements: each binding becomes ``variants`` that share its shots."""
    width, is_followed = pub.circuit.num_clbits, _mid_measurements(pub.circuit)
    angles = ParameterVector("flip", width)
    circuit = pub.circuit.copy_empty_like()
    for position, step in enumerate(pub.circuit.data):
        if step.name.startswith("measure"):
            angle = angles[circuit.find_bit(step.clbits[0]).index]
            _append_flip(circuit, angle, step.qubits[0])
        circuit.append(step, copy=False)
        if position in is_followed:
            _append_flip(circuit, angle, step.qubits[0])
    flips = _balanced_flips(pub.size, variants, width, rng)
    circuit.metadata = {FLIPS: {"variants": variants, "bits": np.packbits(flips).tobytes().hex()}}
    values = {tuple(angles): np.pi * ~flips.reshape(-1, width)}
    if own := tuple(pub.circuit.parameters):
        values[own] = pub.parameter_values.as_array(own).repeat(variants, axis=0)
    return SamplerPub.coerce((circuit, values, pub.shots // variants))


def untwirled(packed: np.ndarray, width: int, metadata: Mapping[str, Any]) -> np.ndarray:
    """Undo ``twirled`` in one PUB's samples. Those of any other PUB are returned as they are.

    Args:
        packed: A ``BitArray``'s bytes, of shape ``(bindings * variants, shots of each, bytes)``.
        width: The classical bits of one shot.
        metadata: That of the PUB's result.

    Returns:
        The bytes with the flips undone, of shape ``(bindings, variants * shots of each, bytes)``.
    """
    if (note := (metadata.get("circuit_metadata") or {}).get(FLIPS)) is None:
        return packed
    stored = np.unpackbits(np.frombuffer(bytes.fromhex(note["bits"]), np.uint8))
    flips = stored[: len(packed) * width].reshape(len(packed), 1, width)
    # A BitArray has bit 0 as the least significant of its last byte.
    packed = packed ^ np.packbits(flips, axis=-1, bitorder="little")[..., ::-1]
    return packed.reshape(-1, note["variants"] * packed.shape[1], packed.shape[2])


def _balanced_flips(
    bindings: int, variants: int, width: int, rng: np.random.Generator
) -> np.ndarray:
    """Flip each bit in half of the variants, as booleans ``(bindings, variants, width)``."""
    first = rng.integers(2, size=(bindings, 1, width))
    return rng.permuted((first + np.arange(variants)[:, None]) % 2 == 1, axis=1)


def _append_flip(circuit: QuantumCircuit, angle: Any, qubit: Qubit) -> None:
    """Append X if ``angle`` is 0. If it is pi, append Z, which does not affect a measurement."""
    circuit.sx(qubit)
    circuit.rz(angle, qubit)
    circuit.sx(qubit)


def _mid_measurements(circuit: QuantumCircuit) -> set[int]:
    """Return the positions of the measurements whose qubits are used again."""
    found, used_later = set(), set()
    for position, step in reversed(list(enumerate(circuit.data))):
        if step.name.startswith("measure") and step.qubits[0] in used_later:
            found.add(position)
        if step.name not in ("barrier", "delay"):
            used_later.update(step.qubits)
    return found
