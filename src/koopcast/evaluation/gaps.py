"""The gap in error between two forecasts of the same load, and how much of it could be luck."""

import math
from typing import NamedTuple

import numpy as np

from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts

_RESAMPLES = 2000  # of the bootstrap
_MIN_BLOCKS = 3  # if the origins make fewer blocks than this, no interval is given


class Gap(NamedTuple):
    """A difference in points of WAPE, with a 95% interval that is NaN if there are too few origins."""

    size: float
    low: float
    high: float


def gap_between(forecast: np.ndarray, other: np.ndarray, past_forecasts: PastForecasts) -> Gap:
    """How much worse `forecast` is than `other`, on the steps that both have. Both are [series, origin, lead].

    The interval comes from a circular block bootstrap over the origins. Forecasts whose horizons overlap share their
    weather, so a block of origins is at least a horizon long.
    """
    actual = past_forecasts.actual
    extra_error = np.abs(forecast - actual) - np.abs(other - actual)
    size = metrics.mean(metrics.percent_of_load(extra_error, actual))
    origins, horizon = actual.shape[1:]
    stride = max(np.diff(past_forecasts.origins).mean(), 1) if origins > 1 else horizon
    block_length = max(math.ceil(horizon / stride), round(origins ** (1 / 3)))
    if origins < _MIN_BLOCKS * block_length or math.isnan(size):
        return Gap(size, math.nan, math.nan)
    starts = np.random.default_rng(0).integers(origins, size=(_RESAMPLES, math.ceil(origins / block_length), 1))
    drawn = ((starts + np.arange(block_length)) % origins).reshape(_RESAMPLES, -1)[:, :origins]
    times_drawn = np.stack([np.bincount(row, minlength=origins) for row in drawn], axis=1)  # [origin, resample]
    error_sums = np.nansum(extra_error, axis=2) @ times_drawn  # [series, resample]
    load_sums = np.nansum(metrics.where_known(np.abs(actual), extra_error), axis=2) @ times_drawn
    resampled_gaps = metrics.series_means(100 * metrics.ratio(error_sums, load_sums).T)  # means over the series
    low, high = np.nanquantile(resampled_gaps, [0.025, 0.975])
    return Gap(size, float(low), float(high))
