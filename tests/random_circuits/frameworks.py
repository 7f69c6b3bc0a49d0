"""A QNode's results as one vector, and the gradient of a weighted sum of it, in each framework."""

from importlib.util import find_spec
from itertools import count

import jax
import numpy as np
import pennylane as qml


def vector(results):
    return qml.math.concatenate([qml.math.reshape(part, (-1,)) for part in results])


def weights(n):
    return np.cos(1 + np.arange(n))


def by_autograd(node, x):
    seen = []

    def total(y):
        seen.append(vector(node(y)))
        return qml.math.sum(seen[0] * weights(len(seen[0])))

    gradient = qml.grad(total)(qml.numpy.array(x))
    return qml.math.toarray(seen[0]), gradient


def by_jax(node, x, transformation=lambda f: f):
    def total(y):
        values = vector(node(y))
        return values @ weights(len(values)), values

    function = transformation(jax.grad(total, has_aux=True))
    while True:
        yield function(jax.numpy.array(x))[::-1]


def by_vmap(node, x):
    function = jax.jit(jax.vmap(lambda y: vector(node(y))))
    while True:
        yield function(np.stack([x + 1, x]))[1], None


def by_torch(node, x):
    import torch

    y = torch.tensor(x, requires_grad=True)
    values = vector(node(y))
    total = (torch.as_tensor(values) * torch.tensor(weights(len(values)))).sum() + 0 * y.sum()
    total.backward()
    return qml.math.toarray(values), y.grad


def by_torch_forward(node, x):
    import torch

    def total(y):
        values = torch.as_tensor(vector(node(y)))
        return (values * torch.tensor(weights(len(values)))).sum() + 0 * y.sum(), values

    forward, gradient = torch.autograd.forward_ad, []
    for direction in torch.eye(2, dtype=torch.float64):
        with forward.dual_level():
            found, values = total(forward.make_dual(torch.tensor(x), direction))
            gradient.append(float(forward.unpack_dual(found).tangent))
            values = forward.unpack_dual(values).primal.detach()
    return values, gradient


def by_torch_vmap(node, x):
    import torch

    both = torch.tensor(np.stack([x + 1, x]))
    return torch.vmap(lambda y: torch.as_tensor(vector(node(y))))(both)[1], None


def again_and_again(run):
    return lambda node, x: (run(node, x) for _ in count())


RUNNERS = {
    "autograd": again_and_again(by_autograd),
    "jax": by_jax,
    "jit": lambda node, x: by_jax(node, x, jax.jit),
    "vmap": by_vmap,
    "torch": again_and_again(by_torch),
    "torch forward": again_and_again(by_torch_forward),
    "torch vmap": again_and_again(by_torch_vmap),
}


def runs(framework, node, x):
    """An endless series of (results, gradient). Others stand in for Torch if that is missing."""
    is_missing = "torch" in framework and not find_spec("torch")
    stand_in = "vmap" if framework == "torch vmap" else "autograd"
    return RUNNERS[stand_in if is_missing else framework](node, x)
