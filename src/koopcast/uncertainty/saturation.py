"""Narrows the top of a band where it reaches the highest loads on record.

A band's width comes from ordinary errors. But once every air conditioner is running, more heat adds little load. So
a value x above a threshold u becomes u + w log(1 + (x - u) / w). This is no cap: it rises without limit, only more
slowly. The threshold follows the load's growth, and is never below the forecast's median.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

_TOP_SHARE = 0.05  # the threshold is passed by this share of the daily peaks
# w over the peaks' mean excess above the threshold. With this value, US grids passed their top quantiles as often as
# they should.
_WIDTH_PER_EXCESS = 2.0
_LEAST_WIDTH = 0.03  # as a share of the threshold, since a few calm summers do not prove a firm limit
_LEAST_DAYS = 330  # a shorter history may lack the season of the peak
_YEAR_DAYS = 364  # whole weeks, so that like days are compared
_RECENT_DAYS = 56  # growth is also measured on just this many of the latest days
_LEAST_COMPARED_DAYS = 28  # the lag is made shorter than a year if fewer days could be compared
_WEATHER_CHANGE = 0.05  # weather alone can move the mean of the recent days by this share from one year to the next
_FASTEST_GROWTH = 2.0  # of the load's log in a year; at such a rate the threshold is soon out of reach anyway


class UpperTail(NamedTuple):
    """The threshold u and the width w for one forecast."""

    threshold: np.ndarray  # [series, lead], in the load's unit; infinite where nothing is narrowed
    width: np.ndarray  # [series], as a share of the threshold

    def narrowed(self, values: np.ndarray, median: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """Narrows `values` [row, lead, value] in place. They and `median` [row, lead] are for these series' `rows`."""
        threshold = np.maximum(self.threshold[rows], median)
        row, lead, column = np.nonzero(values > threshold[..., None])
        start = threshold[row, lead]
        width = self.width[rows][row] * start
        values[row, lead, column] = start + width * np.log1p((values[row, lead, column] - start) / width)
        return values


@dataclass(frozen=True)
class Saturation:
    """What a history shows of each series' highest loads. Each array is [series], as of the history's end."""

    threshold: np.ndarray  # infinite for a series whose history says too little
    width: np.ndarray  # as a share of the threshold
    record: np.ndarray  # the highest daily peak
    growth: np.ndarray  # of the load's log in a year; never negative

    @classmethod
    def of(cls, history: np.ndarray, day: int) -> Self | None:
        """`history` is [series, time], with NaN at gaps. None if it is too short for any series."""
        if (count := history.shape[1] // day) < _LEAST_DAYS:
            return None
        days = history[:, -count * day :].reshape(len(history), count, day)
        peaks, means = days.max(axis=2), np.abs(days).mean(axis=2)
        by_series = np.array([_of_one_series(*series) for series in zip(peaks, means, strict=True)])
        return cls(*by_series.T.copy())

    def upper_tail(self, rows: np.ndarray, recent_peak: np.ndarray, years: np.ndarray) -> UpperTail:
        """The tail for one forecast, with the threshold raised for growth or for a new record.

        `rows` is each series' row in these arrays, or -1 for a series that is not to be narrowed. `recent_peak` is each
        series' highest recent reading. `years` is each lead's time since the history's end.
        """
        new_record = np.fmax(recent_peak / self.record[rows], 1)[:, None]
        lift = np.maximum(np.exp(self.growth[rows, None] * years.clip(0, 10)), new_record)
        return UpperTail(np.where(rows[:, None] >= 0, self.threshold[rows, None] * lift, np.inf), self.width[rows])


def _of_one_series(peaks: np.ndarray, means: np.ndarray) -> tuple[float, float, float, float]:
    """The fields of `Saturation`, from each day's peak and mean size. Both are NaN on a day with a gap."""
    unknown, known = (np.inf, 1.0, np.inf, 0.0), np.flatnonzero(~np.isnan(peaks))
    if not len(known) or known[-1] + 1 - known[0] < _LEAST_DAYS or 4 * len(known) < 3 * _LEAST_DAYS:
        return unknown
    growth = _yearly_growth(means[known[0] : known[-1] + 1])
    at_todays_level = peaks[known] * np.exp(growth * np.minimum((len(peaks) - 1 - known) / _YEAR_DAYS, 10))
    threshold = float(np.quantile(at_todays_level, 1 - _TOP_SHARE))
    if threshold <= 0:
        return unknown
    excess = at_todays_level[at_todays_level >= threshold].mean() / threshold - 1
    return threshold, max(_WIDTH_PER_EXCESS * excess, _LEAST_WIDTH), float(peaks[known].max()), growth


def _yearly_growth(means: np.ndarray) -> float:
    """Growth in log load from a year earlier: over the last year, or over the last weeks if that is clearly more."""
    lag = min(_YEAR_DAYS, len(means) - _LEAST_COMPARED_DAYS)
    pairs = np.stack([means[lag:], means[:-lag]])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]

    def growth_over(days: int) -> float:
        later, earlier = pairs[:, -days:].sum(axis=1) + 1e-300
        return float(np.log(later) - np.log(earlier))

    return float(np.clip(max(growth_over(_YEAR_DAYS), growth_over(_RECENT_DAYS) - _WEATHER_CHANGE), 0, _FASTEST_GROWTH))
