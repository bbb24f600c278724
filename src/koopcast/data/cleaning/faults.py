"""The default rules. Each finds readings that a feed's fault explains better than any load does.

What a series does habitually is never a fault, which protects a meter's true zeros and flat spells.
"""

import numpy as np

from koopcast.data.cleaning.arrays import covered, quantiles, runs, shifted
from koopcast.data.load_data import LoadData

_HABIT_DAYS = 9  # once in so many days is a habit
_LONGEST_SPIKE_HOURS = 6
_SAME_AGAIN = 0.2  # within this share of its size, a peak or a jump is the same one again


def absurd(load: LoadData) -> np.ndarray:
    """Far outside the usual range for under a day, or wildly outside it for under a week."""
    low, high = quantiles(load.values, 0.05, 0.95)
    reach = np.where(high > low, np.maximum(high - low, 0.5 * np.abs(high)), np.inf)
    excess = np.maximum(load.values - high, low - load.values) / reach
    far = (excess > 3) & ~_spiky(np.abs(load.values - shifted(load.values, 1)))
    found = _brief(far, load.day) | _brief(excess > 100, 7 * load.day)
    # A feed's code for a missing value may also recur, but it lasts longer than a peak or lies below zero.
    peaks = _brief(found & (load.values > 0), load.day + 1)
    return found & ~(peaks & _recurs_weekly(load.values - high, load.day)) if peaks.any() else found


def dropout(load: LoadData) -> np.ndarray:
    """At or below zero, or nearly, in a series that otherwise stays well above it."""
    positive = np.where(load.values > 0, load.values, np.nan)
    low, usual = quantiles(positive, 0.03, 0.5)
    rows, starts, stops = runs((load.values < 0.15 * low) & (low > 0.25 * usual))
    # After a week at zero up to the present, the load is taken to be gone.
    gone = (stops == load.values.shape[1]) & (stops - starts >= 7 * load.day)
    # A real shutdown starts within an interval, and leaves a partial reading there. A feed just stops.
    partial, before = (load.values[rows, np.maximum(starts - lag, 0)] for lag in (1, 2))
    shut_down = (partial < 0.6 * before) & (load.values[rows, starts] >= 0)
    chosen = _rare(load, rows) & ~gone & ~shut_down
    return covered(load.values.shape, rows[chosen], starts[chosen], stops[chosen])


def stuck(load: LoadData) -> np.ndarray:
    """One value repeated for hours, and longer than the series' coarseness makes likely. The first stays."""
    repeats = (load.values == shifted(load.values, 1)) & (load.values != 0)
    rows, starts, stops = runs(repeats)
    short = stops - starts < load.day // 8
    chance = np.bincount(rows[short], (stops - starts)[short], len(repeats)) / repeats.shape[1]
    # Quiet hours repeat more often than the average does, hence the square root.
    unlikely = ~short & (np.sqrt(chance[rows]) ** (stops - starts) < 1e-3)
    varies = repeats.mean(axis=1)[rows] < 0.5
    chosen = unlikely & varies & _rare(load, rows, among=~short)
    return covered(repeats.shape, rows[chosen], starts[chosen], stops[chosen])


def doubled_hour(load: LoadData) -> np.ndarray:
    """Both runs of the hour that the clock repeats, added into one."""
    mask, hour = np.zeros(load.values.shape, dtype=bool), load.day // 24
    for place in set(load.places) if load.start.tz else ():
        here = np.flatnonzero([other == place for other in load.places])
        for change in (
            np.flatnonzero(np.diff(place.wall_clock(load.timestamps).to_numpy()) <= np.timedelta64(0)) + 1
        ).tolist():
            around = (
                load.rows(change - 2 * hour, change + 2 * hour).values[here].reshape(len(here), 4, hour).mean(axis=2)
            )
            beside = np.fmax(around[:, 0], around[:, 3])
            for at, first in ((1, change - hour), (2, change)):
                twice = (around[:, at] > 1.65 * beside) & (around[:, at] < 2.4 * beside)
                mask[here[twice], max(first, 0) : first + hour] = True
    return mask


def spike(load: LoadData) -> np.ndarray:
    """A jump far beyond the series' usual ones, undone within hours or too recent to tell."""
    values, longest = load.values, _LONGEST_SPIKE_HOURS * load.day // 24
    steps = np.arange(values.shape[1])
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, steps), axis=1)
    change = values - shifted(np.take_along_axis(values, latest, axis=1), 1)
    after_gap = np.isnan(shifted(values, 1))
    surprise = np.abs(change)
    for lag in (load.day, 7 * load.day):  # a jump that recurs is a switching time
        surprise = np.fmin(surprise, np.abs(change - shifted(change, lag)))
    [usual], [level] = quantiles(np.where(after_gap, np.nan, surprise), 0.98), quantiles(np.abs(values), 0.75)
    bar = np.maximum(4 * usual, 0.12 * level)
    mask, jumps = np.zeros(values.shape, dtype=bool), (surprise > bar) & ~after_gap & (usual > 0) & ~_spiky(surprise)
    if jumps.any():
        jumps &= ~_recurs_weekly(change, load.day)
    for row, start in zip(*np.nonzero(jumps), strict=True):
        if mask[row, start - 1]:
            continue
        back = change[row, start + 1 : start + 1 + longest] / -change[row, start] > 0.6
        if back.any():
            mask[row, start : start + 1 + back.argmax()] = True
        elif (
            latest[row, min(start + longest, steps[-1])] - start < longest / 3 and surprise[row, start] > 1.5 * bar[row]
        ):
            mask[row, start : start + longest // 3] = True
    return mask


def _recurs_weekly(signal: np.ndarray, day: int) -> np.ndarray:
    """Where the signal is about the same a week earlier or later."""
    earlier, later = (np.abs(signal - shifted(signal, weeks * 7 * day)) for weeks in (1, -1))
    return np.fmin(earlier, later) < _SAME_AGAIN * np.abs(signal)


def _spiky(jumps: np.ndarray) -> np.ndarray:
    """Series whose large jumps dwarf their ordinary ones as a matter of course, like a household's."""
    ordinary, large = quantiles(jumps, 0.75, 0.97)
    return large > 6 * ordinary


def _brief(mask: np.ndarray, steps: int) -> np.ndarray:
    rows, starts, stops = runs(mask)
    brief = stops - starts < steps
    return covered(mask.shape, rows[brief], starts[brief], stops[brief])


def _rare(load: LoadData, rows: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """For each run, whether its series has too few runs to call them a habit."""
    counts = np.bincount(rows, among, minlength=len(load.values))
    return counts[rows] <= max(load.values.shape[1] / load.day / _HABIT_DAYS, 2)
