"""A forecast's sample paths, which add up if its series form a tree."""

from functools import partial

import numpy as np

from koopcast.aggregation.tree.paths import FEWEST_PATHS, adding_up
from koopcast.distribution.distribution import Distribution, PathPieces


def sample_paths(forecast: Distribution, count: int, seed: int) -> PathPieces:
    """Path n of every series belongs to the same future."""
    if forecast.reconciled is None:
        return forecast.own_paths(count, seed, np.ones(len(forecast.past.series), dtype=bool))
    drawn = max(count, FEWEST_PATHS)
    pieces = adding_up(forecast, partial(forecast.unadjusted.own_paths, drawn, seed), drawn)
    return ((rows, paths[:, :count]) for rows, paths in pieces)
