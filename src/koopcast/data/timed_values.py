"""Puts weather at any step onto the load's steps. Times are in seconds from 1970."""

from typing import NamedTuple, Self

import numpy as np

from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.steps import Steps


class TimedValues(NamedTuple):
    """In order of time, with no blanks."""

    starts: np.ndarray
    ends: np.ndarray  # of the interval that each is the mean of; for an instant's value, the same as its start
    values: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, ends: np.ndarray, values: np.ndarray) -> Self:
        """Of two for the same time, the earlier in the arrays is kept."""
        known = ~np.isnan(values)
        kept = np.flatnonzero(known)[np.unique(starts[known], return_index=True)[1]]
        return cls(starts[kept], ends[kept], values[kept])

    @property
    def reach(self) -> int:
        """The last value holds for as long as the readings have lately been apart."""
        apart = np.median(np.diff(self.starts[-6:])) if len(self.starts) > 1 else 1
        return int(max(self.ends[-1], self.starts[-1] + min(apart, SHORT_GAP_HOURS * 3600)))

    def before(self, time: float) -> Self:
        """Those that were made by then."""
        stop = min(np.searchsorted(self.starts, time), np.searchsorted(self.ends, time, side="right"))
        return type(self)(*(field[:stop] for field in self))

    def since(self, time: float) -> Self:
        first = np.searchsorted(self.starts, time)
        return type(self)(*(field[first:] for field in self))

    def over(self, other: Self) -> Self:
        """With the other's readings where it has none."""
        return self.of(*map(np.concatenate, zip(self, other, strict=True)))

    def on(self, steps: Steps, held: bool = True) -> np.ndarray:
        """NaN where there are none near enough. A step's value is that at its start, or the mean over it.

        If `held`, the last instant's value goes on to the readings' `reach`.
        """
        margin = 2 * 86400
        near = self.since(steps.first - margin).before(steps.first + steps.size * steps.length + margin)
        if not len(near.values):
            return np.full(steps.size, np.nan)
        return _means_on(near, steps) if (near.ends > near.starts).all() else _instants_on(near, steps, held)


def _instants_on(readings: TimedValues, steps: Steps, held: bool) -> np.ndarray:
    times, values, starts = readings.starts, readings.values, steps.starts
    gaps = np.diff(times)
    after = np.searchsorted(times, starts, side="right")
    before = (after - 1).clip(min=0)
    reach = np.append(
        np.where(gaps <= (SHORT_GAP_HOURS + 1) * 3600, gaps, 1), readings.reach - times[-1] if held else 1
    )
    is_known = (after > 0) & (starts - times[before] < reach[before])
    result = np.where(is_known, np.interp(starts, times, values), np.nan)
    rows = (times - steps.first) // steps.length
    inside = (rows >= 0) & (rows < steps.size)
    counts, sums = (np.bincount(rows[inside], one, steps.size) for one in (None, values[inside]))
    return np.where((counts > 1) | (np.isnan(result) & (counts > 0)), sums / counts.clip(min=1), result)


def _means_on(readings: TimedValues, steps: Steps) -> np.ndarray:
    """The running total goes smoothly through the intervals' ends, so each interval keeps its mean."""
    from scipy.interpolate import PchipInterpolator

    ends = np.minimum(readings.ends, np.append(readings.starts[1:], readings.ends[-1]))
    knots, first = np.unique(np.column_stack([readings.starts, ends]), return_index=True)

    def running(amounts: np.ndarray) -> np.ndarray:
        totals = amounts.cumsum()
        return np.column_stack([totals - amounts, totals]).ravel()[first]

    edges = np.append(steps.starts, steps.first + steps.size * steps.length).clip(knots[0], knots[-1])
    covered = np.diff(np.interp(edges, knots, running(ends - readings.starts)))
    totals = np.diff(PchipInterpolator(knots, running(readings.values * (ends - readings.starts)))(edges))
    return np.where(covered >= steps.length / 2, totals / covered.clip(min=1), np.nan)
