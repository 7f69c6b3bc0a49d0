"""The device that a cut QNode holds. It wraps the user's, and chooses an executor."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._compat.jax_keys import key_of, seeded_from
from pl_wirecut._compat.queuing import device_running, queue_lock
from pl_wirecut._core.arrays import awaits_gradient
from pl_wirecut._core.devices.call_context import CallContext
from pl_wirecut._core.devices.traits import traits_of
from pl_wirecut._core.execution.backpropagation import backpropagate
from pl_wirecut._core.execution.branches import AdjointMethod, BranchExecutor
from pl_wirecut._core.execution.bridges import run_differentiably
from pl_wirecut._core.execution.bridges.evaluation import Evaluator
from pl_wirecut._core.execution.device_executor import DeviceExecutor
from pl_wirecut._core.execution.dispatch import (
    CircuitKind,
    backpropagates,
    by_kind,
    kind_of,
    with_mcm_method,
)
from pl_wirecut._core.execution.executor import Executor
from pl_wirecut._core.execution.gradient_choice import TRANSFORMS, gradient_method
from pl_wirecut._core.execution.gradient_methods import (
    GradientMethod,
    GradientTransform,
    ParameterShift,
)
from pl_wirecut._core.execution.outer_transforms import check_device_noise
from pl_wirecut._core.execution.rounds import RoundsExecutor, check_rounds, runs_in_rounds
from pl_wirecut._core.execution.simulator import (
    SimulatorExecutor,
    TrajectoryExecutor,
    can_simulate,
    stands_in_for,
)
from pl_wirecut._core.normalisation import (
    Differentiation,
    hidden_parameters,
    normalise_for_gradient,
)
from pl_wirecut._core.operators.tapes import Tapes, distinct_operations, mid_measurements
from pl_wirecut._core.operators.wrappers import core_of
from pl_wirecut._core.subexperiments.reduction import reduction_of


class Runner(Device):
    """A wrapper of the user's device that runs and differentiates a cut QNode's circuits.

    PennyLane would choose its methods from a batch's first circuit alone. So this device claims to
    support backpropagation, which makes PennyLane pass the circuits on untouched, and then applies
    the QNode's own settings to each kind of circuit. Its attributes, such as its wires and tracker,
    are those of the device that it wraps.

    Args:
        device: The user's device.
        fast_simulation: Whether the built-in simulator may stand in for it.
    """

    device: Device
    fast_simulation: bool

    def __init__(self, device: Device, fast_simulation: bool = True) -> None:
        object.__setattr__(self, "device", device)
        object.__setattr__(self, "fast_simulation", fast_simulation)

    def __getattr__(self, name: str) -> Any:
        if name == "device":  # absent while a copy is being made
            raise AttributeError(name)
        return getattr(self.device, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.device, name, value)

    def __reduce__(self) -> tuple:
        return Runner, (self.device, self.fast_simulation)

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
        for tape in filter(runs_in_rounds, circuits):
            check_rounds(tape, asked.derivative_order)
        if asked.interface == Interface.NUMPY:  # PennyLane looks only at the gates' data
            hidden = [
                p for op in distinct_operations(circuits).values() for p in hidden_parameters(op)
            ]
            asked = replace(asked, interface=Interface(qml.math.get_interface(0.0, *hidden)))
        is_eager = asked.interface in (Interface.AUTOGRAD, Interface.TORCH)
        parameters = (p for op in distinct_operations(circuits).values() for p in op.data)
        context = CallContext(is_eager and any(map(awaits_gradient, parameters)))
        results: dict[int, Any] = {}
        with queue_lock():
            for numbers in by_kind(circuits, is_eager and traits_of(self.device).splits_untrained):
                found = self._run(asked, [circuits[i] for i in numbers], context)
                results.update(zip(numbers, found, strict=True))
        return tuple(results[i] for i in range(len(circuits)))

    @property
    def may_simulate(self) -> bool:
        """Whether the built-in simulator may stand in for this device, for some circuits."""
        return self.fast_simulation and stands_in_for(self.device)

    def simulates(self, tapes: Tapes, asked: ExecutionConfig) -> bool:
        """Return whether the built-in simulator runs these circuits, which are of one kind."""
        if not self.may_simulate or backpropagates(self.device, tapes, asked):
            return False
        return can_simulate(self.device, tapes, asked)

    def _run(self, asked: ExecutionConfig, tapes: Tapes, context: CallContext) -> Sequence[Any]:
        """Run circuits of one ``CircuitKind``, and return results that can be differentiated."""
        kind, device = kind_of(tapes[0]), self.device
        if kind is CircuitKind.OTHER:
            return _run_in_pennylane(device, tapes, asked)
        if traits_of(device).may_add_noise:
            check_device_noise(device, tapes)
        if backpropagates(device, tapes, asked):
            tapes, _ = with_mcm_method(device, tapes, asked)
            return backpropagate(device, tapes, asked.interface, self.fast_simulation)
        rewritten: list[Operator] = []
        if asked.interface != Interface.NUMPY:
            differentiation = _differentiation(asked)
            rewritten = [*filterfalse(differentiation.accepts, distinct_operations(tapes).values())]
            tapes = normalise_for_gradient(tapes, differentiation) if rewritten else tapes
        if kind is CircuitKind.ROUNDS:
            method = _method_for_rounds(asked)
            make_executor: Callable[[Device], Executor] = partial(
                self._rounds_executor, asked, context
            )
        elif kind is CircuitKind.OVERLAPS:
            method, make_executor = AdjointMethod(), BranchExecutor
        else:
            tapes, make_executor = self._with_executor(tapes, asked, context)
            method = gradient_method(device, tapes, asked, make_executor is SimulatorExecutor)
        if asked.interface == Interface.NUMPY:  # nothing will be differentiated
            method = ParameterShift()
        order = asked.derivative_order if asked.gradient_method else 0
        # It stands in for backpropagation too, but a rewritten gate holds only to ``max_diff``.
        if order and kind is CircuitKind.OVERLAPS and not rewritten:
            order = sys.maxsize
        is_special = any(isinstance(core_of(op), qml.SpecialUnitary) for op in rewritten)
        evaluator = Evaluator(
            method,
            lambda key: make_executor(seeded_from(device, key)),
            order,
            "SpecialUnitary" * is_special,  # PennyLane decomposes it to first order
        )
        key = key_of(device) if tapes[0].shots else None
        tapes, restore = method.prepare(tapes)
        return restore(run_differentiably(tapes, evaluator, asked, key))

    def _with_executor(
        self, tapes: Tapes, asked: ExecutionConfig, context: CallContext
    ) -> tuple[Tapes, Callable[[Device], Executor]]:
        """Choose the executor of some subexperiments.

        Returns:
            The subexperiments as it takes them, and a function that makes it from a device.
        """
        if self.simulates(tapes, asked):
            reuses = any(getattr(reduction_of(tape), "reuses_qubits", False) for tape in tapes)
            return tapes, TrajectoryExecutor if reuses else SimulatorExecutor
        tapes, mcm_method = with_mcm_method(self.device, tapes, asked)
        return tapes, partial(DeviceExecutor, mcm_method=mcm_method, context=context)

    def _rounds_executor(
        self, asked: ExecutionConfig, context: CallContext, device: Device
    ) -> Executor:
        def run_round(whole: Tapes, circuits: Tapes) -> Sequence[Any]:
            plain = ExecutionConfig(mcm_config=asked.mcm_config)
            parameters = [p for tape in whole for op in tape.operations for p in op.data]
            own = context._replace(parameters=parameters)
            circuits, make_executor = self._with_executor(circuits, plain, own)
            return make_executor(device).run(circuits)

        return RoundsExecutor(run_round)


def _differentiation(asked: ExecutionConfig) -> Differentiation:
    needs_rules = asked.gradient_method not in (None, *TRANSFORMS)
    return Differentiation(needs_rules, asked.derivative_order)


def _method_for_rounds(asked: ExecutionConfig) -> GradientMethod:
    """Return the shift rule, or the gradient transform that the user names, for rounds."""
    transform = TRANSFORMS.get(asked.gradient_method, asked.gradient_method)
    if isinstance(transform, qml.transforms.core.Transform):
        return GradientTransform(transform, asked.gradient_keyword_arguments)
    return ParameterShift()


def _run_in_pennylane(device: Device, tapes: Tapes, asked: ExecutionConfig) -> Sequence[Any]:
    """Run, with ``qml.execute``, circuits that no protocol of ours has made.

    They come from a QNode that is not cut, from a tool, or from a transform after the cut.
    """
    diff_method, mcm_method = asked.gradient_method, asked.mcm_config.mcm_method
    crowded = (len(t.wires) + len(mid_measurements(t)) > len(device.wires) for t in tapes)
    if mcm_method is None and device.wires and any(map(mid_measurements, tapes)) and any(crowded):
        mcm_method = traits_of(device).mcm_method  # there is no room to defer them
        diff_method = "parameter-shift" if diff_method == "best" and mcm_method else diff_method
    with device_running(device):
        return qml.execute(
            tapes,
            device,
            diff_method,
            asked.interface,
            grad_on_execution=asked.grad_on_execution or "best",
            max_diff=asked.derivative_order,
            device_vjp=asked.use_device_jacobian_product,
            postselect_mode=asked.mcm_config.postselect_mode,
            mcm_method=mcm_method,
            gradient_kwargs=dict(asked.gradient_keyword_arguments),
            executor_backend=asked.executor_backend,
        )
