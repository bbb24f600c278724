"""The default rules. Each returns a mask [series, time] of readings that are better explained by a faulty data feed.

What a series does habitually is never a fault, which protects a meter's true zeros and flat spells. `recurring_peaks`,
`ordinary_runs` and `ordinary_rests` do the opposite of a rule: they mark real load that a rule has mistaken for faults.
"""

import numpy as np

from koopcast.data.arrays import covered, quantiles, runs, shifted
from koopcast.data.load_data import LoadData
from koopcast.data.on_off import on_threshold

_HABIT_DAYS = 9  # what happens more often than once in this many days is a habit
_RECURRENCE_TOLERANCE = 0.2  # a peak or a jump recurs if another week's differs by less than this share of its size
_SPIKY_RATIO = 6  # of a series' large jumps to its ordinary jumps; grids stay well below this, and homes go above

# A peak recurs if enough other peaks are like it.
_OTHER_PEAKS = 3  # this many,
_NEAR_DAYS = 28  # within this many days,
_NEAR_HOURS = 2  # within this many hours of its time of day,
_LIKE_SIZE = 0.5  # and with the smaller of the two over this share of the larger

# A rule has misjudged an on/off load if it flags both this many of the load's runs and this share of them.
_LEAST_RUNS = 3
_LEAST_SHARE_OF_RUNS = 1 / 3
# Readings that correlate with the next reading by more than this are real load, not a machine at rest.
_SMOOTH_CORRELATION = 0.8

# Distances outside the usual range, in widths of that range. Heat waves reach about 1.
_FAR_EXCESS = 3
_WILD_EXCESS = 100

_NEAR_ZERO = 0.15  # a dropout is under this share of the series' low readings
_WELL_ABOVE_ZERO = 0.25  # a series has dropouts only if its low readings are over this share of its median
_PARTIAL_READING = 0.6  # a reading under this share of the one before it shows a shutdown within its interval
_STUCK_HOURS = 3  # a shorter run of one value is never stuck
_STUCK_CHANCE = 1e-3  # a longer run is stuck if it is less likely than this
_DOUBLED = (1.65, 2.4)  # a doubled hour lies between these multiples of the hours beside it

_LONGEST_SPIKE_HOURS = 6
# A spike's jump must be over both of these.
_SPIKE_OVER_USUAL_JUMPS = 4  # times the series' usual large jump
_SPIKE_OVER_LEVEL = 0.12  # as a share of the series' level
_LEAST_SHARE_UNDONE = 0.6  # the way back from a spike must undo this share of the jump
_UNCONFIRMED_FACTOR = 1.5  # a jump too recent to have come back must be this many times larger


def absurd(load: LoadData) -> np.ndarray:
    """Far outside the usual range for under a day, or wildly outside it for under a week."""
    excess = _excess(load.values)
    if not len(rows := np.flatnonzero((far := excess > _FAR_EXCESS).any(axis=1))):
        return far
    far[rows] &= ~_spiky(np.abs(load.values[rows] - shifted(load.values[rows], 1)))
    found = _brief(far, load.day) | _brief(excess > _WILD_EXCESS, 7 * load.day)
    # A feed's code for a missing value may also recur, but it lasts longer than a peak or lies wildly below zero.
    peaks = _brief(found & ((load.values > 0) | (excess <= _WILD_EXCESS)), load.day + 1)
    if not peaks.any():
        return found
    return found & ~(peaks & _recurs_weekly(load.values - quantiles(load.values, 0.95)[0], load.day))


def dropout(load: LoadData, over_known_days: bool = True) -> np.ndarray:
    """At or below zero, or nearly zero, in a series that otherwise stays well above zero."""
    if not (np.fmin.reduce(load.values, axis=1) < _NEAR_ZERO * np.fmax.reduce(load.values, axis=1)).any():
        return np.zeros(load.values.shape, dtype=bool)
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
    """One value repeated for hours, and for longer than the series' rounding makes likely. The first reading stays."""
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
    """Readings at the end of summer time that hold the sum of both passes through the repeated hour."""
    mask, hour = np.zeros(load.values.shape, dtype=bool), load.day // 24
    for place in set(load.places) if load.start.tz else ():
        here = np.flatnonzero([other == place for other in load.places])
        goes_back = np.diff(place.wall_clock(load.timestamps).to_numpy()) <= np.timedelta64(0)
        for change in (np.flatnonzero(goes_back) + 1).tolist():
            # The means of the hour before, of the two passes through the repeated hour, and of the hour after.
            around = load.rows(change - 2 * hour, change + 2 * hour).values[here]
            means = around.reshape(len(here), 4, hour).mean(axis=2)
            beside = np.fmax(means[:, 0], means[:, 3])
            for column, first in ((1, change - hour), (2, change)):
                twice = (means[:, column] > _DOUBLED[0] * beside) & (means[:, column] < _DOUBLED[1] * beside)
                mask[here[twice], max(first, 0) : first + hour] = True
    return mask


