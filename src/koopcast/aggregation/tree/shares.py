"""How series share a change to their sum, in a tree that is too large to reconcile at once."""

import numpy as np

from koopcast.distribution.distribution import Distribution
from koopcast.uncertainty.levels import BAND


def shares_of(forecast: Distribution) -> np.ndarray:
    """[series, lead, 3]: the point forecast, and the series' share of a rise and of a fall. A skipped series has zeros.

    A rise is shared by the widths of the bands. A fall is shared by the load itself, so that no series goes below zero.
    """
    point, (low, high) = forecast.point, (forecast.at_levels[..., level] for level in BAND)
    rise = high - low + 1e-30
    fall = np.abs(point) + np.where(np.isinf(forecast.floor[:, None]), rise, 0)
    return np.nan_to_num(np.stack([point, rise, fall], axis=-1))


def shifts_to(wanted: np.ndarray | float, summed_shares: np.ndarray) -> np.ndarray:
    """How far series must move for each unit of their shares, if their points are to add up to `wanted`.

    The shift is zero where `wanted` is NaN.
    """
    points, rise, fall = np.moveaxis(summed_shares, -1, 0)
    gaps = np.nan_to_num(wanted - points)
    return gaps / np.where(gaps > 0, rise, fall).clip(min=1e-100)


def shifted(shares: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The point forecasts after the `shifts`."""
    points, rise, fall = np.moveaxis(shares, -1, 0)
    return points + shifts * np.where(shifts > 0, rise, fall)
