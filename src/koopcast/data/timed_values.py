"""Puts weather at any step onto the load's steps. Times are in seconds from 1970."""

from typing import NamedTuple, Self

import numpy as np

from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.steps import Steps


class TimedValues(NamedTuple):
    """One variable's readings, in order of time and with no NaN. Each array is [reading]."""

    starts: np.ndarray
    ends: np.ndarray  # where the interval that the value is the mean of ends; equal to `starts` for an instant's value
    values: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, ends: np.ndarray, values: np.ndarray) -> Self:
        """Sorts the readings and drops NaN. Of two readings with the same start, the first in the arrays is kept."""
        known = ~np.isnan(values)
        kept = np.flatnonzero(known)[np.unique(starts[known], return_index=True)[1]]
        return cls(starts[kept], ends[kept], values[kept])

    @property
    def reach(self) -> int:
        """The time until which the last value holds: one more usual interval between the latest readings."""
        apart = np.median(np.diff(self.starts[-6:])) if len(self.starts) > 1 else 1
        return int(max(self.ends[-1], self.starts[-1] + min(apart, SHORT_GAP_HOURS * 3600)))

    def before(self, time: float) -> Self:
        """The readings that were complete by `time`."""
        stop = min(np.searchsorted(self.starts, time), np.searchsorted(self.ends, time, side="right"))
        return type(self)(*(field[:stop] for field in self))

    def since(self, time: float) -> Self:
        first = np.searchsorted(self.starts, time)
        return type(self)(*(field[first:] for field in self))

    def over(self, other: Self) -> Self:
        """These readings, with `other`'s at the times that these lack."""
        return self.of(*map(np.concatenate, zip(self, other, strict=True)))

    def on(self, steps: Steps, held: bool = True) -> np.ndarray:
        """[step]: the value at each step's start, or the mean over the step. NaN where no reading is near enough.

        If `held`, the last instant's value lasts until the readings' `reach`.
        """
        margin = 2 * 86400
        near = self.since(steps.first - margin).before(steps.stop + margin)
        if not len(near.values):
            return np.full(steps.size, np.nan)
        return _means_on(near, steps) if (near.ends > near.starts).all() else _instants_on(near, steps, held)


def _instants_on(readings: TimedValues, steps: Steps, held: bool) -> np.ndarray:
    """Interpolates instants' values at the steps' starts. A step that holds several readings gets their mean."""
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
    counts = np.bincount(rows[inside], minlength=steps.size)
    sums = np.bincount(rows[inside], values[inside], steps.size)
    return np.where((counts > 1) | (np.isnan(result) & (counts > 0)), sums / counts.clip(min=1), result)


def _means_on(readings: TimedValues, steps: Steps) -> np.ndarray:
    """Resamples means over intervals, by interpolating their running total smoothly. Each interval keeps its mean."""
    from scipy.interpolate import PchipInterpolator

    ends = np.minimum(readings.ends, np.append(readings.starts[1:], readings.ends[-1]))
    knots, first = np.unique(np.column_stack([readings.starts, ends]), return_index=True)

    def running(amounts: np.ndarray) -> np.ndarray:
        totals = amounts.cumsum()
        return np.column_stack([totals - amounts, totals]).ravel()[first]

    edges = np.append(steps.starts, steps.stop).clip(knots[0], knots[-1])
    covered = np.diff(np.interp(edges, knots, running(ends - readings.starts)))
    totals = np.diff(PchipInterpolator(knots, running(readings.values * (ends - readings.starts)))(edges))
    return np.where(covered >= steps.length / 2, totals / covered.clip(min=1), np.nan)
