"""A device's capabilities, as far as cutting depends on them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, ExecutionConfig

Coupling = Sequence[tuple[int, int]]

TREE_TRAVERSAL_DEVICES = ("default.qubit", "lightning.qubit", "lightning.kokkos", "lightning.gpu")
LIGHTNING = "pennylane_lightning.lightning_qubit.lightning_qubit"
DEVICE_METHODS = ("execute", "preprocess", "preprocess_transforms")


@dataclass(frozen=True)
class Traits:
    """A device's capabilities. A device can state its own with a ``cutting_traits()`` method.

    Attributes:
        name: The device's name in messages.
        wires: The labels that fragments may use, or ``None`` for any number of them.
        state_vector: It returns a state vector, for a broadcast batch too.
        density_matrix: It is a plain ``default.mixed``, so a wider one can stand in for it.
        shares_branches: It is a plain state-vector simulator, so the executor that shares the gates
            of a fragment's branches can stand in for it. The cut QNode turns this and
            ``density_matrix`` off where the circuits must be ones that the device itself can run.
        backpropagates: It simulates in the caller's framework, and broadcasts.
        mcm_method: The ``mcm_method`` that measures and resets without adding a wire, if any.
        prefers_dynamic: ``protocol="auto"`` should pick dynamic circuits where it can.
        needs_shots: It cannot return exact values.
        cut_coupling: On a sparse chip, maps k to the edges, among qubits ``0..k-1``, that the
            gates of a k-wire cut's basis change should keep to. So that the device can lay those
            gates out, they then stand between two ``qml.Barrier``, whose i-th wire is qubit i.
        host_seed: If the device keeps a journal of its jobs to replay, gives the seed of each cut
            QNode that has none, so that a script that is run again makes the same random choices.
        prefers_rounds: ``protocol="auto"`` may choose circuits while it runs, as the device has no
            queue. The cut QNode turns this off where the circuits must be known in advance.
        calibration_share: The fraction of the shots that it spends on calibrating its readout. It
            takes them from the circuits, except any that must run exactly their shots.
        takes_reductions: It is one of this package's devices, and accepts a ``SampleReduction``:
            the measurement that reduces sampled bits to a vector of means. Any other device
            receives only PennyLane's own measurements.
        may_add_noise: It may attach noise to any gate that it is given, even to ``qml.Identity``.
        is_simulator: It is one of PennyLane's simulators, whose time doubles with each wire.
        has_noise_model: It inserts noise channels between the gates, or a transform above the cut
            may.
        has_old_journal: It keeps a journal that release 0.2 began.
        packs: It runs circuits side by side, and only those with equal shots on the same qubits.
        measures_mid_circuit: It can measure and reset mid-circuit, even if it has no
            ``mcm_method`` because it cannot condition a gate on the outcome.
        splits_untrained: Autograd and Torch must send the circuits that have no trained gate as a
            batch of their own. Release 0.2 did, and a pool must share out its batches alike.
    """

    name: str = "the device"
    wires: tuple[Hashable, ...] | None = None
    state_vector: bool = False
    backpropagates: bool = False
    mcm_method: str | None = None
    prefers_dynamic: bool = False
    needs_shots: bool = False
    cut_coupling: Callable[[int], Coupling] | None = None
    host_seed: Callable[[], int] | None = None
    prefers_rounds: bool = False
    calibration_share: float = 0.0
    takes_reductions: bool = False
    may_add_noise: bool = False
    has_old_journal: bool = False
    splits_untrained: bool = False
    density_matrix: bool = False
    shares_branches: bool = False
    has_noise_model: bool = False
    is_simulator: bool = False
    packs: bool = False
    measures_mid_circuit: bool = False

    def must_defer(self, has_conditions: bool) -> bool:
        """Return whether a circuit's mid-circuit measurements must be deferred to spare wires."""
        return self.mcm_method is None and (has_conditions or not self.measures_mid_circuit)

    def without_stand_ins(self) -> "Traits":
        """Return the traits for circuits that must go to the device's own ``execute``."""
        return replace(self, density_matrix=False, shares_branches=False)


def traits_of(device: qml.devices.Device) -> Traits:
    """Return the capabilities that a device states, or else those that are known of its class."""
    if hasattr(device, "cutting_traits"):
        return device.cutting_traits()
    backpropagates = isinstance(device, DefaultQubit | DefaultMixed) and (
        device.supports_derivatives(ExecutionConfig(gradient_method="backprop"))
    )
    is_mixed, is_plain = isinstance(device, DefaultMixed), is_unaltered(device)
    return Traits(
        name=device.name,
        wires=None if device.wires is None else tuple(device.wires),
        state_vector=backpropagates and isinstance(device, DefaultQubit),
        backpropagates=backpropagates,
        mcm_method=_native_mcm_method(device),
        prefers_rounds=traverses_trees(device) or is_mixed,
        is_simulator=traverses_trees(device) or is_mixed,
        may_add_noise=not is_plain,
        has_noise_model=not is_plain and _has_noise_model(device),
        density_matrix=is_plain and is_mixed and not device.readout_err,
        shares_branches=(is_plain and not is_mixed) or _is_other_lightning(device),
    )


def traverses_trees(device: qml.devices.Device) -> bool:
    """Return whether a device is a PennyLane simulator that supports ``"tree-traversal"``."""
    return isinstance(device, DefaultQubit) or device.name in TREE_TRAVERSAL_DEVICES


def is_unaltered(device: qml.devices.Device) -> bool:
    """Return whether a device is an unmodified default.qubit, default.mixed or lightning.qubit.

    That means no subclass, ``qml.add_noise`` model, replaced method, workers or approximate
    sampling. Only then is a faster way of running circuits sure to give the same results.
    """
    if type(device) not in (DefaultQubit, DefaultMixed) and type(device).__module__ != LIGHTNING:
        return False
    options = device.setup_execution_config().device_options
    is_patched = not vars(device).keys().isdisjoint(DEVICE_METHODS)
    return not (is_patched or options.get("max_workers") or options.get("mcmc"))


def _has_noise_model(device: qml.devices.Device) -> bool:
    models = qml.add_noise.tape_transform, qml.noise.insert.tape_transform
    steps = device.preprocess_transforms(device.setup_execution_config())
    return any(step.tape_transform in models for step in steps)


def _is_other_lightning(device: qml.devices.Device) -> bool:
    """Return whether a device is an unmodified Lightning for other hardware, in one process."""
    return (
        device.name in TREE_TRAVERSAL_DEVICES
        and type(device).__module__.startswith("pennylane_lightning.")
        and type(device).__module__ != LIGHTNING
        and vars(device).keys().isdisjoint(DEVICE_METHODS)
        and not getattr(device, "_mpi", False)
    )


def _native_mcm_method(device: qml.devices.Device) -> str | None:
    if traverses_trees(device):
        return "tree-traversal"
    declared = device.capabilities.supported_mcm_methods if device.capabilities else ()
    return next((m for m in ("tree-traversal", "device", "one-shot") if m in declared), None)
