"""Finds what looks like an outage in the latest days. A model would take it for the load's new level."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data.arrays import runs
from koopcast.data.calendar import SavedCalendar, calendar_arrays
from koopcast.data.events import EXCLUDE, HOLIDAY, named_events
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing

_WEEKS = 4  # the last week is held against the lowest load at each time in so many before it
_SHORT_OF_THE_LOWEST = 0.2  # a reading counts by how much more than this share it falls short
_LEAST_HOURS_LOST = 3.5  # the sum of those shares; a supply that is cut passes it within five hours
_LEAST_SHARE_OF_USUAL = 0.15  # where the lowest load is below this, as under rooftop solar, nothing can be told
_HABIT = 2  # as many earlier spells of half the size make it one


class Outage(NamedTuple):
    series: int
    first: int
    stop: int


def noting_outages(forecast: Distribution) -> Distribution:
    past, is_ok = forecast.past, (forecast.status["status"] == "ok").to_numpy()
    outages = [
        outage for outage in recent_outages(past) if is_ok[outage.series] and outage.series not in forecast.resampled
    ]
    if not outages:
        return forecast

    def ends(outage: Outage) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([past.instant(outage.first), past.instant(outage.stop)])

    reason = "what looks like an outage ran from {} to {}"
    reasons = {past.series[one.series]: reason.format(*past.places[one.series].iso(ends(one))) for one in outages}
    worst = max(outages, key=lambda outage: outage.stop - outage.first)
    return forecast.noting(
        f"The latest days of {listing(reasons, 5)} look like an outage: the load was far below its usual for up to "
        f"{describe((worst.stop - worst.first) * past.step)}. That may pull the forecast down. If it was one, exclude "
        "it: add this row to your events file, or start one with these lines, and give it as data.events.\n"
        + exclusion_lines(past, worst.series, ends(worst)),
        reasons,
    )


def exclusion_lines(load: LoadData, series: int, ends: pd.DatetimeIndex) -> str:
    """An events file that excludes one series' readings between two instants."""
    row = [*load.places[series].iso(ends), EXCLUDE, *([load.series[series]] if len(load.series) > 1 else [])]
    header = ["start", "end", "event", "series"][: len(row)]
    return pd.DataFrame([row], columns=header).to_csv(index=False, lineterminator="\n").rstrip("\n")


def recent_outages(past: LoadData) -> list[Outage]:
    """The longest of each series in the last week, unless a holiday or a named event accounts for it."""
    week, hour = 7 * past.day, past.day // 24
    span = past.rows(past.values.shape[1] - (_WEEKS + 1) * week, past.values.shape[1])
    weeks = span.values.reshape(len(span.series), _WEEKS + 1, week)
    rows, starts, stops, lost = _spells(weeks[:, -1], weeks[:, :-1], hour)
    found: dict[int, Outage] = {}
    for at in (at for at in np.argsort(lost).tolist() if lost[at] >= _LEAST_HOURS_LOST):
        row, offset = int(rows[at]), past.values.shape[1] - week
        outage = Outage(row, offset + int(starts[at]), offset + int(stops[at]))
        if not (_is_habit(weeks[row, :-1], lost[at], hour) or _is_explained(past, outage)):
            found[row] = outage
    return [found[row] for row in sorted(found)]


def _spells(week: np.ndarray, others: np.ndarray, hour: int) -> tuple[np.ndarray, ...]:
    """The row, start, stop and hours lost of each spell when `week` [row, time] is below `others` [row, week, time]."""
    lowest = np.where((~np.isnan(others)).sum(axis=1) >= 2, np.fmin.reduce(others, axis=1), np.nan)
    usual = np.nansum(np.abs(others), axis=(1, 2)) / np.maximum((~np.isnan(others)).sum(axis=(1, 2)), 1)
    shortfall = 1 - week / np.where(lowest > _LEAST_SHARE_OF_USUAL * usual[:, None], lowest, np.nan)
    # A spell goes on through readings that say nothing, but does not start or end with one.
    is_low, steps = shortfall > _SHORT_OF_THE_LOWEST / 2, np.arange(week.shape[1])
    told = np.where(np.isnan(shortfall), 0, steps)
    before = np.take_along_axis(is_low, np.maximum.accumulate(told, axis=1), axis=1)
    told = np.where(np.isnan(shortfall), steps[-1], steps)
    after = np.take_along_axis(is_low, np.minimum.accumulate(told[:, ::-1], axis=1)[:, ::-1], axis=1)
    rows, starts, stops = runs(before & after)
    losses = np.nan_to_num(shortfall.clip(max=1) - _SHORT_OF_THE_LOWEST).clip(min=0) / hour
    running = np.pad(losses.cumsum(axis=1), ((0, 0), (1, 0)))
    return rows, starts, stops, running[rows, stops] - running[rows, starts]


def _is_habit(weeks: np.ndarray, lost: float, hour: int) -> bool:
    others = np.stack([np.delete(weeks, at, axis=0) for at in range(len(weeks))])
    return bool((_spells(weeks, others, hour)[-1] > lost / 2).sum() >= _HABIT)


def _is_explained(past: LoadData, outage: Outage) -> bool:
    spell = past.take([outage.series]).rows(outage.first, outage.stop)
    calendar = calendar_arrays(spell.places[0], spell.timestamps, SavedCalendar())
    marked = [spell.during(name)[0] for name in (HOLIDAY, *named_events(spell.events or ()))]
    return bool(np.any([calendar["holiday"][:, 0] != 0, *marked], axis=0).mean() > 0.5)
