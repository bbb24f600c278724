"""The default rules. Each finds readings that a feed's fault explains better than any load does.

What a series does habitually is never a fault, which protects a meter's true zeros and flat spells.
"""

import numpy as np

from koopcast.data.arrays import covered, quantiles, runs, shifted
from koopcast.data.load_data import LoadData
from koopcast.data.on_off import on_threshold

_HABIT_DAYS = 9  # once in so many days is a habit
_SAME_AGAIN = 0.2  # within this share of its size, a peak or a jump is the same one again
_SPIKY_RATIO = 6  # of a series' large jumps to its ordinary ones; grids stay well below it, and homes go above

_OTHER_PEAKS, _NEAR_DAYS = 3, 28  # a peak recurs if so many others, within so many days, are like it
_NEAR_HOURS, _LIKE_SIZE = 2, 0.5  # in their time of day, and as a share of the larger

_LEAST_RUNS, _LEAST_SHARE_OF_RUNS = 3, 1 / 3  # a rule that objects to so many of a machine's runs has misjudged it
_SMOOTH = 0.8  # a load whose readings correlate with the next by more is no machine at rest

_FAR, _WILD = 3, 100  # in widths of the usual range; heat waves reach about 1
_NEAR_ZERO = 0.15  # of the series' low readings
_WELL_ABOVE_ZERO = 0.25  # its low readings, as a share of its median
_PARTIAL_READING = 0.6  # of the reading before
_STUCK_HOURS, _STUCK_CHANCE = 3, 1e-3
_DOUBLED = (1.65, 2.4)  # times the hours beside it

_LONGEST_SPIKE_HOURS = 6
_SPIKE_OVER_USUAL_JUMPS, _SPIKE_OVER_LEVEL = 4, 0.12  # a jump must pass both
_UNDONE = 0.6  # the share of a jump that the way back must undo
_UNCONFIRMED_FACTOR = 1.5  # a jump too recent to have come back must be this much larger


def absurd(load: LoadData) -> np.ndarray:
    """Far outside the usual range for under a day, or wildly outside it for under a week."""
    excess = _excess(load.values)
    far = (excess > _FAR) & ~_spiky(np.abs(load.values - shifted(load.values, 1)))
    found = _brief(far, load.day) | _brief(excess > _WILD, 7 * load.day)
    # A feed's code for a missing value may also recur, but it lasts longer than a peak or lies wildly below zero.
    peaks = _brief(found & ((load.values > 0) | (excess <= _WILD)), load.day + 1)
    if not peaks.any():
        return found
    return found & ~(peaks & _recurs_weekly(load.values - quantiles(load.values, 0.95)[0], load.day))


def dropout(load: LoadData, over_known_days: bool = True) -> np.ndarray:
    """At or below zero, or nearly, in a series that otherwise stays well above it."""
    positive = np.where(load.values > 0, load.values, np.nan)
    low, usual = quantiles(positive, 0.03, 0.5)
    rows, starts, stops = runs((load.values < _NEAR_ZERO * low) & (low > _WELL_ABOVE_ZERO * usual))
    # After a week at zero up to the present, the load is taken to be gone.
    gone = (stops == load.values.shape[1]) & (stops - starts >= 7 * load.day)
    # A real shutdown starts within an interval, and leaves a partial reading there. A feed just stops.
    partial, before = (load.values[rows, np.maximum(starts - lag, 0)] for lag in (1, 2))
    shut_down = (partial < _PARTIAL_READING * before) & (load.values[rows, starts] >= 0)
    chosen = _rare(load, rows, over_known_days) & ~gone & ~shut_down
    return covered(load.values.shape, rows[chosen], starts[chosen], stops[chosen])


