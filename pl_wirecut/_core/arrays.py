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
    """Convert a NumPy constant to a tensor like ``array`` if that is Torch's, else keep it."""
    if qml.math.get_interface(array) == "torch":
        return array.new_tensor(constant)
    return constant


def like_each_other(first: Array, second: Array) -> Sequence[Array]:
    """Convert two arrays to tensors of one dtype if either is Torch's, so that they multiply."""
    if type(first) is type(second) and first.dtype == second.dtype:
        return first, second
    if qml.math.get_interface(first, second) != "torch":
        return first, second
    tensors = [a if qml.math.get_interface(a) == "torch" else None for a in (first, second)]
    like = tensors[0] if tensors[0] is not None else tensors[1]
    pairs = zip((first, second), tensors, strict=True)
    return of_one_type([constant_like(a, like) if t is None else t for a, t in pairs])


def as_vector(result: Any) -> Array:
    """Flatten a circuit's result to shape ``(n,)``, however it is nested in tuples and lists."""
    if isinstance(result, tuple | list | SequenceBox):
        return qml.math.concatenate([as_vector(part) for part in result])
    return result if getattr(result, "ndim", 0) == 1 else qml.math.reshape(result, (-1,))


def of_one_type(arrays: Sequence[Array]) -> Sequence[Array]:
    """Promote Torch tensors to a common dtype. Other frameworks do that by themselves."""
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
    """Return whether an array's value can be read now, and it has no derivative and no trace."""
    if isinstance(array, np.ndarray):
        return not getattr(array, "requires_grad", False) and array.dtype != object
    if isinstance(array, jax.core.Tracer):
        return False
    if type(array) in (float, int) or isinstance(array, np.generic | Number | jax.Array):
        return True
    if isinstance(array, list | tuple):
        return type(array) in (list, tuple) and all(map(is_constant, array))
    return issparse(array) or (qml.math.get_interface(array) == "torch" and _is_plain(array))


def is_number(array: Array) -> bool:
    """Return whether an array is a Python or NumPy constant, which training will not change."""
    return isinstance(array, Number | np.ndarray) and is_constant(array)


def may_vary(array: Array) -> bool:
    """Return whether an array may be differentiated or traced.

    Unlike ``not is_constant(array)``, it is false for a ``pennylane.numpy`` array that merely has
    ``requires_grad=True``, outside ``qml.grad``.
    """
    return not (isinstance(array, np.ndarray) or is_constant(array))


def awaits_gradient(array: Array) -> bool:
    """Return whether Autograd or Torch is recording an array, for a backward pass to follow."""
    if isinstance(array, np.ndarray | Number) or qml.math.get_interface(array) != "torch":
        return isbox(array)
    import torch

    return array.requires_grad and torch.is_grad_enabled()


def _is_plain(tensor: Array) -> bool:
    """Return whether a Torch tensor has no derivative and no trace."""
    return not (tensor.requires_grad or is_transformed(tensor))


def is_transformed(array: Array) -> bool:
    """Return whether Torch has an array in forward mode, under ``torch.func``, or in a trace."""
    if isinstance(array, np.ndarray | Number) or qml.math.get_interface(array) != "torch":
        return False
    import torch

    unwrap = getattr(torch.func, "debug_unwrap", lambda _: None)
    return (
        torch.jit.is_tracing()
        or unwrap(array) is not array
        or torch.autograd.forward_ad.unpack_dual(array).tangent is not None
    )


def is_differentiated_twice(array: Array) -> bool:
    """Return whether Autograd or JAX is visibly taking a second derivative through an array."""
    if isbox(array):
        return bool(isbox(array._value))
    return isinstance(array, jax.core.Tracer) and hasattr(getattr(array, "primal", None), "primal")


def parameters_of(op: Operator) -> Iterator[Array]:
    """Yield every array that an operator depends on, some perhaps more than once.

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
    """Return whether every array that an operator depends on is a constant."""
    return all(map(is_constant, parameters_of(op)))


def varies(op: Operator) -> bool:
    """Return whether any array that an operator depends on may be differentiated or traced."""
    return any(map(may_vary, parameters_of(op)))


def value_of(array: Array) -> np.ndarray | None:
    """Return an array's value in NumPy, without derivatives, or ``None`` if a trace hides it."""
    if isinstance(array, jax.core.Tracer):
        array = jax.lax.stop_gradient(array)
    elif qml.math.get_interface(array) == "torch":
        array = array.detach().cpu()
        return array.numpy(force=True) if is_constant(array) else None
    return None if isinstance(array, jax.core.Tracer) else np.asarray(getval(array))


def is_jitting() -> bool:
    """Return whether JAX is tracing a program, in which a random draw would become a constant."""
    with jax.core.eval_context():
        untraced = _trace_state()
    # Making an array starts JAX's backend, so that waits until some trace is known to be active.
    is_traced = _trace_state() != untraced
    return is_traced and isinstance(jax.numpy.asarray([0]), jax.core.Tracer)


def _trace_state() -> object:
    """Return a token for JAX's active trace. JAX 0.7 has the function in ``jax.core``."""
    home = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state(None)


def on_host(
    function: Callable, result_shapes: Any, *arguments: Any, vmap_method: str = "sequential"
) -> Any:
    """Call a NumPy function on JAX arrays, outside any trace ("on the host").

    It is called at once if the arrays have values. Otherwise it becomes a ``jax.pure_callback``,
    which is called each time the compiled program runs.

    Args:
        function: Takes ``arguments`` as NumPy arrays.
        result_shapes: A pytree with a ``jax.ShapeDtypeStruct`` for each of its results.
        *arguments: Pytrees of JAX arrays.
        vmap_method: As for ``jax.pure_callback``.

    Returns:
        The function's results, as JAX arrays.
    """

    def with_numpy(*arrays: Any) -> Any:
        results = function(*jax.tree.map(np.asarray, arrays))
        return jax.tree.map(lambda r, like: np.asarray(r, like.dtype), results, result_shapes)

    if is_jitting() or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arguments)):
        return jax.pure_callback(with_numpy, result_shapes, *arguments, vmap_method=vmap_method)
    return jax.tree.map(jax.numpy.asarray, with_numpy(*arguments))


def jax_shape(shape: tuple[int, ...], kind: type = float) -> jax.ShapeDtypeStruct:
    """Return the ``ShapeDtypeStruct`` of an array, at the precision that JAX is set to."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind))
