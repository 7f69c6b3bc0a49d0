"""Rewrite a subexperiment for one device. This is where a device's quirks are worked around.

Each workaround is a file in ``pl_wirecut/_compat``. Those that rewrite a circuit for a device are
applied here, except those for backpropagation, which are in ``execution/backpropagation``.
"""

from collections.abc import Iterator, Sequence

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device
from pennylane.tape import QuantumScript

from pl_wirecut._compat.braket_probabilities import with_sorted_probabilities
from pl_wirecut._compat.braket_samples import is_braket, with_samples_of_z
from pl_wirecut._compat.clifford_gates import is_clifford, with_named_gates
from pl_wirecut._compat.mixed_states import (
    with_density_matrices_in_order,
    with_later_states_as_gates,
)
from pl_wirecut._compat.tree_traversal import without_leading_state, without_vanishing_branches
from pl_wirecut._core.devices.traits import Traits, traverses_trees
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.tapes import Transformed, followed_by, mid_measurements, unchanged
from pl_wirecut._core.subexperiments.lowering import are_constant, lowered, lowered_differentiably
from pl_wirecut._core.subexperiments.reduction import reduction_of

MOST_SAMPLED_BITS = 2**25
"""The most sampled bits that are held at once, before reduction. Devices use 8 bytes for each."""


def for_device(
    device: Device, traits: Traits, mcm_method: str | None, tape: QuantumScript
) -> Transformed:
    """Rewrite a subexperiment as tapes that a device's own preprocessing can take.

    Args:
        device: It gets only PennyLane's own measurements, unless it is one of ours.
        traits: The device's capabilities.
        mcm_method: How the device will measure mid-circuit.
        tape: The subexperiment. If it ends in a ``SampleReduction``, it is not broadcast.

    Returns:
        The tapes, and a function from their results to the subexperiment's.
    """
    is_tree = mcm_method == "tree-traversal" and traverses_trees(device)
    tapes, finish = unchanged(tape) if traits.takes_reductions else lowered(tape, is_tree)
    batch = [with_workarounds(device, mcm_method, each) for each in tapes], finish
    if tape.shots:
        return followed_by(batch, with_samples_of_z) if is_braket(device) else batch
    return followed_by(batch, lambda each: with_sorted_probabilities(each, traits.wires))


def for_any_device(traits: Traits, batch: Transformed) -> Transformed:
    """Rewrite subexperiments for a user who may run and differentiate them on any device.

    Args:
        traits: What is known of the device.
        batch: The subexperiments and their post-processing function.

    Returns:
        The tapes, and their post-processing function. Unless the device is known to be one of
        ours, ``lowered_differentiably`` has rewritten their measurements.
    """
    is_constant = are_constant(batch[0])

    def plain(tape: QuantumScript) -> Transformed:
        tape = with_density_matrices_in_order(tape)
        made = (
            unchanged(tape)
            if traits.takes_reductions
            else lowered_differentiably(tape, is_constant)
        )
        return followed_by(made, lambda each: with_sorted_probabilities(each, traits.wires))

    return followed_by(batch, plain)


def with_workarounds(device: Device, mcm_method: str | None, tape: QuantumScript) -> QuantumScript:
    """Rewrite the gates of a circuit that this device is known to get wrong."""
    if mcm_method not in (None, "deferred"):
        # These two also go to a pool, whose members may be any simulators.
        tape = without_leading_state(tape)
        if not tape.shots and not isinstance(device, DefaultQubit):
            tape = without_vanishing_branches(tape)
    if isinstance(device, DefaultMixed):
        return with_later_states_as_gates(with_density_matrices_in_order(tape))
    return with_named_gates(tape) if is_clifford(device) else tape


def with_measurements_deferred(device: Device, tape: QuantumScript) -> QuantumScript:
    """Defer a circuit's mid-circuit measurements, onto the device's spare wires.

    Raises:
        CutError: If the device has too few spare wires.
    """
    if not mid_measurements(tape):
        return tape
    used = tape.wires
    numbered = qml.map_wires(tape, {w: i for i, w in enumerate(used)})[0][0]
    deferred = qml.defer_measurements(numbered)[0][0]
    added = sorted(deferred.wires.toset() - set(range(len(used))))
    free = [w for w in device.wires or range(len(used) + len(added)) if w not in used]
    if len(added) > len(free):
        raise CutError(
            f"Here {device.name} can only defer mid-circuit measurements, so a fragment of "
            f"{len(used)} wires needs {len(added)} spare, but it has {len(free)}. "
            "Give it more wires, or use default.qubit or lightning.qubit with diff_method='best'."
        )
    labels = dict(enumerate(used)) | dict(zip(added, free, strict=False))
    return qml.map_wires(deferred, labels)[0][0]


def sampled_bits(traits: Traits, tape: QuantumScript) -> int:
    """Return the number of raw bits, over all shots, that a device returns for a subexperiment.

    It is 0 without a ``SampleReduction``, and on our own devices, which reduce the bits themselves.
    """
    if traits.takes_reductions or (reduction := reduction_of(tape)) is None:
        return 0
    return reduction.num_bits * (tape.shots.total_shots or 0)


def within_memory(bits: Sequence[int]) -> Iterator[slice]:
    """Split circuits into consecutive batches whose raw samples fit in memory together.

    ``bits`` has the number of bits that each circuit samples.
    """
    start, held = 0, 0
    for i, more in enumerate(bits):
        if held and held + more > MOST_SAMPLED_BITS:
            yield slice(start, i)
            start, held = i, 0
        held += more
    yield slice(start, len(bits))
