"""Make a batch of circuits an Autograd primitive, with its own vector-Jacobian product."""

from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np
from autograd.tracer import getval, isbox

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.execution.bridges.batch import ParameterisedBatch, Varied
from pl_wirecut._core.execution.bridges.evaluation import BatchAtPoint, Evaluator


def run_in_autograd(batch: ParameterisedBatch, evaluator: Evaluator, key: Any) -> tuple:
    """Run the circuits, and return results that Autograd can differentiate."""
    point = BatchAtPoint(batch, evaluator, [np.array(getval(p)) for p in batch.parameters], key)
    return batch.shaped(batch.slices(_derivatives(point, (), *batch.parameters)))


@autograd.extend.primitive
def _derivatives(point: BatchAtPoint, orders: tuple[Varied, ...], *parameters: Array) -> np.ndarray:
    return point.derivatives(orders)


def _vjp(places: Sequence[int], _: Any, arguments: tuple, __: Any) -> Callable:
    point, orders, *parameters = arguments
    varied = tuple(place - 2 for place in places)

    def pull_back(cotangent: Array) -> list[Array]:
        is_nested = any(map(isbox, parameters))
        point.evaluator.check_order(len(orders) + 1 + is_nested)
        if not (orders or is_nested or isbox(cotangent)):
            return point.pull_back(np.asarray(cotangent), varied)
        higher = _derivatives(point, (*orders, varied), *parameters)
        return point.batch.contracted(cotangent, higher, varied)

    return pull_back


autograd.extend.defvjp_argnums(_derivatives, _vjp)
