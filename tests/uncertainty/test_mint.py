import numpy as np
import pytest
from hierarchicalforecast.methods import MinTrace

from koopcast.uncertainty import mint

CHILDREN = {1: np.array([3, 4]), 2: np.array([5, 6, 7]), 0: np.array([1, 2])}
SUMMING = np.vstack([[1, 1, 1, 1, 1], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1], np.eye(5)])


@pytest.mark.parametrize("seed", range(3))
def test_it_matches_hierarchicalforecast(seed):
    random = np.random.default_rng(seed)
    leaves = random.normal(size=(5, 400)) * random.uniform(1, 4, size=(5, 1)) + random.normal(size=400)
    errors = SUMMING @ leaves + 3 * random.normal(size=(8, 400))
    errors -= errors.mean(axis=1, keepdims=True)  # the peer leaves out bias, and we do not
    base = SUMMING @ random.uniform(50, 100, size=(5, 6)) + 5 * random.normal(size=(8, 6))
    theirs = MinTrace("mint_shrink")(SUMMING, base, y_insample=errors + 1, y_hat_insample=0 * errors)["mean"]

    weight = mint.shrinkage(errors)
    ours = mint.reconciled(base, CHILDREN, errors * np.sqrt((1 - weight) / 400), weight * errors.var(axis=1))

    assert 0.005 < weight < 0.5
    assert np.abs(ours - theirs).max() < 1e-3 * np.abs(ours - base).max()
    assert np.allclose(ours, SUMMING @ ours[3:], rtol=1e-12)
