"""The rules in Yang's paper, which `docs/methods.md` cites. Each returns the mended values [series, time]."""

import numpy as np

from koopcast.data.arrays import mean_of, shifted

_HORIZONTAL_WEIGHTS = (0.8, 0.1, 0.1)  # the paper gives none; the last two means include the spike itself


def drop(values: np.ndarray) -> np.ndarray:
    """Zeros count as missing, and what is missing is left out of the fit."""
    return np.where(values == 0, np.nan, values)


def interpolate(values: np.ndarray) -> np.ndarray:
    """A single gap takes the mean of its neighbours."""
    return np.where(np.isnan(values), (shifted(values, 1) + shifted(values, -1)) / 2, values)


def same_day(values: np.ndarray, day: int, count: int) -> np.ndarray:
    """A gap takes the mean of the same time on the same weekday in the weeks before."""
    usual = mean_of([shifted(values, 7 * day * week) for week in range(1, count + 1)])
    return np.where(np.isnan(values), usual, values)


def horizontal(values: np.ndarray, threshold: float) -> np.ndarray:
    """A reading far from both its neighbours becomes a blend of three ever wider means."""
    before, after = shifted(values, 1), shifted(values, -1)
    far_from_before = np.abs(values - before) > threshold * np.abs(before)
    far_from_after = np.abs(values - after) > threshold * np.abs(after)
    four = mean_of([shifted(values, 2), before, values, after])
    means = ((before + after) / 2, four, mean_of([shifted(four, 1), four, shifted(four, -1), shifted(four, -2)]))
    return np.where(far_from_before & far_from_after, np.tensordot(_HORIZONTAL_WEIGHTS, means, 1), values)


def vertical(values: np.ndarray, day: int, threshold: float) -> np.ndarray:
    """Readings are clipped to a band around the mean of the same time over the week before."""
    usual = mean_of([shifted(values, day * days) for days in range(1, 8)])
    reach = threshold * np.abs(usual)
    return np.where(np.abs(values - usual) > reach, usual + np.sign(values - usual) * reach, values)
