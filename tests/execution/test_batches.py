"""A batch may hold any mix of circuits: with or without shots, tallies and measurements."""

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.reconstruction.statistics import MeanStatistic, TableSection
from pl_wirecut._core.subexperiments.reduction import SampleReduction
from tests.circuits import ANGLES, pair_gates, returning
from tests.oracle import assert_gives, assert_matches, cut, uncut

PARITY = MeanStatistic((0, 1), (TableSection((((0, "Z"), (1, "Z")),)),))


@qml.QueuingManager.stop_recording()
def mixed_batch(x, shots):
    """Circuits that give cos x, cos x cos 0.4 and cos x."""
    middle = qml.measure(0).measurements[0]
    last = [qml.measure(wire).measurements[0] for wire in (0, 1)]
    measuring = [qml.RY(x, 0), qml.H(1), qml.H(1), middle, qml.RY(0.4, 0)]
    return [
        QuantumScript([qml.RY(x, 0), qml.RZ(0.1, 1)], [SampleReduction(PARITY, [0, 1])], shots),
        QuantumScript(measuring, [SampleReduction(PARITY, [0, 1])], shots),
        QuantumScript(
            [qml.RY(x, 0), qml.RZ(0.1, 1), *last], [SampleReduction(PARITY, last)], shots
        ),
    ]


@pytest.mark.parametrize("shots", [None, 2000])
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("grad", [qml.grad, lambda f: jax.jit(jax.grad(f))], ids=["qml", "jit"])
@pytest.mark.parametrize(("order", "fast"), [(1, True), (-1, True), (1, False)])
def test_only_some_circuits_measure_on_the_way(name, shots, grad, order, fast):
    runner = Runner(qml.device(name, wires=2, seed=1), fast)

    def total(x):
        results = qml.execute(mixed_batch(x, shots)[::order], runner, diff_method="best")
        return sum(weight * r[0] for weight, r in zip((1, 2, 3), results[::order], strict=True))

    size, slope = 4 + 2 * np.cos(0.4), grad(total)
    assert_gives(lambda: total(0.7), size * np.cos(0.7), shots)
    assert_gives(lambda: slope(qml.numpy.array(0.7)), -size * np.sin(0.7), shots)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_dynamic_with_no_cut_in_the_light_cone(name):
    circuit = returning(pair_gates, lambda: qml.expval(qml.Z(0)))
    assert_matches(cut(circuit, 2, "dynamic", name), uncut(circuit), ANGLES)
