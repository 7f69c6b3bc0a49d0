"""Backpropagation: the device simulates in the caller's framework, which differentiates it."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device, ExecutionConfig
from pennylane.math import Interface

from pl_wirecut._compat.autograd_broadcasting import with_broadcast_rotations_as_matrices
from pl_wirecut._compat.mixed_probabilities import with_probabilities_from_diagonals
from pl_wirecut._core.devices.preparation import with_workarounds
from pl_wirecut._core.devices.traits import is_unaltered
from pl_wirecut._core.execution.backpropagation.matrices import with_matrices
from pl_wirecut._core.execution.backpropagation.merging import merge
from pl_wirecut._core.execution.device_executor import execute, preprocessed
from pl_wirecut._core.operators.tapes import Tapes, Transformed, followed_by, with_measurements
from pl_wirecut._core.subexperiments.branches import BranchDensityMatrix


def backpropagate(
    device: Device, tapes: Tapes, interface: Interface, may_rewrite: bool
) -> Sequence[Any]:
    """Simulate circuits that have no shots and no mid-circuit measurement, differentiably.

    Args:
        device: A simulator that supports backpropagation.
        tapes: The subexperiments.
        interface: The framework of their parameters.
        may_rewrite: Whether the circuits may be merged and rewritten for speed. That is done only
            for a PennyLane simulator with no noise model and no subclass.

    Returns:
        Each circuit's result, in that framework.
    """
    if isinstance(tapes[0].measurements[0], BranchDensityMatrix):
        tracker, device = device.tracker, DefaultMixed(seed=0)  # the branches' wires are memory
        device.tracker = tracker
        tapes = [with_measurements(t, qml.density_matrix(t.measurements[0].wires)) for t in tapes]
    batch: Transformed = [with_workarounds(device, None, tape) for tape in tapes], tuple
    if may_rewrite and is_unaltered(device):
        batch = merge(batch[0], amplitudes_per_wire=4 if type(device) is DefaultMixed else 2)
        if type(device) is DefaultQubit and interface in (Interface.JAX, Interface.JAX_JIT):
            batch = list(map(with_matrices, batch[0])), batch[1]
    if isinstance(device, DefaultQubit) and interface == Interface.AUTOGRAD:
        batch = list(map(with_broadcast_rotations_as_matrices, batch[0])), batch[1]
    if isinstance(device, DefaultMixed) and interface != Interface.NUMPY:
        batch = followed_by(batch, with_probabilities_from_diagonals)
    config = ExecutionConfig(gradient_method="backprop", interface=interface)
    return execute(device, *preprocessed(device, batch, config))
