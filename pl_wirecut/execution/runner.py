"""The device that a cut QNode holds. It hands every circuit to the user's device."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pennylane as qml
from pennylane.devices import DefaultQubit, Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pl_wirecut.devices.traits import traits_of
from pl_wirecut.execution.batch import distinct_operations
from pl_wirecut.execution.bridges import check_torch, run_eagerly
from pl_wirecut.execution.derivatives import Tapes, method_for, run_plainly
from pl_wirecut.execution.items import item_by_item, split_items
from pl_wirecut.execution.jax_bridge import run_in_jax
from pl_wirecut.execution.opening import hidden_parameters, opened
from pl_wirecut.execution.rounds import Host, check_hosted, is_hosted
from pl_wirecut.execution.settings import backpropagates, kind_of, suited
from pl_wirecut.execution.simulators import short_cut
from pl_wirecut.execution.simulators.keys import key_of, seeded_from
from pl_wirecut.execution.simulators.matrices import (
    with_broadcast_rotations_as_matrices,
    with_matrices,
)
from pl_wirecut.execution.simulators.merging import merge
from pl_wirecut.support.arrays import is_fixed, is_jitting

K = TypeVar("K")
JAX = (Interface.JAX, Interface.JAX_JIT)
BACKPROP = ("best", "backprop")


class Runner(Device):
    """Chooses how to run and differentiate a batch once it has seen all of its circuits.

    PennyLane decides from the first circuit alone. So this device claims backpropagation, which
    makes PennyLane pass the circuits on untouched, and then honours the QNode's own settings.
    Its attributes, such as its wires and tracker, are those of the device that it wraps.
    """

    device: Device

    def __init__(self, device: Device) -> None:
        object.__setattr__(self, "device", device)

    def __getattr__(self, name: str) -> Any:
        if name == "device":  # absent while a copy is being made
            raise AttributeError(name)
        return getattr(self.device, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.device, name, value)

    def __reduce__(self) -> tuple:
        return Runner, (self.device,)

    def __repr__(self) -> str:
        return repr(self.device)

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def wires(self) -> qml.wires.Wires:
        return self.device.wires

    @property
    def shots(self) -> qml.measurements.Shots:
        return self.device.shots

    @property
    def tracker(self) -> qml.Tracker:
        return self.device.tracker

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return True

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Any = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        return replace(
            config,
            gradient_method="backprop",
            use_device_gradient=True,
            use_device_jacobian_product=False,
            device_options={"asked": config.device_options.get("asked", config)},
        )

    def execute(self, circuits: Tapes, execution_config: ExecutionConfig | None = None) -> Any:
        if isinstance(circuits, QuantumScript):
            return self.execute([circuits], execution_config)[0]
        asked = self.setup_execution_config(execution_config).device_options["asked"]
        for tape in filter(is_hosted, circuits):
            check_hosted(tape, asked.derivative_order)
        if asked.interface == Interface.NUMPY:  # PennyLane looks only at the gates' data
            hidden = [
                p for op in distinct_operations(circuits).values() for p in hidden_parameters(op)
            ]
            asked = replace(asked, interface=Interface(qml.math.get_interface(0.0, *hidden)))
        return _in_groups(circuits, kind_of, lambda _, tapes: self._run(tapes, asked))

    def _run(self, circuits: Tapes, asked: ExecutionConfig) -> Sequence[Any]:
        """The results of circuits of one kind."""
        in_framework = backpropagates(self.device, circuits, asked)
        if not in_framework and asked.interface != Interface.NUMPY:
            circuits = opened(circuits, asked)
        if not in_framework and short_cut.applies(self.device, circuits, asked):
            return short_cut.run(self.device, circuits, asked)
        tapes, config = suited(self.device, circuits, asked)
        has_shots = bool(tapes[0].shots)
        key = key_of(self.device) if has_shots else None
        device_for = partial(self._device_for, asked, is_hosted(tapes[0]))
        in_jax = config.interface in JAX or (has_shots and is_jitting())
        if in_jax or is_hosted(tapes[0]):
            method = method_for(device_for(None), config, tapes[0])
            if method is not None and in_jax:
                return run_in_jax(tapes, item_by_item(method), device_for, key)
            if method is not None:  # PennyLane's bridges would give a second derivative of 0
                has_gradient = config.gradient_method is not None
                return run_eagerly(tapes, item_by_item(method), device_for(key), has_gradient)
        if in_framework:
            tapes, restore = _shaped_for_backpropagation(self.device, tapes, config)
        else:
            tapes, restore = split_items(tapes)
        return restore(_run_in_pennylane(tapes, device_for(key), config, in_framework))

    def _device_for(self, asked: ExecutionConfig, hosts: bool, key: Any) -> Device:
        device = seeded_from(self.device, key)
        return Host(partial(_run_round, device, asked)) if hosts else device


def _run_in_pennylane(
    tapes: Tapes, device: Device, config: ExecutionConfig, in_framework: bool
) -> Sequence[Any]:
    run = partial(
        qml.execute,
        device=device,
        interface=config.interface,
        mcm_method=config.mcm_config.mcm_method,
        executor_backend=config.executor_backend,
    )
    differentiate = partial(
        run,
        diff_method=config.gradient_method,
        grad_on_execution=config.grad_on_execution or "best",
        max_diff=config.derivative_order,
        device_vjp=config.use_device_jacobian_product,
        gradient_kwargs=dict(config.gradient_keyword_arguments),
    )
    if config.interface == Interface.NUMPY or in_framework:
        return differentiate(tapes)
    if config.interface == Interface.TORCH:
        check_torch(p for op in distinct_operations(tapes).values() for p in op.data)
    # PennyLane's Jacobians trip over a batch in which only some circuits have trainable gates.
    return _in_groups(
        tapes,
        lambda tape: all(map(is_fixed, tape.operations)),
        lambda are_fixed, group: run(group) if are_fixed else differentiate(group),
    )


def _in_groups(
    tapes: Tapes, key: Callable[[QuantumScript], K], run: Callable[[K, Tapes], Sequence[Any]]
) -> tuple:
    """Run the circuits that share a key together, and give the results in the first order."""
    keys = list(map(key, tapes))
    results = {
        shared: iter(run(shared, [t for t, k in zip(tapes, keys, strict=True) if k == shared]))
        for shared in dict.fromkeys(keys)
    }
    return tuple(next(results[k]) for k in keys)


def _run_round(device: Device, asked: ExecutionConfig, tapes: Tapes) -> Sequence[Any]:
    config = ExecutionConfig(mcm_config=asked.mcm_config)
    if short_cut.applies(device, tapes, config):
        return short_cut.sample(device, tapes)
    tapes, config = suited(device, tapes, config)
    return run_plainly(device, tapes, config.mcm_config.mcm_method)


@qml.QueuingManager.stop_recording()
def _shaped_for_backpropagation(
    device: Device, tapes: Tapes, config: ExecutionConfig
) -> tuple[Tapes, Callable[[Sequence], tuple]]:
    traits = traits_of(device)
    if tapes[0].shots or not traits.backpropagates or config.gradient_method not in BACKPROP:
        return tapes, tuple
    tapes, unmerge = merge(tapes, amplitudes_per_wire=2 if traits.state_vector else 4)
    if config.interface in JAX and type(device) is DefaultQubit:
        tapes = list(map(with_matrices, tapes))
    elif config.interface == Interface.AUTOGRAD and type(device) is DefaultQubit:
        tapes = list(map(with_broadcast_rotations_as_matrices, tapes))
    return tapes, unmerge
