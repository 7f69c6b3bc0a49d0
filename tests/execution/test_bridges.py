"""Broadcast circuits keep their batch, and their gradient, in every framework."""

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane.devices import DefaultQubit
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.reconstruction.statistics import MeanStatistic, TableSection
from pl_wirecut._core.subexperiments.reduction import SampleReduction

FRAMEWORKS = ["jax", "autograd", pytest.param("torch", marks=pytest.mark.torch)]
INPUTS, WEIGHTS = np.array([0.3, 0.9, 1.4]), np.array([0.5, 1.2])
FREQUENCIES = SampleReduction(MeanStatistic((0, 1), (TableSection(((),), outcome=(0, 1)),)), [0, 1])
EXPECTATIONS = [qml.expval(qml.Z(1)), qml.expval(qml.X(0))]


def circuits(inputs, weights, measurements, shots=None):
    """Batches of two sizes, that do and do not move, and circuits with no batch or no parameter."""
    fixed, shared = qml.RY(INPUTS[:2], 0), [qml.CRX(weights[0], [0, 1]), qml.RY(weights[1], 1)]
    starts = [[qml.RY(inputs, 0)], [qml.H(1), qml.Rot(inputs, 0.4, inputs, 0)], [fixed], [qml.H(0)]]
    starts.append([qml.RX(weights, 0)])
    gates = [*(start + shared for start in starts), [qml.H(0), qml.H(1)]]
    return [QuantumScript(operations, measurements, shots) for operations in gates]


def cost(results):
    parts = [part for r in results for part in (r if isinstance(r, tuple) else [r])]
    numbers = qml.math.concatenate([qml.math.reshape(part, (-1,)) for part in parts])
    return qml.math.sum(numbers * qml.math.convert_like(np.cos(np.arange(len(numbers))), numbers))


def gradient_in(framework, function):
    if framework == "jax":
        return jax.jit(jax.grad(function, (0, 1)))(INPUTS, WEIGHTS)
    if framework == "autograd":
        return qml.grad(function)(qml.numpy.array(INPUTS), qml.numpy.array(WEIGHTS))
    torch = pytest.importorskip("torch")
    arguments = [torch.tensor(array, requires_grad=True) for array in (INPUTS, WEIGHTS)]
    return torch.autograd.grad(function(*arguments), arguments)


def assert_gradient(framework, function, measurements, atol):
    def exact(*arguments):
        return cost(qml.execute(circuits(*arguments, measurements), DefaultQubit(), "backprop"))

    pairs = zip(gradient_in(framework, function), gradient_in("autograd", exact), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_with_shots(framework):
    def sampled(*arguments):
        tapes = circuits(*arguments, [FREQUENCIES], 10**14)
        results = qml.execute(tapes, Runner(DefaultQubit(seed=0)), "best")
        assert [result.shape for result in results] == [(3, 4), (3, 4), (2, 4), (4,), (2, 4), (4,)]
        return cost(results)

    assert_gradient(framework, sampled, [qml.probs([0, 1])], atol=1e-5)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("diff_method", ["best", "parameter-shift", "adjoint", "direct-hadamard"])
def test_without_shots(framework, diff_method):
    runner = Runner(qml.device("lightning.qubit", wires=2))

    def exact(*arguments):
        return cost(qml.execute(circuits(*arguments, EXPECTATIONS), runner, diff_method))

    assert_gradient(framework, exact, EXPECTATIONS, atol=1e-9)
