"""Recognises duplicate, solar, temperature and tariff channels by their values, whatever language their labels are in.

In every function, `wall` is the grid's times on the local clock.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.data import units
from koopcast.reading import headers
from koopcast.reading.columns.channels import Channel

# Two records of the same energy may differ, through rounding or a shift of one step, by these shares of a day's energy.
_MOST_MEDIAN_DIFFERENCE = 0.01
_MOST_DAILY_DIFFERENCE = 0.04  # on at least half of the days
_FINER_RATIO = 1.9  # a channel with this many times the readings of another has a shorter step

# Solar generation.
_DARK_HOURS = (22, 3)  # there is none between these local hours
_NOON_HOURS = (10, 15)  # its mean time of day lies between these
# Unlike a shop or a tariff, the sun starts and stops slowly: a day's first and last values are below this share of the
# day's peak.
_DIM_EDGES = 0.4

# Outdoor temperature, in °C or °F.
_DEGREES = (-60, 125)
_COLDEST_HOURS, _WARMEST_HOURS = range(2, 10), range(12, 19)
_LEAST_DAILY_RANGE = 1
_MOST_HOURLY_CHANGE = 0.5  # the spread of the changes over that of the values; it is above 0.7 for a home's load
# Tariffs. Two of them are on together only in the few intervals of a day in which the tariff changes.
_MOST_OVERLAP = 0.2  # as a share of the intervals in which any channel is on
_MOST_OVERLAP_OF_SECOND = 0.5  # as a share of the intervals in which the second busiest channel is on
# Channels whose labels do not say "tariff" must pass these tests too.
_LEAST_COVER = 0.95  # the share of intervals in which some channel is on
# For each hour of a weekday, a Saturday or a Sunday, take the share of its intervals in which its usual channel is on.
_LEAST_TIMETABLE = 0.9  # the mean of those shares
_MOST_JUMP = 2  # the factor by which the load may change when one tariff hands over to another


@dataclass(eq=False)
class GriddedChannel:
    """A channel on the grid."""

    position: int
    name: str
    channel: Channel
    values: np.ndarray  # [time]
    unit: str | None
    measure: str | None
    readings: int  # how many there were before any resampling
    register_ends: np.ndarray  # [2, 4], as in `RegisterEnds`; NaN unless the channel is a register

    @property
    def density(self) -> float:
        """The number of readings for each grid step, between the channel's first and last value."""
        known = np.flatnonzero(~np.isnan(self.values))
        return self.readings / (np.ptp(known) + 1) if len(known) else 0


def is_same_energy(first: GriddedChannel, second: GriddedChannel, wall: pd.DatetimeIndex) -> bool:
    """Whether two channels record the same energy.

    Two separate loads may happen to be alike, so the channels must also differ in step, unit or measure, or have the
    same header.
    """
    has_same_header = re.sub(r" \(\d\)$", "", second.channel.label) == first.channel.label
    is_finer = first.density >= _FINER_RATIO * second.density
    may_be_copy = has_same_header or is_finer or (first.unit, first.measure) != (second.unit, second.measure)
    return may_be_copy and same_days(first, second, wall)


def same_days(one: GriddedChannel, other: GriddedChannel, wall: pd.DatetimeIndex) -> bool:
    """Whether two channels have the same energy day by day, allowing for different units."""
    days = pd.DataFrame({"one": one.values, "other": other.values}).groupby(wall.normalize())
    hours = np.median(np.diff(wall.to_numpy()[:9])) / np.timedelta64(1, "h") if len(wall) > 1 else 1
    for summary in (days.sum(min_count=1).dropna(), days.mean().dropna()):
        if summary.all(axis=1).any():
            ratios = (summary["one"] / summary["other"]).dropna()
            # Power and energy differ by the hours of a step, and units by powers of 1000.
            for factor in np.outer([1, hours, 1 / hours], 1000.0 ** np.arange(-2, 3)).ravel():
                misses = np.abs(ratios / factor - 1)
                if misses.median() < _MOST_MEDIAN_DIFFERENCE and (misses < _MOST_DAILY_DIFFERENCE).mean() >= 0.5:
                    return True
    return False


