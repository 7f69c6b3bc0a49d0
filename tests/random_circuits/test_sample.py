"""A quick sample of the random circuits, and that their catalogue leaves nothing out."""

import inspect

import numpy as np
import pennylane as qml
import pytest
from pennylane.operation import CV, Operator

from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.subexperiments.broadcasting import take_items
from tests.oracle import assert_same
from tests.random_circuits.cases import Numbers
from tests.random_circuits.catalogue import GATES, NOT_DRAWN, RECIPES
from tests.random_circuits.checking import verdicts

SEEDS = range(0, len(RECIPES), 2)


def test_the_catalogue_has_all_that_pennylane_lists():
    listed = {
        kind
        for module in (qml, qml.ops, qml.ops.op_math, qml.templates)
        for _, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, Operator) and not issubclass(kind, CV)
    }
    names = {kind.__name__ for kind in listed if ".qutrit" not in kind.__module__}
    drawn = {name.partition("/")[0] for name in RECIPES} | {"PauliX", "PauliY", "PauliZ"}
    assert names - drawn == set(" ".join(NOT_DRAWN.values()).split())


@pytest.mark.parametrize("name", GATES)
def test_an_item_of_a_batch_is_the_gate_at_that_angle(name):
    recipe, numbers = GATES[name], Numbers(1, np.array([0.1, 0.2]), trained=True, batched=True)
    tape = qml.tape.make_qscript(recipe.build)(numbers, list(range(recipe.wires)))
    for op in normalise(tape.operations):
        if op.batch_size:
            assert take_items(op, 1).batch_size is None
            assert_same(take_items(op, 1).matrix(), op.matrix()[1])


def assert_right(seed, **options):
    *_, verdict = verdicts(seed, **options)
    assert verdict.kind == "right", f"seed {seed}, {options}\n{verdict.detail}"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_case_matches_the_uncut_circuit(seed):
    assert_right(seed)


@pytest.mark.parametrize("seed", SEEDS[::8])
def test_a_case_with_qubit_reuse(seed):
    assert_right(seed, reuse_qubits=True)


SLOW_ON_A_DEVICE = (24, 116, 118, 162)  # together they would take longer than all the others


@pytest.mark.torch
@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.built_in] * (s in SLOW_ON_A_DEVICE)) for s in SEEDS]
)
def test_a_case_with_torch_among_the_frameworks(seed):
    pytest.importorskip("torch")
    assert_right(seed + 1)
