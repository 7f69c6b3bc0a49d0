"""Present a batch of subexperiments to JAX, Autograd or Torch as one differentiable function.

PennyLane's own bridges convert every gate of every circuit, which undoes what the circuits share.
Its JAX bridge also fails under ``jax.vmap``, and on a circuit with no trainable gate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface

from pl_wirecut._core.arrays import is_jitting
from pl_wirecut._core.execution.bridges.batch import ParameterisedBatch
from pl_wirecut._core.execution.bridges.evaluation import Evaluator
from pl_wirecut._core.execution.bridges.to_autograd import run_in_autograd
from pl_wirecut._core.execution.bridges.to_jax import is_jax_array, run_in_jax
from pl_wirecut._core.execution.bridges.to_torch import run_in_torch
from pl_wirecut._core.operators.tapes import Tapes

JAX = (Interface.JAX, Interface.JAX_JIT)


def run_differentiably(
    tapes: Tapes, evaluator: Evaluator, asked: ExecutionConfig, key: Any
) -> Sequence[Any]:
    """Run circuits, and return results that the framework of their parameters can differentiate.

    Args:
        tapes: Subexperiments that the evaluator's gradient method has prepared.
        evaluator: Runs and differentiates them at NumPy parameters.
        asked: The QNode's settings.
        key: The device's JAX key, which may be traced; or ``None``.

    Returns:
        Each circuit's result, shaped as a device would return it.
    """
    # Shots that were drawn while tracing would be frozen in the compiled program.
    if asked.interface in JAX or (tapes[0].shots and is_jitting()):
        return run_in_jax(ParameterisedBatch(tapes, is_jax_array), evaluator, key)
    batch = ParameterisedBatch(tapes, lambda p: qml.math.get_interface(p) != "numpy")
    interface = qml.math.get_interface(0.0, *batch.parameters)
    if interface == "torch":
        batch = ParameterisedBatch(tapes, lambda p: qml.math.get_interface(p) == "torch")
        return run_in_torch(batch, evaluator, key)
    if interface == "autograd":
        return run_in_autograd(batch, evaluator, key)
    values = [np.asarray(p) for p in qml.math.unwrap(batch.parameters)]
    circuits = batch.bind([values])[0] if values else tapes
    return evaluator.method.run(evaluator.executor_for(key), circuits)
