"""Make a batch of circuits a ``torch.autograd.Function``. Torch is imported on first use."""

from functools import cache
from typing import Any

import numpy as np

from pl_wirecut._core.arrays import Array, is_constant
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.bridges.batch import ParameterisedBatch, Varied
from pl_wirecut._core.execution.bridges.evaluation import BatchAtPoint, Evaluator


def run_in_torch(batch: ParameterisedBatch, evaluator: Evaluator, key: Any) -> tuple:
    """Run the circuits, and return results that Torch can differentiate in reverse mode."""
    # Otherwise a tensor carries a tangent, a batch or a trace, which NumPy would lose.
    if not all(is_constant(p) or p.requires_grad for p in batch.parameters):
        raise CutError(
            "Torch's forward mode, vmap and tracing work only with backpropagation: on "
            "default.qubit or default.mixed, without shots, and without mid-circuit measurements "
            "unless diff_method='backprop'. Otherwise use .backward()."
        )
    point = BatchAtPoint(
        batch, evaluator, [np.array(p.numpy(force=True)) for p in batch.parameters], key
    )
    return batch.shaped(_function().apply(point, (), *batch.parameters).split(batch.sizes))


def _has_storage(tensor: Array) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


@cache
def _function() -> Any:
    import torch

    class Derivatives(torch.autograd.Function):
        @staticmethod
        def forward(
            context: Any, point: BatchAtPoint, orders: tuple[Varied, ...], *parameters: Array
        ) -> Array:
            context.arguments = point, orders, parameters
            return torch.as_tensor(point.derivatives(orders), device=parameters[0].device)

        @staticmethod
        def backward(context: Any, cotangent: Array) -> tuple:
            point, orders, parameters = context.arguments
            varied = tuple(i for i, needs in enumerate(context.needs_input_grad[2:]) if needs)
            # The gradient may be differentiated in turn, or the cotangent may be one of a batch.
            if orders or torch.is_grad_enabled() or not _has_storage(cotangent):
                higher = Derivatives.apply(point, (*orders, varied), *parameters)
                found = point.batch.contracted(cotangent, higher, varied)
            else:
                numbers = point.pull_back(cotangent.numpy(force=True), varied)
                found = [parameters[i].new_tensor(g) for i, g in zip(varied, numbers, strict=True)]
            gradients = dict(zip(varied, found, strict=True))
            return None, None, *map(gradients.get, range(len(parameters)))

    return Derivatives
