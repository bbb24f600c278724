"""The gap in error between two forecasts of the same load, and how much of it could be luck."""

import math
from typing import NamedTuple

import numpy as np

from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts

_RESAMPLES = 2000
_FEWEST_BLOCKS = 3


class Gap(NamedTuple):
    """In WAPE, with a 95% interval that is NaN if there are too few origins."""

    size: float
    low: float
    high: float


def gap_between(forecast: np.ndarray, other: np.ndarray, past_forecasts: PastForecasts) -> Gap:
    """How much worse `forecast` is, on the steps that both have. The interval is a circular block bootstrap's.

    Forecasts whose horizons overlap share their weather, so a block of origins is at least a horizon long.
    """
    actual = past_forecasts.actual
    extra = np.abs(forecast - actual) - np.abs(other - actual)
    size, (count, horizon) = metrics.mean(metrics.percent_of_load(extra, actual)), actual.shape[1:]
    stride = max(np.diff(past_forecasts.origins).mean(), 1) if count > 1 else horizon
    length = max(math.ceil(horizon / stride), round(count ** (1 / 3)))
    if count < _FEWEST_BLOCKS * length or math.isnan(size):
        return Gap(size, math.nan, math.nan)
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, math.ceil(count / length), 1))
    drawn = ((starts + np.arange(length)) % count).reshape(_RESAMPLES, -1)[:, :count]
    times_drawn = np.stack([np.bincount(row, minlength=count) for row in drawn], axis=1)
    sums = (np.nansum(values, axis=2) @ times_drawn for values in (extra, metrics.where_known(np.abs(actual), extra)))
    low, high = np.nanquantile(metrics.series_means(100 * metrics.ratio(*sums).T), [0.025, 0.975])
    return Gap(size, float(low), float(high))
