"""Array helpers that work alike for NumPy, JAX, Autograd and Torch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Number
from typing import Any, TypeAlias

import jax
import jax.extend.core
import numpy as np
import pennylane as qml
from autograd.builtins import SequenceBox
from autograd.tracer import getval, isbox
from numpy.typing import ArrayLike
from pennylane.operation import Operator
from scipy.sparse import issparse

Array: TypeAlias = Any
"""An array of any framework, which may be traced."""


def constant_like(constant: np.ndarray, array: Array) -> Array:
    """A NumPy constant, made fit for arithmetic with ``array``."""
    if qml.math.get_interface(array) == "torch":
        return array.new_tensor(constant)
    return constant


def like_each_other(first: Array, second: Array) -> Sequence[Array]:
    """Two arrays, made fit to multiply. Only Torch needs this done for it."""
    if type(first) is type(second) and first.dtype == second.dtype:
        return first, second
    if qml.math.get_interface(first, second) != "torch":
        return first, second
    tensors = [a if qml.math.get_interface(a) == "torch" else None for a in (first, second)]
    like = tensors[0] if tensors[0] is not None else tensors[1]
    pairs = zip((first, second), tensors, strict=True)
    return of_one_type([constant_like(a, like) if t is None else t for a, t in pairs])


def as_vector(result: Any) -> Array:
    """All the numbers of a circuit's result in a row, however a device or transform nests them."""
    if isinstance(result, tuple | list | SequenceBox):
        return qml.math.concatenate([as_vector(part) for part in result])
    return result if getattr(result, "ndim", 0) == 1 else qml.math.reshape(result, (-1,))


def of_one_type(arrays: Sequence[Array]) -> Sequence[Array]:
    """The arrays at their highest precision. Only Torch needs this done for it."""
    if any(type(array).__module__.startswith("torch") for array in arrays):
        return qml.math.coerce(arrays, like="torch")
    return arrays


def kron(factors: Iterable[ArrayLike]) -> np.ndarray:
    """The Kronecker product of any number of NumPy arrays."""
    product: Array = np.ones(1)
    for factor in factors:
        product = np.kron(product, np.asarray(factor))
    return product


def is_constant(array: Array) -> bool:
    """Whether the value can be read now, and provably carries no derivative and no trace."""
    if isinstance(array, np.ndarray):
        return not getattr(array, "requires_grad", False) and array.dtype != object
    if isinstance(array, jax.core.Tracer):
        return False
    if type(array) in (float, int) or isinstance(array, np.generic | Number | jax.Array):
        return True
    if isinstance(array, list | tuple):
        return type(array) in (list, tuple) and all(map(is_constant, array))
    return issparse(array) or (qml.math.get_interface(array) == "torch" and _is_plain(array))


def may_vary(array: Array) -> bool:
    """Whether it may carry a derivative or a trace. Autograd's flag alone carries neither."""
    return not (isinstance(array, np.ndarray) or is_constant(array))


def awaits_gradient(array: Array) -> bool:
    """Whether Autograd or Torch is recording it, and may ask for a gradient after the value."""
    if isinstance(array, np.ndarray | Number) or qml.math.get_interface(array) != "torch":
        return isbox(array)
    import torch

    return array.requires_grad and torch.is_grad_enabled()


def _is_plain(tensor: Array) -> bool:
    """``requires_grad`` is false for Torch's dual tensors, and under ``vmap`` and tracing."""
    import torch

    unwrap = getattr(torch.func, "debug_unwrap", lambda _: None)
    return (
        not (tensor.requires_grad or torch.jit.is_tracing())
        and unwrap(tensor) is tensor
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is None
    )


def parameters_of(op: Operator) -> Iterator[Array]:
    """Every array that an operator depends on, perhaps more than once.

    ``op.data`` leaves some out, such as the coefficients of an ``Evolution``'s generator.
    """
    yield from op.data
    pending = [*op.hyperparameters.values(), *getattr(op, "operands", ())]
    while pending:
        item = pending.pop()
        if isinstance(item, Operator):
            yield from parameters_of(item)
        elif type(item) in (list, tuple):
            pending += item
        elif hasattr(item, "dtype"):
            yield item


def is_fixed(op: Operator) -> bool:
    """Whether all that an operator depends on is constant."""
    return all(map(is_constant, parameters_of(op)))


def varies(op: Operator) -> bool:
    """Whether anything that an operator depends on may carry a derivative or a trace."""
    return any(map(may_vary, parameters_of(op)))


def value_of(array: Array) -> np.ndarray | None:
    """The numbers in an array, without their derivatives; ``None`` if a trace hides them."""
    if isinstance(array, jax.core.Tracer):
        array = jax.lax.stop_gradient(array)
    elif qml.math.get_interface(array) == "torch":
        array = array.detach().cpu()
        return array.numpy(force=True) if is_constant(array) else None
    return None if isinstance(array, jax.core.Tracer) else np.asarray(getval(array))


def is_jitting() -> bool:
    """Whether JAX is recording a program, so that whatever is drawn now would be frozen in it."""
    with jax.core.eval_context():
        untraced = _trace_state()
    # Making an array starts JAX's backend, so that waits until some trace is known to be active.
    is_traced = _trace_state() != untraced
    return is_traced and isinstance(jax.numpy.asarray([0]), jax.core.Tracer)


def _trace_state() -> object:
    """Equal for two calls if the same trace is active. JAX 0.7 has the function in ``jax.core``."""
    home = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state(None)


def on_host(
    function: Callable, result_shapes: Any, *arguments: Any, vmap_method: str = "sequential"
) -> Any:
    """Call NumPy code on JAX arrays: now if they have values, else each time the program runs."""

    def with_numpy(*arrays: Any) -> Any:
        results = function(*jax.tree.map(np.asarray, arrays))
        return jax.tree.map(lambda r, like: np.asarray(r, like.dtype), results, result_shapes)

    if is_jitting() or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arguments)):
        return jax.pure_callback(with_numpy, result_shapes, *arguments, vmap_method=vmap_method)
    return jax.tree.map(jax.numpy.asarray, with_numpy(*arguments))


def jax_shape(shape: tuple[int, ...], kind: type = float) -> jax.ShapeDtypeStruct:
    """The description of an array at the precision that JAX is set to."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind))
