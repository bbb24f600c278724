"""What the values show of a meter's channels, whatever language their labels are in."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.data import units
from koopcast.reading import headers
from koopcast.reading.columns.channels import Channel

_SAME_TOTAL, _SAME_DAY = 0.01, 0.04  # how far two records of one energy may differ, by rounding or a step's shift
_MOST_OVERLAP = 0.2  # tariffs change within an interval, or after resampling, a few times a day
_LEAST_COVER, _LEAST_TIMETABLE = 0.95, 0.9  # where no word says tariff
_DARK_HOURS, _NOON = (22, 3), (10, 15)
_DIM_EDGES = 0.4  # of a day's highest: the sun rises and sets slowly, and a shop or a tariff does not
_OVERLAP_OF_A_RARE_ONE = 0.5  # of the second busiest one's intervals
_MOST_JUMP = 2  # in the level, where one tariff hands over to another


@dataclass(eq=False)
class Row:
    """A channel on the grid."""

    position: int
    name: str
    channel: Channel
    values: np.ndarray
    unit: str | None
    measure: str | None
    readings: int  # before any resampling
    register_ends: np.ndarray

    @property
    def density(self) -> float:
        """Readings for each step of its own span."""
        known = np.flatnonzero(~np.isnan(self.values))
        return self.readings / (np.ptp(known) + 1) if len(known) else 0


def is_same_energy(one: Row, other: Row, wall: pd.DatetimeIndex) -> bool:
    """Two loads of a panel may be alike, so these must differ in their step, unit or measure, or share a header."""
    is_twin = re.sub(r" \(\d\)$", "", other.channel.label) == one.channel.label
    is_finer = one.density >= 1.9 * other.density
    may_be = is_twin or is_finer or (one.unit, one.measure) != (other.unit, other.measure)
    return may_be and same_days(one, other, wall)


def same_days(one: Row, other: Row, wall: pd.DatetimeIndex) -> bool:
    """Whether their days have the same energy, in any unit."""
    days = pd.DataFrame({"one": one.values, "other": other.values}).groupby(wall.normalize())
    hours = np.median(np.diff(wall.to_numpy()[:9])) / np.timedelta64(1, "h") if len(wall) > 1 else 1
    for summary in (days.sum(min_count=1).dropna(), days.mean().dropna()):
        if summary.all(axis=1).any():
            ratios = (summary["one"] / summary["other"]).dropna()
            for factor in np.outer([1, hours, 1 / hours], 1000.0 ** np.arange(-2, 3)).ravel():
                misses = np.abs(ratios / factor - 1)
                if misses.median() < _SAME_TOTAL and (misses < _SAME_DAY).mean() >= 0.5:
                    return True
    return False


def follows_the_sun(values: np.ndarray, wall: pd.DatetimeIndex) -> bool:
    lit = pd.Series(np.abs(values), wall)[np.abs(values) > 0.01 * np.abs(np.nan_to_num(values)).max()]
    hours = lit.index.hour + lit.index.minute / 60
    if len(lit) < 6 or ((hours >= _DARK_HOURS[0]) | (hours < _DARK_HOURS[1])).any():
        return False
    days = lit.groupby(lit.index.normalize())
    edges = ((days.first() + days.last()) / 2 / days.max()).median()
    return bool(_NOON[0] <= np.average(hours, weights=lit) <= _NOON[1] and edges < _DIM_EDGES)


def taking_turns(rows: list[Row], wall: pd.DatetimeIndex) -> list[Row]:
    """Those that take turns: all of them, or else all whose names say tariff."""
    named = [row for row in rows if headers.says_tariff(row.channel.label)]
    for group in (rows, named):
        if len(group) < 2 or len({units.for_measure(row.unit, row.measure) for row in group} - {None}) > 1:
            continue
        values = np.stack([row.values for row in group])
        is_on = (np.nan_to_num(values) != 0)[:, is_known := ~np.isnan(values).all(axis=0)]
        count, second_busiest = is_on.sum(axis=0), np.sort(is_on.sum(axis=1))[-2]
        if (count > 1).sum() > min(_MOST_OVERLAP * (count > 0).sum(), _OVERLAP_OF_A_RARE_ONE * second_busiest):
            continue
        if len(group) == len(named) or (_keep_a_timetable(is_on, wall[is_known]) and _are_of_one_load(group)):
            return group
    return []


def _keep_a_timetable(is_on: np.ndarray, wall: pd.DatetimeIndex) -> bool:
    slots, is_any = [wall.day_of_week.to_numpy().clip(min=4), wall.hour], is_on.any(axis=0)
    shares = pd.DataFrame(is_on.T).groupby(slots).transform("mean").to_numpy()
    turns = np.count_nonzero(np.diff(is_on.argmax(axis=0)[is_any]))
    is_daily = turns >= max(np.ptp(wall).days // 2, 1)
    return bool(is_any.mean() >= _LEAST_COVER and shares.max(axis=1).mean() >= _LEAST_TIMETABLE and is_daily)


def _are_of_one_load(rows: list[Row]) -> bool:
    """A shop and the street lights take turns too. Tariffs share a word, or go on at the same level."""
    if set.intersection(*(set(headers.words(row.channel.label).split()) for row in rows)):
        return True
    values = np.abs(np.nan_to_num([row.values for row in rows]))
    total = values.sum(axis=0)
    turns = np.flatnonzero((np.diff(values.argmax(axis=0)) != 0) & (total[:-1] * total[1:] > 0))
    return bool(len(turns) and np.median(np.abs(np.log(total[turns + 1] / total[turns]))) < np.log(_MOST_JUMP))
