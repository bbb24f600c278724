"""What a usual day of one weather variable has lately been like at one place. Times are in seconds from 1970.

Every figure is a median over days, so bad values do not move the figure until they fill half of those days.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from koopcast.data.arrays import quantiles
from koopcast.data.gaps import SHORT_GAP_HOURS

HOUR, DAY = 3600, 86400
RECENT_DAYS = 56  # long enough to hold several fronts, and short enough to lie within a season
_FEWEST_DAYS = 7  # a median of fewer days is too easily moved by one bad day
_DEVIATIONS_PER_MAD = 1.48  # turns a median absolute deviation into a standard deviation
_ROUNDING_NOISE = 1e-7  # resampling a constant leaves relative differences below this


class UsualDay(NamedTuple):
    """Each field is one number, or one for each value that is judged. NaN where too little is known."""

    low: np.ndarray
    high: np.ndarray
    largest_change: np.ndarray  # in an hour
    changes: np.ndarray  # how many times the value changes in a day
    peak_cosine: np.ndarray  # these two give the time of day around which the values are highest
    peak_sine: np.ndarray
    spread: np.ndarray  # the standard deviation of the days' levels


SavedDay = tuple[float, float, float, float, float, float, float]  # a `UsualDay`, as a saved model holds it
UNKNOWN_DAY = np.full(len(UsualDay._fields), np.nan)


class UsualDays(NamedTuple):
    """Row n of `table` describes the days before day n, so a row holds nothing that was not known at its time."""

    day_ends: np.ndarray
    table: np.ndarray  # [day + 1, field of UsualDay]

    @classmethod
    def of(cls, times: np.ndarray, values: np.ndarray) -> Self:
        """From observations in order of time, with no blanks."""
        day_ends, days = _daily_figures(times, values)
        if len(days) < _FEWEST_DAYS:
            return cls(day_ends[:0], UNKNOWN_DAY[None])
        padded = np.concatenate([np.full((RECENT_DAYS, days.shape[1]), np.nan), days])
        table = _medians(sliding_window_view(padded, RECENT_DAYS, axis=0))
        table[:_FEWEST_DAYS] = np.nan
        return cls(day_ends, table)

    def at(self, times: np.ndarray | float, as_of: float, otherwise: np.ndarray) -> UsualDay:
        """The usual day at each of `times`, or `otherwise` if too few days were known at `as_of`.

        The record's first weeks have too little past, so they are judged by the days that follow, up to `as_of`.
        """
        last = np.searchsorted(self.day_ends, as_of, side="right")
        if last < _FEWEST_DAYS:
            return UsualDay(*otherwise)
        rows = np.minimum(np.maximum(np.searchsorted(self.day_ends, times, side="right"), RECENT_DAYS), last)
        return UsualDay(*self.table[rows].T)

    def overall(self, as_of: float) -> np.ndarray:
        """One usual day that is wide enough for every season that was known at `as_of`."""
        return widest(self.table[: np.searchsorted(self.day_ends, as_of, side="right") + 1])


def widest(usual_days: np.ndarray) -> np.ndarray:
    """Combines usual days [any, field of UsualDay] into the one that would set the fewest values aside."""
    largest = UsualDay(*np.fmax.reduce(usual_days, axis=0))
    smallest = UsualDay(*np.fmin.reduce(usual_days, axis=0))
    no_peak = 0 * largest.high
    return np.array(
        largest._replace(low=smallest.low, changes=smallest.changes, peak_cosine=no_peak, peak_sine=no_peak)
    )


def hourly_changes(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's change over about an hour, and the position of the value that it is compared with.

    A change over several hours is scaled down as a random walk's would be. After a long gap the change is zero.
    """
    gaps = np.diff(times[:25])
    step = np.sort(gaps)[len(gaps) // 2] if len(gaps) else HOUR
    positions = np.arange(len(values))
    earlier = np.maximum(positions - max(round(HOUR / max(step, 1)), 1), 0)
    # Near the start of an ensemble member, the value an hour back would belong to the member before it.
    starts = np.maximum.accumulate(np.where(np.diff(times, prepend=times[:1]) <= 0, positions, 0))
    earlier = np.maximum(earlier, starts)
    hours = (times - times[earlier]) / HOUR
    return np.where(hours <= SHORT_GAP_HOURS, (values - values[earlier]) / np.sqrt(np.maximum(hours, 1)), 0), earlier


def repeats(values: np.ndarray) -> np.ndarray:
    """Whether each value is the same as the one before it."""
    return np.append(False, np.abs(np.diff(values)) <= _ROUNDING_NOISE * np.abs(values[1:]))


def _daily_figures(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's end, and [day, figure]: the fields of `UsualDay` except `spread`.

    A day with no change is left out, so that a dead sensor never becomes usual.
    """
    if not len(values):
        return times, np.zeros((0, len(UNKNOWN_DAY) - 1))
    firsts = np.flatnonzero(np.diff(times // DAY, prepend=-np.inf))
    angles, changes = 2 * np.pi * (times % DAY) / DAY, np.add.reduceat(~repeats(values), firsts)
    figures = [
        np.minimum.reduceat(values, firsts),
        np.maximum.reduceat(values, firsts),
        np.maximum.reduceat(np.abs(hourly_changes(times, values)[0]), firsts),
        changes,
        np.add.reduceat(values * np.cos(angles), firsts),
        np.add.reduceat(values * np.sin(angles), firsts),
    ]
    return (times[firsts] // DAY + 1)[changes > 0] * DAY, np.column_stack(figures)[changes > 0]


def _medians(windows: np.ndarray) -> np.ndarray:
    """From [window, figure, day] to [window, field of UsualDay]."""
    [medians] = quantiles(windows.reshape(-1, windows.shape[2]), 0.5)
    levels = (windows[:, 0] + windows[:, 1]) / 2
    [deviation] = quantiles(np.abs(levels - quantiles(levels, 0.5)[0]), 0.5)
    return np.hstack([medians.reshape(windows.shape[:2]), _DEVIATIONS_PER_MAD * deviation])
