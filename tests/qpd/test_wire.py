"""Weighted, signed and tailored designs each reproduce the uncut circuit."""

import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc
from tests.circuits import ANGLES, joint, line
from tests.oracle import assert_estimates, assert_matches, assert_same, cut, uncut


def signed():
    """The one-wire bases, with the first counted twice and taken away once."""
    bases = wc.designs.mub(1).circuits
    return wc.Design(np.array([2, 1, 1, -1]) / 3, [*bases, [*bases[0], qml.X(0)]])


DESIGNS = {
    "weighted": lambda: wc.designs.pednault(3, appendix="B"),
    "signed": signed,
    "searched": lambda: wc.designs.search(2, solver="lstsq"),
    "tailored": lambda: wc.designs.mub(3, coupling=[(0, 2), (2, 1)]),
    "clifford": lambda: wc.designs.clifford(2),
}


@pytest.mark.parametrize("protocol", ["static", "dynamic"])
@pytest.mark.parametrize("name", DESIGNS)
def test_without_shots(name, protocol):
    design = DESIGNS[name]()
    k = design.num_wires
    options = {"cutting": {"design": design}, "diff_method": None}
    qnode = cut(joint(k), k + 1, protocol, "lightning.qubit", **options)
    assert wc.plan(qnode)(ANGLES).gamma == pytest.approx(design.gamma)
    assert_same(qnode(ANGLES), uncut(joint(k))(ANGLES))


@pytest.mark.parametrize(
    "protocol",
    [
        wc.Static(),
        wc.Dynamic(),
        wc.Dynamic(1, "monte-carlo"),
        wc.Adaptive(),
        wc.Adaptive("monte-carlo"),
    ],
    ids=str,
)
def test_a_signed_design_is_unbiased_with_shots(protocol):
    assert signed().gamma == pytest.approx(5)
    qnode = cut(
        joint(1), 2, protocol, "lightning.qubit", cutting={"design": signed()}, shots=100_000
    )
    assert_estimates(qnode, uncut(joint(1)), ANGLES)


def test_a_function_gives_the_design_for_each_cut():
    asked = []

    def design(k):
        asked.append(k)
        return wc.designs.pednault(k)

    assert_matches(cut(line, 2, "static", cutting={"design": design}), uncut(line), ANGLES)
    assert asked == [1]


def test_a_design_of_the_wrong_size_is_refused():
    with pytest.raises(wc.CutError, match="needs a Design for 2 wires"):
        cut(joint(2), 3, "static", cutting={"design": wc.designs.mub(1)})(ANGLES)


def test_harada_needs_unbiased_bases():
    protocol = wc.Dynamic(decomposition="harada")
    with pytest.raises(wc.CutError, match="needs 5 mutually unbiased bases"):
        cut(joint(2), 3, protocol, cutting={"design": wc.designs.clifford(2)})(ANGLES)
