"""The uncut circuit is the oracle. These helpers hold a cut circuit to it."""

from functools import wraps
from unittest.mock import patch

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pl_wirecut as wc

EXACT_PROTOCOLS = ["exact", "static", "dynamic"]
SAMPLING_PROTOCOLS = [
    wc.Static(),
    wc.Dynamic(),
    wc.Dynamic(algorithm=1, estimator="monte-carlo"),
    wc.Adaptive(),
    wc.Adaptive("weights"),
    wc.Adaptive("monte-carlo"),
]
SIGMAS = 4.5
REPEATS = 16


def uncut(circuit, name="default.qubit", **options):
    return qml.QNode(unmarked(circuit), qml.device(name), **options)


def unmarked(circuit):
    """The same quantum function with nothing of ours in it: a gate to cut stays the gate."""

    @wraps(circuit)
    def plain(*args, **kwargs):
        with patch.object(wc, "GateCut", lambda gate, *_, **__: gate):
            results = circuit(*args, **kwargs)
        recorded = qml.QueuingManager.active_context().queue
        assert not any(type(op).__module__.startswith("pl_wirecut") for op in recorded)
        return results

    return plain


def cut(circuit, wires, protocol="auto", name="default.qubit", seed=7, cutting=(), **options):
    """The cut circuit on a device that refuses any wire beyond ``wires``."""
    qnode = qml.QNode(circuit, qml.device(name, wires=wires, seed=seed), **options)
    return wc.cut_circuit(qnode, protocol=protocol, seed=seed, **dict(cutting))


def flat(results):
    parts = results if isinstance(results, tuple | list) else [results]
    return qml.math.concatenate([qml.math.reshape(part, (-1,)) for part in parts])


def jacobian(qnode, x):
    return qml.jacobian(lambda y: flat(qnode(y)))(pnp.array(x, requires_grad=True))


def value_and_grad_in_torch(qnode, x):
    y = pytest.importorskip("torch").tensor(x, requires_grad=True)
    value = qnode(y)
    value.backward()
    return value.detach().numpy(), y.grad.numpy()


def assert_same(found, expected, atol=1e-9):
    """Equal in structure, shape and value."""
    if isinstance(expected, tuple | list):
        assert type(found) is type(expected)
        for part, expected_part in zip(found, expected, strict=True):
            assert_same(part, expected_part, atol)
    else:
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=atol, rtol=0)


def assert_matches(cut_qnode, oracle, x):
    """The same values and gradients, without shots."""
    assert_same(cut_qnode(x), oracle(x))
    assert_same(jacobian(cut_qnode, x), jacobian(oracle, x))


def assert_within(found, stderr, expected):
    """Within the statistical error, which is small enough to expose a wrong sign or weight."""
    found, stderr, expected = map(np.asarray, (found, stderr, expected))
    assert found.shape == expected.shape
    assert np.all(abs(found - expected) <= SIGMAS * stderr + 1e-9), (found, stderr, expected)
    for wrong in (-expected, expected / 2):
        assert np.any(abs(found - wrong) > SIGMAS * stderr), ("too noisy to tell", stderr, expected)


def assert_mean_is(samples, expected):
    samples = np.asarray(samples)
    assert_within(samples.mean(0), samples.std(0, ddof=1) / len(samples) ** 0.5, expected)


def assert_gives(run, expected, shots, atol=1e-9):
    """``run()`` gives the expected numbers; with shots, within the standard error of its mean."""
    if shots:
        assert_mean_is([np.asarray(flat(run())) for _ in range(REPEATS)], flat(expected))
    else:
        assert_same(run(), expected, atol)


def clipping_bias(frequencies, probabilities):
    """How far the mean of ``frequencies[run, outcome]`` may be from the truth, as samples are drawn
    with negative estimates set to 0. Only outcomes that are within their noise of 0 add to it."""
    spread = np.std(frequencies, axis=0, ddof=1)
    return np.sum(spread[probabilities < 3 * spread])


def assert_estimates(cut_qnode, oracle, x):
    """``wc.estimate`` agrees with the oracle, for every measurement."""
    found, expected = wc.estimate(cut_qnode)(x), oracle(x)
    found = found if isinstance(found, tuple) else (found,)
    assert_within(flat([e.value for e in found]), flat([e.stderr for e in found]), flat(expected))