def stuck(load: LoadData, over_known_days: bool = True) -> np.ndarray:
    """One value repeated for hours, and longer than the series' coarseness makes likely. The first stays."""
    repeats = (load.values == shifted(load.values, 1)) & (load.values != 0)
    rows, starts, stops = runs(repeats)
    short = stops - starts < _STUCK_HOURS * load.day // 24
    chance = np.bincount(rows[short], (stops - starts)[short], len(repeats)) / repeats.shape[1]
    # Quiet hours repeat more often than the average does, hence the square root.
    unlikely = ~short & (np.sqrt(chance[rows]) ** (stops - starts) < _STUCK_CHANCE)
    varies = (2 * repeats.sum(axis=1) < (~np.isnan(load.values)).sum(axis=1))[rows]
    chosen = unlikely & varies & _rare(load, rows, over_known_days, among=~short)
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
                twice = (around[:, at] > _DOUBLED[0] * beside) & (around[:, at] < _DOUBLED[1] * beside)
                mask[here[twice], max(first, 0) : first + hour] = True
    return mask


def spike(load: LoadData) -> np.ndarray:
    """A jump far beyond the series' usual ones, undone within hours or too recent to tell."""
    values, longest = load.values, _LONGEST_SPIKE_HOURS * load.day // 24
    steps = np.arange(values.shape[1])
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, steps), axis=1)
    change = values - shifted(np.take_along_axis(values, latest, axis=1), 1)
    after_gap = np.isnan(shifted(values, 1))
    unusual = np.abs(change)
    for lag in (load.day, 7 * load.day):  # a jump that recurs is a switching time
        unusual = np.fmin(unusual, np.abs(change - shifted(change, lag)))
    [usual], [level] = quantiles(np.where(after_gap, np.nan, unusual), 0.98), quantiles(np.abs(values), 0.75)
    bar = np.maximum(_SPIKE_OVER_USUAL_JUMPS * usual, _SPIKE_OVER_LEVEL * level)
    mask, jumps = np.zeros(values.shape, dtype=bool), (unusual > bar) & ~after_gap & (usual > 0) & ~_spiky(unusual)
    if jumps.any():
        jumps &= ~_recurs_weekly(change, load.day)
    for row, start in zip(*np.nonzero(jumps), strict=True):
        if mask[row, start - 1]:
            continue
        back = change[row, start + 1 : start + 1 + longest] / -change[row, start] > _UNDONE
        if back.any():
            mask[row, start : start + 1 + back.argmax()] = True
        elif (
            latest[row, min(start + longest, steps[-1])] - start < longest / 3
            and unusual[row, start] > _UNCONFIRMED_FACTOR * bar[row]
        ):
            mask[row, start : start + longest // 3] = True
    return mask


def recurring_peaks(load: LoadData, found: np.ndarray) -> np.ndarray:
    """Of the `found` readings, those in peaks that come again and again at about one size and time of day.

    They need keep no timetable, and may come for only a season. A wild reading is a feed's code for a fault.
    """
    if not found.any():
        return found
    rows, starts, stops = runs(found & (load.values > 0) & ~(_excess(load.values) > _WILD))
    if len(rows) <= _OTHER_PEAKS:
        return np.zeros(found.shape, dtype=bool)
    sizes = np.array([load.values[row, start:stop].max() for row, start, stop in zip(rows, starts, stops, strict=True)])
    excess = sizes - quantiles(load.values, 0.5)[0][rows, 0]
    alike, near = np.zeros(len(rows), dtype=int), _NEAR_DAYS * load.day
    for apart in range(1, min(len(rows), 4 * _NEAR_DAYS)):
        steps = starts[apart:] - starts[:-apart]
        hours = np.abs((steps + load.day // 2) % load.day - load.day // 2) * 24 / load.day
        is_near = (rows[apart:] == rows[:-apart]) & (steps <= near) & (steps > load.day // 2) & (hours <= _NEAR_HOURS)
        is_like = np.minimum(excess[apart:], excess[:-apart]) > _LIKE_SIZE * np.maximum(excess[apart:], excess[:-apart])
        is_like &= is_near
        alike[apart:] += is_like
        alike[:-apart] += is_like
    recurs = (alike >= _OTHER_PEAKS) & (stops - starts <= load.day // 2)
    return covered(found.shape, rows[recurs], starts[recurs], stops[recurs])


def ordinary_runs(load: LoadData, found: np.ndarray) -> np.ndarray:
    """Of the `found` readings, those in the ordinary runs of an on/off load, such as a charger's sessions.

    A feed's code for a missing value can look the same. It is told apart by the real, smooth load between the codes.
    """
    spared, suspects = np.zeros(found.shape, dtype=bool), np.flatnonzero(found.any(axis=1))
    for row, threshold in zip(suspects, on_threshold(load.values[suspects]), strict=True):
        values = load.values[row]
        _, starts, stops = runs(values[None] > threshold)
        if len(starts) < _LEAST_RUNS or _is_smooth(np.where(values > threshold, np.nan, values)):
            continue
        peaks, lengths = np.fmax.reduceat(values, starts), stops - starts
        is_ordinary = (peaks <= 2 * np.median(peaks)) & (lengths <= 3 * np.median(lengths))
        in_runs = covered((1, len(values)), 0 * starts[is_ordinary], starts[is_ordinary], stops[is_ordinary])[0]
        objections = np.logical_or.reduceat(found[row] & in_runs, starts).sum()
        spared[row] = in_runs & (objections >= max(_LEAST_RUNS, _LEAST_SHARE_OF_RUNS * len(starts)))
    return spared


def ordinary_rests(load: LoadData, found: np.ndarray) -> np.ndarray:
    """The `found` readings of each series that they mostly make up, in several spells: a machine that seldom runs."""
    spells = np.bincount(runs(found)[0], minlength=len(found))
    is_mostly = 2 * found.sum(axis=1) > np.isfinite(load.values).sum(axis=1)
    return found & (is_mostly & (spells >= _LEAST_RUNS))[:, None]


def _is_smooth(values: np.ndarray) -> bool:
    departures = np.nan_to_num(values - np.nanmedian(values))
    return bool(departures[1:] @ departures[:-1] > _SMOOTH * (departures @ departures))


def _excess(values: np.ndarray) -> np.ndarray:
    """How far outside the usual range, in widths of it."""
    low, high = quantiles(values, 0.05, 0.95)
    return np.maximum(values - high, low - values) / np.where(
        high > low, np.maximum(high - low, 0.5 * np.abs(high)), np.inf
    )


def _recurs_weekly(signal: np.ndarray, day: int) -> np.ndarray:
    """Where the signal is about the same in most of the weeks around. Two glitches a week apart are no habit."""
    same, known = np.zeros((2, *signal.shape), dtype=np.int8)
    for weeks in (-3, -2, -1, 1, 2, 3):
        other = shifted(signal, weeks * 7 * day)
        same += np.abs(signal - other) < _SAME_AGAIN * np.abs(signal)
        known += ~np.isnan(other)
    return 2 * same > known


def _spiky(jumps: np.ndarray) -> np.ndarray:
    """Series whose large jumps dwarf their ordinary ones as a matter of course, like a household's."""
    ordinary, large = quantiles(jumps, 0.75, 0.97)
    return large > _SPIKY_RATIO * ordinary


def _brief(mask: np.ndarray, steps: int) -> np.ndarray:
    rows, starts, stops = runs(mask)
    brief = stops - starts < steps
    return covered(mask.shape, rows[brief], starts[brief], stops[brief])


def _rare(load: LoadData, rows: np.ndarray, over_known_days: bool, among: np.ndarray | None = None) -> np.ndarray:
    """For each run, whether its series has too few runs to call them a habit."""
    counts = np.bincount(rows, among, minlength=len(load.values))
    # A short history is padded with gaps at its start, and nothing could have happened there.
    steps = load.values.shape[1] - (np.isfinite(load.values).argmax(axis=1)[rows] if over_known_days else 0)
    return counts[rows] <= np.maximum(steps / load.day / _HABIT_DAYS, 2)
