"""Fills the gaps in covariates."""

import numpy as np

# A straight line fills a gap of up to this many hours; in a longer gap it would lose the day's shape.
SHORT_GAP_HOURS = 6


def bridged(values: np.ndarray, day: int) -> np.ndarray:
    """`values` [time] with every gap filled, unless no value is known.

    A short gap gets a straight line. A long gap is interpolated between the same times of the days around it.
    """
    filled = short_gaps_bridged(values, day)
    for phase in np.unique(np.flatnonzero(np.isnan(filled)) % day).tolist():
        filled[phase::day] = _joined(filled[phase::day])
    return _joined(filled)


def short_gaps_bridged(values: np.ndarray, day: int) -> np.ndarray:
    """A copy of `values` [time] with straight lines across its short gaps. Gaps at either end stay."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) in (0, len(values)):
        return values.copy()
    after = np.searchsorted(known, np.arange(len(values))).clip(max=len(known) - 1)
    width = known[after] - known[(after - 1).clip(min=0)] - 1
    is_inside = (np.arange(len(values)) > known[0]) & (np.arange(len(values)) < known[-1])
    return np.where(is_inside & (width <= SHORT_GAP_HOURS * day // 24), _joined(values), values)


def _joined(values: np.ndarray) -> np.ndarray:
    """Linear interpolation over every gap. Beyond the first and last known values, those values are held."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else values


def interpolated(covariates: np.ndarray, keep_ends: bool = False) -> np.ndarray:
    """Covariates [series, time, covariate] with straight lines across their gaps.

    Gaps at either end take the nearest value, or stay NaN with `keep_ends`.
    """
    filled = covariates.copy()
    rows = np.arange(covariates.shape[1])
    ends = np.nan if keep_ends else None
    for series, column in zip(*np.nonzero(np.isnan(covariates).any(axis=1)), strict=True):
        values = covariates[series, :, column]
        if (known := ~np.isnan(values)).any():
            filled[series, :, column] = np.interp(rows, rows[known], values[known], ends, ends)
    return filled
