"""The executor that hands every subexperiment to a PennyLane device."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pennylane.devices import Device, ExecutionConfig, MCMConfig

from pl_wirecut._compat.queuing import device_running
from pl_wirecut.devices.preparation import for_device, sampled_bits, within_memory
from pl_wirecut.devices.traits import traits_of
from pl_wirecut.execution.executor import Executor
from pl_wirecut.subexperiments.broadcasting import split_items
from pl_wirecut.support.tapes import Tapes, Transformed, concatenated


@dataclass(frozen=True)
class DeviceExecutor(Executor):
    """Runs each circuit through the device's own preprocessing and ``execute``.

    Attributes:
        device: Any PennyLane device. One of the older interface comes in its facade.
        mcm_method: How it measures mid-circuit, if the circuits do.
    """

    device: Device
    mcm_method: str | None = None

    def run(self, circuits: Tapes) -> Sequence[Any]:
        if not circuits:
            return ()
        items, stack = split_items(circuits)
        traits = traits_of(self.device)
        plain = list(map(partial(for_device, self.device, traits, self.mcm_method), items))
        config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=self.mcm_method))
        # All of them are preprocessed before any runs, so that a refusal costs no shot.
        batches = [
            preprocessed(self.device, concatenated(plain[some]), config)
            for some in within_memory([sampled_bits(traits, item) for item in items])
        ]
        return stack([result for batch in batches for result in execute(self.device, *batch)])


def preprocessed(
    device: Device, batch: Transformed, config: ExecutionConfig
) -> tuple[Transformed, ExecutionConfig]:
    """A batch after the device's own preprocessing, and the settings that the device chose."""
    tapes, finish = batch
    config = device.setup_execution_config(config, tapes[0])
    tapes, restore = device.preprocess_transforms(config)(tapes)
    return (tapes, lambda results: finish(restore(results))), config


def execute(device: Device, batch: Transformed, config: ExecutionConfig) -> Any:
    """The result of a preprocessed batch."""
    tapes, finish = batch
    with device_running(device):
        results = device.execute(tuple(tapes), config)
    return finish(results)
