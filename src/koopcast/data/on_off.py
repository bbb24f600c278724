"""Recognises load that is either idle or running, such as a charger's, a pump's or a batch plant's.

Constants that measure load are shares of the range from the idle level to the running level.
"""

import numpy as np

from koopcast.data.arrays import quantiles

# The two levels are these quantiles of the readings, so that a few faults do not set the range.
_IDLE_LEVEL = 0.02
_RUNNING_LEVEL = 0.99
_MOST_IDLE_LOAD = 0.4  # an idle level above this is a base load, and not a machine at rest

# A load with a steady power has a valley between its two levels, in which few readings lie.
_VALLEY_WIDTH = 0.25
_VALLEY_STARTS = (0.05, 0.15, 0.25, 0.35, 0.45)  # each is tried, and the emptiest valley is taken
_MOST_IN_VALLEY = 0.17  # as a share of the readings on the valley's emptier side; evenly spread ones give 0.35 or more
_MOST_IDLE_DEVIATION = 0.07  # of the idle readings; a building at night varies by more, and is better left to the model

# A load with short runs or a varying power has no valley. Such a load is recognised by mostly resting at one level.
_AT_REST = 0.02  # a reading up to this is at rest
_LEAST_SHARE_AT_REST = 0.7  # of the readings
_ABOVE_REST = 0.05  # the threshold for such a load


def on_threshold(values: np.ndarray) -> np.ndarray:
    """[series]: the load above which each row of `values` [series, time] is running; NaN if not an on/off load."""
    low, high = (level[:, 0] for level in quantiles(values, _IDLE_LEVEL, _RUNNING_LEVEL))
    rows = np.flatnonzero(np.abs(low) < _MOST_IDLE_LOAD * (high - low))
    low, span = low[rows], (high - low)[rows]
    shares = (values[rows] - low[:, None]) / span[:, None]
    known = np.count_nonzero(~np.isnan(shares), axis=1)
    threshold = np.where((shares <= _AT_REST).sum(axis=1) >= _LEAST_SHARE_AT_REST * known, _ABOVE_REST, np.nan)
    emptiest = np.full(len(rows), _MOST_IN_VALLEY)
    for start in _VALLEY_STARTS:
        is_idle = shares <= start
        idle, running = is_idle.sum(axis=1), (shares > start + _VALLEY_WIDTH).sum(axis=1)
        in_valley = (known - idle - running) / np.minimum(idle, running)
        is_better = (in_valley < emptiest) & (shares.std(axis=1, where=is_idle) < _MOST_IDLE_DEVIATION)
        emptiest[is_better], threshold[is_better] = in_valley[is_better], start + _VALLEY_WIDTH / 2
    found = np.full(len(values), np.nan)
    found[rows] = low + threshold * span
    return found
