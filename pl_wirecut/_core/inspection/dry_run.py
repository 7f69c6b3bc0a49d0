"""Count what a call of a cut QNode would run, by making it on a stand-in for its device.

The stand-in answers with random bits. So the count passes through the same protocols, gradient
rules and batches as a real call, and no circuit reaches the device.
"""

import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, MCMConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_wirecut._core.arrays import Array, as_vector
from pl_wirecut._core.devices.traits import Traits, traits_of
from pl_wirecut._core.devices.usage import Meter, Usage, count_shots, has_meter
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.rounds import random_result
from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.operators.tapes import Tapes, distinct_operations
from pl_wirecut._core.qnode import as_run, cut_with


class DryRunDevice(Device):
    """Stands in for a device: it prices the batches that it is given, and makes up their results.

    Args:
        device: The user's device, which runs nothing.
        as_bound: Whether the circuits of a real call may differ, so that their cost is bounded.
        scale: Each circuit is priced at so many times its shots.

    Attributes:
        usage: The cost of the batches so far.
        circuits: The number of their circuits.
    """

    def __init__(self, device: Device, as_bound: bool, scale: int = 1) -> None:
        super().__init__(wires=device.wires)
        self._traits = replace(traits_of(device), takes_reductions=True, may_add_noise=False)
        self._metered = device if has_meter(device) else None
        self._meter: Meter = device.usage_meter() if self._metered else count_shots
        self._as_bound, self._scale, self._rng = as_bound, scale, np.random.default_rng(0)
        self.usage, self.circuits = self._meter((), False), 0

    def cutting_traits(self) -> Traits:
        return self._traits

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        return config or ExecutionConfig()

    def preprocess_transforms(self, config: ExecutionConfig | None = None) -> qml.CompilePipeline:
        if self._metered:
            return self._metered.preprocess_transforms(config)
        return qml.CompilePipeline()

    def execute(self, circuits: Tapes, execution_config: ExecutionConfig | None = None) -> tuple:
        priced = circuits
        if self._scale > 1:
            priced = [
                QuantumScript(t.operations, t.measurements, t.shots * self._scale) for t in priced
            ]
        self.usage = Usage.total([self.usage, self._meter(priced, self._as_bound)])
        self.circuits += len(circuits)
        keys = [(tape.shots, *map(id, tape.measurements)) for tape in circuits]
        alike = dict(zip(keys, circuits, strict=True))
        results = {key: random_result(tape, self._rng) for key, tape in alike.items()}
        return tuple(results[key] for key in keys)


def dry_run(cut_qnode: qml.QNode, tape: QuantumScript, device: DryRunDevice) -> Array:
    """Cut a QNode's tape and run it on the stand-in, leaving the QNode's seeds as they are.

    Returns:
        The sum of all the circuits' results. Its gradient takes the circuits that the QNode's does.
    """
    pipeline = as_run(cut_qnode, is_called=True).compile_pipeline
    cutter, outer = pipeline.pop().args
    options = replace(cutter.options, rng=deepcopy(cutter.options.rng))
    pipeline.append(
        BoundTransform(cut_with, (replace(cutter, options=options, warned=None), outer))
    )
    with warnings.catch_warnings(action="ignore"):  # They are for a real call to give.
        tapes, _ = pipeline([tape])
    parameters = [p for op in distinct_operations(tapes).values() for p in op.data]
    settings = cut_qnode.execute_kwargs
    asked = ExecutionConfig(
        gradient_method=cut_qnode.diff_method,
        gradient_keyword_arguments=deepcopy(cut_qnode.gradient_kwargs),  # they may hold a seed
        interface=Interface(qml.math.get_interface(0.0, *parameters)),
        derivative_order=settings["max_diff"],
        mcm_config=MCMConfig(mcm_method=settings["mcm_method"]),
    )
    results = Runner(device, fast_simulation=False).execute(tapes, asked)
    return qml.math.sum(as_vector(results)) if results else 0.0


def differentiate(
    function: Callable[..., Array],
    cut_qnode: qml.QNode,
    args: Sequence[Any],
    kwargs: dict[str, Any],
    argnums: int | Sequence[int] | None,
) -> None:
    """Take the gradient of a function of a QNode's tape, as a training step would, and drop it.

    Autograd and Torch train the arrays that require a gradient. Otherwise JAX does, by default in
    the first argument.

    Raises:
        CutError: If ``argnums`` names an argument that is missing, or is not of real numbers.
    """

    tape = cut_qnode.construct(args, kwargs)
    parameters = tape.get_parameters(trainable_only=False)
    interface = qml.math.get_interface(0.0, *parameters)
    trained = [p for p in parameters if interface != "jax" and qml.math.requires_grad(p)]
    if interface == "torch":
        import torch

        if getattr(total := function(tape), "requires_grad", False):
            # Not ``backward``, which would add to the gradients of the user's tensors.
            torch.autograd.grad(total, trained, retain_graph=True, allow_unused=True)
        return
    if interface != "autograd" or argnums is not None:
        chosen = np.ravel(0 if argnums is None else argnums).tolist()
    elif trained:
        leaves = map(jax.tree.leaves, args)
        chosen = [i for i, own in enumerate(leaves) if any(map(qml.math.requires_grad, own))]
    else:
        function(tape)
        return
    _check_arguments(args, chosen)

    def of_chosen(values: Sequence[Any]) -> Array:
        given = dict(zip(chosen, values, strict=True))
        own = [given.get(i, arg) for i, arg in enumerate(args)]
        return function(cut_qnode.construct(own, kwargs))

    values = [args[i] for i in chosen]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output seems independent")
        if "autograd" in (interface, cut_qnode.interface):
            qml.grad(of_chosen, argnums=0)(values)
        else:
            values = jax.tree.map(jnp.asarray, values)
            jax.jvp(of_chosen, (values,), (values,))


def _check_arguments(args: Sequence[Any], chosen: Sequence[Any]) -> None:
    is_given = chosen and all(type(i) is int and 0 <= i < len(args) for i in chosen)
    leaves = jax.tree.leaves([args[i] for i in chosen]) if is_given else []
    types = (getattr(leaf, "dtype", None) or np.asarray(leaf).dtype for leaf in leaves)
    if not (leaves and all(np.issubdtype(own, np.floating) for own in types)):
        raise CutError(
            f"The gradient is planned for the positional arguments {list(chosen)}, which must be "
            "given, as floating-point numbers. Pass the trained ones by position, and name them "
            "with argnums."
        )
