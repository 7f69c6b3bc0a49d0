"""The executor that hands every subexperiment to a PennyLane device."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pennylane.devices import Device, ExecutionConfig, MCMConfig

from pl_wirecut._compat.queuing import device_running
from pl_wirecut._core.devices.call_context import CallContext
from pl_wirecut._core.devices.preparation import for_device, sampled_bits, within_memory
from pl_wirecut._core.devices.traits import traits_of
from pl_wirecut._core.execution.executor import Executor, as_numbers, collect
from pl_wirecut._core.execution.parameter_shift import Shift, shifted_circuits
from pl_wirecut._core.operators.tapes import Tapes, Transformed, concatenated
from pl_wirecut._core.subexperiments.broadcasting import batch_sizes, split_items


@dataclass(frozen=True)
class DeviceExecutor(Executor):
    """Runs each circuit through a PennyLane device's own preprocessing and ``execute``.

    Attributes:
        device: Any PennyLane device. One of the older interface comes in a ``LegacyDeviceFacade``.
        mcm_method: The method for mid-circuit measurements, if the circuits have any.
        context: The call that the circuits belong to. Only our own devices are told of it.
    """

    device: Device
    mcm_method: str | None = None
    context: CallContext = field(default_factory=CallContext)

    def run(self, circuits: Tapes) -> Sequence[Any]:
        if not circuits:
            return ()
        items, stack = split_items(circuits)
        traits = traits_of(self.device)
        plain = list(map(partial(for_device, self.device, traits, self.mcm_method), items))
        config = ExecutionConfig(
            mcm_config=MCMConfig(mcm_method=self.mcm_method),
            device_options=self.context.as_options() if traits.takes_reductions else {},
        )
        # All of them are preprocessed before any runs, so that a refusal costs no shot.
        batches = [
            preprocessed(self.device, concatenated(plain[some]), config)
            for some in within_memory([sampled_bits(traits, item) for item in items])
        ]
        return stack([result for batch in batches for result in execute(self.device, *batch)])

    def run_with_shifts(
        self, circuits: Tapes, shifts: Sequence[Shift], num_columns: int, with_values: bool
    ) -> np.ndarray:
        values = list(circuits) * with_values
        items, stack = split_items([*values, *shifted_circuits(circuits, shifts)])
        # The shifts of one item of a batch run in a row, so that a device drifts little among them.
        sizes = [size or 1 for size in batch_sizes(circuits)]
        keys = [(0, n, i) for n in range(len(values)) for i in range(sizes[n])]
        keys += [(1, shift.circuit, i) for shift in shifts for i in range(sizes[shift.circuit])]
        order = sorted(range(len(items)), key=keys.__getitem__)
        found = dict(zip(order, self.run([items[i] for i in order]), strict=True))
        results = stack([found[i] for i in range(len(items))])
        return collect(circuits, shifts, num_columns, with_values, map(as_numbers, results))


def preprocessed(
    device: Device, batch: Transformed, config: ExecutionConfig
) -> tuple[Transformed, ExecutionConfig]:
    """Apply a device's own preprocessing to a batch of tapes and its post-processing function.

    Returns:
        The preprocessed batch, and ``config`` as the device has completed it.
    """
    tapes, finish = batch
    config = device.setup_execution_config(config, tapes[0])
    tapes, restore = device.preprocess_transforms(config)(tapes)
    return (tapes, lambda results: finish(restore(results))), config


def execute(device: Device, batch: Transformed, config: ExecutionConfig) -> Any:
    """Run a preprocessed batch of tapes on a device, and return its post-processed results."""
    tapes, finish = batch
    with device_running(device):
        results = device.execute(tuple(tapes), config)
    return finish(results)
