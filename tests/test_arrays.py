"""Only what provably carries no derivative and no trace counts as constant."""

import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.sparse import csr_matrix

from pl_wirecut._core.arrays import awaits_gradient, is_constant, is_fixed


def seen_under(transformation, x, check=is_constant):
    seen = []
    transformation(lambda y: seen.append(check(y)) or y * 2)(x)
    return seen[0]


def test_plain_values_are_constant():
    frozen = qml.numpy.array(1.0, requires_grad=False)
    values = [1, 0.5, 1j, np.float32(1), np.eye(2), [1, 2.0], csr_matrix(np.eye(2)), frozen]
    assert all(map(is_constant, [*values, jax.numpy.ones(2)]))
    assert not any(map(is_constant, [qml.numpy.array(1.0), [qml.numpy.array(1.0)], object()]))


@pytest.mark.parametrize("transformation", [jax.jit, jax.jacfwd, jax.vmap, qml.jacobian])
def test_traced_values_are_not(transformation):
    x = qml.numpy.ones(2) if transformation is qml.jacobian else np.ones(2)
    assert not seen_under(transformation, x)


@pytest.mark.filterwarnings("ignore:`torch.jit")
@pytest.mark.torch
def test_torch_values():
    torch = pytest.importorskip("torch")
    x, forward = torch.ones(2), torch.autograd.forward_ad
    assert is_constant(x)
    assert not is_constant(torch.ones(2, requires_grad=True))
    with forward.dual_level():
        assert not is_constant(forward.make_dual(x, x))
    for transformation in (torch.vmap, torch.func.jacfwd, torch.func.jacrev):
        assert not seen_under(transformation, x)
    assert not seen_under(lambda f: torch.jit.trace(f, x, check_trace=False), x)


@pytest.mark.parametrize(
    "wrap", [lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, 1), lambda op: op @ qml.X(1)]
)
def test_coefficients_inside_an_evolution_count(wrap):
    def check(x):
        return is_fixed(wrap(qml.evolve(x * qml.X(0) + qml.Z(0), 0.7)))

    assert check(0.3)
    assert not seen_under(jax.grad, 0.3, check)


@pytest.mark.torch
def test_torch_awaits_a_gradient_only_while_it_records():
    torch = pytest.importorskip("torch")
    x = torch.tensor(0.3, requires_grad=True)
    assert awaits_gradient(x)
    assert not awaits_gradient(x.detach())
    with torch.no_grad():
        assert not awaits_gradient(x)
