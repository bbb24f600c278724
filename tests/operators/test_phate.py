import warnings

import numpy as np
import phate as peer
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr

from koopcast.operators.phate import cluster, phate


def planted(sizes, noise=0.3):
    random = np.random.default_rng(0)
    return torch.tensor(
        np.concatenate([random.normal(size=300) + noise * random.normal(size=(size, 300)) for size in sizes])
    )


@pytest.mark.parametrize("count", [None, 3])
def test_planted_groups_are_found(count):
    assert cluster(phate(planted([20, 12, 8])), count) == [list(range(20)), list(range(20, 32)), list(range(32, 40))]


def test_phate_agrees_with_the_phate_package():
    position = np.linspace(0, 3, 80)[:, None]
    series = np.sin(np.linspace(0, 20, 200) + position) + 0.05 * np.random.default_rng(0).normal(size=(80, 200))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = peer.PHATE(n_components=3, verbose=0, random_state=0).fit_transform(series)
    assert spearmanr(pdist(phate(torch.tensor(series))), pdist(theirs)).statistic > 0.9


def test_awkward_panels():
    series = planted([6, 6])
    awkward = torch.cat([series, series[:1], torch.ones(1, 300), torch.zeros(1, 300)])
    points = phate(awkward)
    assert points.isfinite().all() and torch.equal(points[0], points[12]) and torch.equal(points[13], points[14])
    assert cluster(phate(series[5:7]), 10) == [[0], [1]]
    assert cluster(phate(torch.ones(4, 50))) == [[0, 1, 2, 3]]
