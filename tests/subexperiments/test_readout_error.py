import numpy as np
import pytest

from pl_wirecut._core.subexperiments.readout_error import (
    MOST_LISTED,
    ReadoutCalibration,
    alternatives,
)


@pytest.mark.parametrize("width", [3, MOST_LISTED + 1, 40])
def test_alternatives_are_unbiased_for_the_true_bits(width):
    rng, shots = np.random.default_rng(width), 20_000
    rates, true = rng.uniform(0, 1 / width, (width, 2)) * [0.3, 1], rng.integers(2, size=width)
    read = true ^ (rng.random((shots, width)) < rates[np.arange(width), true])
    outcomes, weights = alternatives(
        ReadoutCalibration(rates, 0 * rates, np.arange(width)).soft(read)
    )
    hits = (weights * (outcomes == true).all(axis=2)).sum(axis=0)
    stderr = hits.std() / shots**0.5
    assert abs(hits.mean() - 1) < 4 * stderr < (1 - (read == true).all(axis=1).mean()) / 4
    assert len(weights) <= 2**MOST_LISTED
