"""The statistical checks can fail: each of them sees an error of 20% in one weight."""

import numpy as np
import pytest

from pl_wirecut._core.qpd.wire_decompositions import WireDecomposition
from tests.circuits import ANGLES, pair
from tests.oracle import assert_estimates, assert_gives, cut, jacobian, uncut
from tests.random_circuits.checking import verdicts

SHOTS = 20_000


@pytest.fixture
def spoil_one_weight(monkeypatch):
    right = WireDecomposition.kernel.func

    def wrong(self):
        return right(self) * np.where(np.arange(len(self)) == 0, 1.2, 1)[:, None, None]

    return lambda: monkeypatch.setattr(WireDecomposition, "kernel", property(wrong))


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(
    "check",
    [
        lambda qnode: assert_gives(lambda: qnode(ANGLES), uncut(pair)(ANGLES), SHOTS),
        lambda qnode: assert_gives(
            lambda: jacobian(qnode, ANGLES), jacobian(uncut(pair), ANGLES), SHOTS
        ),
        lambda qnode: assert_estimates(qnode, uncut(pair), ANGLES),
    ],
    ids=["value", "gradient", "estimate"],
)
def test_the_oracle(spoil_one_weight, check, fast):
    qnode = cut(pair, 2, "static", shots=SHOTS, cutting={"fast_simulation": fast})
    check(qnode)
    spoil_one_weight()
    with pytest.raises(AssertionError):
        check(qnode)


@pytest.mark.parametrize("seed", [200, 247, 586])
def test_a_random_circuit_with_shots(spoil_one_weight, seed):
    *_, verdict = verdicts(seed)
    assert verdict.kind == "right"
    assert verdict.case.shots
    spoil_one_weight()
    *_, verdict = verdicts(seed)
    assert verdict.kind == "wrong"