def spike(load: LoadData) -> np.ndarray:
    """A jump far beyond the series' usual jumps, which is undone within hours or is too recent to tell."""
    values, longest = load.values, _LONGEST_SPIKE_HOURS * load.day // 24
    steps = np.arange(values.shape[1])
    last_known, filled = np.broadcast_to(steps, values.shape), values
    if (is_gap := np.isnan(values)).any():
        last_known = np.maximum.accumulate(np.where(is_gap, 0, steps), axis=1)
        filled = np.take_along_axis(values, last_known, axis=1)
    change, after_gap = values - shifted(filled, 1), np.pad(is_gap[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    unusual = np.abs(change)
    for lag in (load.day, 7 * load.day):  # a jump that recurs a day or a week later is a scheduled switch
        unusual = np.fmin(unusual, np.abs(change - shifted(change, lag)))
    [usual] = quantiles(np.where(after_gap, np.nan, unusual), 0.98)
    [level] = quantiles(np.abs(values), 0.75)
    threshold = np.maximum(_SPIKE_OVER_USUAL_JUMPS * usual, _SPIKE_OVER_LEVEL * level)
    mask = np.zeros(values.shape, dtype=bool)
    jumps = (unusual > threshold) & ~after_gap & (usual > 0)
    if len(rows := np.flatnonzero(jumps.any(axis=1))):
        jumps[rows] &= ~_spiky(unusual[rows]) & ~_recurs_weekly(change[rows], load.day)
    for row, start in zip(*np.nonzero(jumps), strict=True):
        if mask[row, start - 1]:
            continue
        back = change[row, start + 1 : start + 1 + longest] / -change[row, start] > _LEAST_SHARE_UNDONE
        if back.any():
            mask[row, start : start + 1 + back.argmax()] = True
        elif (
            last_known[row, min(start + longest, steps[-1])] - start < longest / 3
            and unusual[row, start] > _UNCONFIRMED_FACTOR * threshold[row]
        ):
            mask[row, start : start + longest // 3] = True
    return mask


def recurring_peaks(load: LoadData, found: np.ndarray) -> np.ndarray:
    """Of the `found` readings, those in peaks that come again and again at about one size and time of day.

    Such peaks need follow no timetable, and may come for only a season. A wildly large reading is never spared, since
    it is a feed's code for a fault.
    """
    rows, starts, stops = runs(found & (load.values > 0) & ~(_excess(load.values) > _WILD_EXCESS))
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

    A feed's code for a missing value can look like such runs. But between codes there is real, smooth load.
    """
    spared, suspects = np.zeros(found.shape, dtype=bool), np.flatnonzero(found.any(axis=1))
    for row, threshold in zip(suspects, on_threshold(load.values[suspects]), strict=True):
        values = load.values[row]
        rows, starts, stops = runs(values[None] > threshold)
        if len(starts) < _LEAST_RUNS or _is_smooth(np.where(values > threshold, np.nan, values)):
            continue
        peaks, lengths = np.fmax.reduceat(values, starts), stops - starts
        is_ordinary = (peaks <= 2 * np.median(peaks)) & (lengths <= 3 * np.median(lengths))
        in_runs = covered((1, len(values)), rows[is_ordinary], starts[is_ordinary], stops[is_ordinary])[0]
        flagged_runs = np.logical_or.reduceat(found[row] & in_runs, starts).sum()
        spared[row] = in_runs & (flagged_runs >= max(_LEAST_RUNS, _LEAST_SHARE_OF_RUNS * len(starts)))
    return spared


def ordinary_rests(load: LoadData, found: np.ndarray) -> np.ndarray:
    """The `found` readings of series in which they are the majority, in several spells: machines that seldom run."""
    spells = np.bincount(runs(found)[0], minlength=len(found))
    is_mostly = 2 * found.sum(axis=1) > np.isfinite(load.values).sum(axis=1)
    return found & (is_mostly & (spells >= _LEAST_RUNS))[:, None]


def _is_smooth(values: np.ndarray) -> bool:
    departures = np.nan_to_num(values - np.nanmedian(values))
    return bool(departures[1:] @ departures[:-1] > _SMOOTH_CORRELATION * (departures @ departures))


def _excess(values: np.ndarray) -> np.ndarray:
    """How far each value lies outside its series' usual range, in widths of that range."""
    low, high = quantiles(values, 0.05, 0.95)
    width = np.where(high > low, np.maximum(high - low, 0.5 * np.abs(high)), np.inf)
    return np.maximum(values - high, low - values) / width


def _recurs_weekly(signal: np.ndarray, day: int) -> np.ndarray:
    """Where the signal is about the same in most of the weeks around, so that just two glitches do not count."""
    same, known = np.zeros((2, *signal.shape), dtype=np.int8)
    for weeks in (-3, -2, -1, 1, 2, 3):
        other = shifted(signal, weeks * 7 * day)
        same += np.abs(signal - other) < _RECURRENCE_TOLERANCE * np.abs(signal)
        known += ~np.isnan(other)
    return 2 * same > known


def _spiky(jumps: np.ndarray) -> np.ndarray:
    """[series, 1]: whether the series' large jumps routinely dwarf its ordinary jumps, as a household's do."""
    ordinary, large = quantiles(jumps, 0.75, 0.97)
    return large > _SPIKY_RATIO * ordinary


def _brief(mask: np.ndarray, steps: int) -> np.ndarray:
    """The mask with only its runs that are shorter than `steps`."""
    rows, starts, stops = runs(mask)
    brief = stops - starts < steps
    return covered(mask.shape, rows[brief], starts[brief], stops[brief])


def _rare(load: LoadData, rows: np.ndarray, over_known_days: bool, among: np.ndarray | None = None) -> np.ndarray:
    """For each run, whether its series has too few runs to call them a habit. `rows` gives each run's series.

    Only the runs in `among` are counted. With `over_known_days`, a series' days count from its first reading.
    """
    counts = np.bincount(rows, among, minlength=len(load.values))
    # A short history is padded with gaps at its start, and nothing could have happened there.
    steps = load.values.shape[1] - (np.isfinite(load.values).argmax(axis=1)[rows] if over_known_days else 0)
    return counts[rows] <= np.maximum(steps / load.day / _HABIT_DAYS, 2)
