"""What our own devices are told about the call that a batch of circuits belongs to.

The Qiskit device can keep a journal of its paid jobs, which it replays when a script is run again.
Different calls may ask for equal circuits, yet each must get the samples that it had before.
Otherwise every later training step has new angles, and is paid for again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import awaits_gradient

OPTION = "call_context"


class CallContext(NamedTuple):
    """The call of a QNode that a batch of circuits belongs to.

    Attributes:
        is_for_gradient: Whether it is a training step of Autograd or Torch.
        parameters: If the batch is one round of several, the NumPy parameters of the whole
            circuit. A round's own circuits may have none of those that are trained.
    """

    is_for_gradient: bool = False
    parameters: Sequence[Any] | None = None

    @classmethod
    def of(cls, config: ExecutionConfig | None) -> "CallContext":
        """Read the context from the settings that a device's ``execute`` is given."""
        return config.device_options.get(OPTION, cls()) if config else cls()

    def as_options(self) -> dict[str, "CallContext"]:
        """Return the ``device_options`` that carry this context to one of our own devices."""
        return {OPTION: self}


def noting_gradient(config: ExecutionConfig, circuit: QuantumScript | None) -> ExecutionConfig:
    """Mark the settings as a training step's if Autograd or Torch is recording the circuit."""
    if circuit is None or not any(map(awaits_gradient, circuit.get_parameters(False))):
        return config
    context = CallContext.of(config)._replace(is_for_gradient=True)
    return replace(config, device_options={**config.device_options, **context.as_options()})