def follows_the_sun(values: np.ndarray, wall: pd.DatetimeIndex) -> bool:
    """Whether the values look like solar generation: none at night, centred on noon, and small at dawn and dusk."""
    lit = pd.Series(np.abs(values), wall)[np.abs(values) > 0.01 * np.abs(np.nan_to_num(values)).max()]
    hours = lit.index.hour + lit.index.minute / 60
    if len(lit) < 6 or ((hours >= _DARK_HOURS[0]) | (hours < _DARK_HOURS[1])).any():
        return False
    days = lit.groupby(lit.index.normalize())
    edges = ((days.first() + days.last()) / 2 / days.max()).median()
    return bool(_NOON_HOURS[0] <= np.average(hours, weights=lit) <= _NOON_HOURS[1] and edges < _DIM_EDGES)


def moves_like_temperature(values: np.ndarray, wall: pd.DatetimeIndex) -> bool:
    """Whether the values are as large as outdoor temperatures and as smooth, lowest at dawn and highest after noon."""
    hourly = pd.Series(values).groupby(wall.floor("h")).mean()
    day = hourly.groupby(hourly.index.hour).mean().dropna()
    if hourly.count() < 48 or len(day) < 24 or not _DEGREES[0] < hourly.min() < hourly.max() < _DEGREES[1]:
        return False
    is_timed = day.idxmin() in _COLDEST_HOURS and day.idxmax() in _WARMEST_HOURS
    is_smooth = hourly.diff().std() < _MOST_HOURLY_CHANGE * hourly.std()
    return bool(is_timed and is_smooth and np.ptp(day) >= _LEAST_DAILY_RANGE)


def taking_turns(rows: list[GriddedChannel], wall: pd.DatetimeIndex) -> list[GriddedChannel]:
    """The channels that take turns as a meter's tariffs do: all `rows`, or else those labelled tariffs, or none."""
    labelled_tariffs = [row for row in rows if headers.says_tariff(row.channel.label)]
    for group in (rows, labelled_tariffs):
        if len(group) < 2 or len({units.for_measure(row.unit, row.measure) for row in group} - {None}) > 1:
            continue
        values = np.stack([row.values for row in group])
        is_known = ~np.isnan(values).all(axis=0)
        is_on = (np.nan_to_num(values) != 0)[:, is_known]
        channels_on, second_busiest = is_on.sum(axis=0), np.sort(is_on.sum(axis=1))[-2]
        allowed_overlap = min(_MOST_OVERLAP * (channels_on > 0).sum(), _MOST_OVERLAP_OF_SECOND * second_busiest)
        if (channels_on > 1).sum() > allowed_overlap:
            continue
        all_say_tariff = len(group) == len(labelled_tariffs)
        if all_say_tariff or (_keep_a_timetable(is_on, wall[is_known]) and _are_of_one_load(group)):
            return group
    return []


def _keep_a_timetable(is_on: np.ndarray, wall: pd.DatetimeIndex) -> bool:
    """Whether the channels fill the time and take turns by a weekly timetable. `is_on` is [channel, time]."""
    slots = [wall.day_of_week.to_numpy().clip(min=4), wall.hour]  # Monday to Friday are one kind of day
    is_any = is_on.any(axis=0)
    shares = pd.DataFrame(is_on.T).groupby(slots).transform("mean").to_numpy()
    turns = np.count_nonzero(np.diff(is_on.argmax(axis=0)[is_any]))
    is_daily = turns >= max(np.ptp(wall).days // 2, 1)
    return bool(is_any.mean() >= _LEAST_COVER and shares.max(axis=1).mean() >= _LEAST_TIMETABLE and is_daily)


def _are_of_one_load(rows: list[GriddedChannel]) -> bool:
    """Whether the labels share a word, or the load keeps its level when the channels change over.

    Taking turns is not enough, because a shop and the street lights take turns too.
    """
    if set.intersection(*(set(headers.words(row.channel.label).split()) for row in rows)):
        return True
    values = np.abs(np.nan_to_num([row.values for row in rows]))
    total = values.sum(axis=0)
    turns = np.flatnonzero((np.diff(values.argmax(axis=0)) != 0) & (total[:-1] * total[1:] > 0))
    return bool(len(turns) and np.median(np.abs(np.log(total[turns + 1] / total[turns]))) < np.log(_MOST_JUMP))
