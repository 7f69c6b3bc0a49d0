"""``nearest_distribution`` against a general solver, in every interface."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from scipy.optimize import LinearConstraint, minimize

import pl_wirecut as wc
from tests.oracle import cut, uncut

NOISY = np.random.default_rng(0).normal(0.15, 0.3, size=(2, 3, 6))
COSTS = np.arange(36.0).reshape(NOISY.shape) ** 0.5


def solved(vector):
    return minimize(
        lambda p: np.sum((p - vector) ** 2),
        np.full(len(vector), 1 / len(vector)),
        bounds=[(0, 1)] * len(vector),
        constraints=LinearConstraint(np.ones(len(vector)), 1, 1),
        tol=1e-14,
    ).x


def by_differences():
    steps = 1e-6 * np.eye(NOISY.size).reshape(-1, *NOISY.shape)
    change = wc.nearest_distribution(NOISY + steps) - wc.nearest_distribution(NOISY - steps)
    return (change * COSTS).sum(axis=(1, 2, 3)).reshape(NOISY.shape) / 2e-6


def test_it_is_the_nearest_point_of_the_simplex():
    found = wc.nearest_distribution(NOISY)
    np.testing.assert_allclose(found, np.apply_along_axis(solved, -1, NOISY), atol=1e-6)
    assert found.min() == 0
    assert not np.signbit(found).any()


@pytest.mark.parametrize(
    ("probs", "expected"),
    [
        ([0.25, 0.75, 0], [0.25, 0.75, 0]),
        ([-3, -3], [0.5, 0.5]),
        ([7, 0, -2], [1, 0, 0]),
        ([0.2], [1]),
        (np.array([1e20, 0.0, -1e20]), [1, 0, 0]),
        (np.array([np.nan, 0.5]), [np.nan, np.nan]),
    ],
)
def test_edge_cases(probs, expected):
    np.testing.assert_allclose(wc.nearest_distribution(probs), expected, atol=1e-15)


def test_autograd():
    gradient = qml.grad(lambda p: (wc.nearest_distribution(p) * COSTS).sum())(
        qml.numpy.array(NOISY)
    )
    np.testing.assert_allclose(gradient, by_differences(), atol=1e-7)


def test_jax_under_jit_and_vmap():
    cost = jax.grad(lambda p: (jax.vmap(wc.nearest_distribution)(p) * COSTS).sum())
    np.testing.assert_allclose(jax.jit(cost)(NOISY), by_differences(), atol=1e-7)
    single = jax.jit(wc.nearest_distribution)(jnp.array(NOISY, jnp.float32))
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, wc.nearest_distribution(NOISY), atol=1e-6)


@pytest.mark.torch
def test_torch():
    torch = pytest.importorskip("torch")
    probs = torch.tensor(NOISY, requires_grad=True)
    (wc.nearest_distribution(probs) * torch.tensor(COSTS)).sum().backward()
    np.testing.assert_allclose(probs.grad, by_differences(), atol=1e-7)
    assert wc.nearest_distribution(probs.float()).dtype == torch.float32


@pytest.mark.parametrize("probs", [0.5, [], np.zeros((3, 0)), np.array([0.5j, 1]), {"0": 3}, None])
def test_what_is_no_vector_of_real_numbers_is_refused(probs):
    with pytest.raises(wc.CutError, match="nearest_distribution takes"):
        wc.nearest_distribution(probs)


def test_it_never_moves_away_from_the_truth():
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.probs()

    exact, raw = uncut(circuit)(1.0), cut(circuit, 2, shots=200)(np.full(20, 1.0))
    assert raw.min() < 0
    distances = [np.linalg.norm(p - exact, axis=1) for p in (wc.nearest_distribution(raw), raw)]
    assert np.all(distances[0] <= distances[1] + 1e-12)
