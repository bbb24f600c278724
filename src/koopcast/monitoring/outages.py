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

_WEEKS = 4  # each reading of the last week is compared with the lowest at that time in this many earlier weeks
_SHORT_OF_THE_LOWEST = 0.2  # only a shortfall beyond this share of that lowest load counts as lost
_LEAST_HOURS_LOST = 3.5  # the lost shares, summed over the hours; a complete cut passes this within five hours
# Where the lowest load is below this share of the mean, as under rooftop solar, an outage cannot be seen.
_LEAST_SHARE_OF_USUAL = 0.15
_HABIT = 2  # with this many earlier spells of at least half the size, a spell is a habit and no outage


class Outage(NamedTuple):
    series: int
    first: int
    stop: int


def noting_outages(forecast: Distribution) -> Distribution:
    """The forecast, with a warning and a reason for each series whose last week holds an outage."""
    past, is_ok = forecast.unadjusted.past, (forecast.status["status"] == "ok").to_numpy()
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
    """Each series' largest outage in the last week, unless a holiday or a named event accounts for it."""
    week, hour = 7 * past.day, past.day // 24
    span = past.rows(past.values.shape[1] - (_WEEKS + 1) * week, past.values.shape[1])
    weeks = span.values.reshape(len(span.series), _WEEKS + 1, week)
    rows, starts, stops, lost = _spells(weeks[:, -1], weeks[:, :-1], hour)
    found: dict[int, Outage] = {}
    for index in (index for index in np.argsort(lost).tolist() if lost[index] >= _LEAST_HOURS_LOST):
        row, offset = int(rows[index]), past.values.shape[1] - week
        outage = Outage(row, offset + int(starts[index]), offset + int(stops[index]))
        if not (_is_habit(weeks[row, :-1], lost[index], hour) or _is_explained(past, outage)):
            found[row] = outage
    return [found[row] for row in sorted(found)]


def _spells(week: np.ndarray, others: np.ndarray, hour: int) -> tuple[np.ndarray, ...]:
    """The row, start, stop and hours lost of each spell in which `week` lies far below all the `others`.

    `week` is [row, time], and `others` is [row, week, time].
    """
    lowest = np.where((~np.isnan(others)).sum(axis=1) >= 2, np.fmin.reduce(others, axis=1), np.nan)
    usual = np.nansum(np.abs(others), axis=(1, 2)) / np.maximum((~np.isnan(others)).sum(axis=(1, 2)), 1)
    shortfall = 1 - week / np.where(lowest > _LEAST_SHARE_OF_USUAL * usual[:, None], lowest, np.nan)
    # A step with no shortfall to compute belongs to a spell only if the known steps on both sides of it are low.
    is_low, steps = shortfall > _SHORT_OF_THE_LOWEST / 2, np.arange(week.shape[1])
    informative = np.where(np.isnan(shortfall), 0, steps)
    before = np.take_along_axis(is_low, np.maximum.accumulate(informative, axis=1), axis=1)
    informative = np.where(np.isnan(shortfall), steps[-1], steps)
    after = np.take_along_axis(is_low, np.minimum.accumulate(informative[:, ::-1], axis=1)[:, ::-1], axis=1)
    rows, starts, stops = runs(before & after)
    losses = np.nan_to_num(shortfall.clip(max=1) - _SHORT_OF_THE_LOWEST).clip(min=0) / hour
    running = np.pad(losses.cumsum(axis=1), ((0, 0), (1, 0)))
    return rows, starts, stops, running[rows, stops] - running[rows, starts]


def _is_habit(weeks: np.ndarray, lost: float, hour: int) -> bool:
    """Whether the earlier `weeks` [week, time] hold similar spells, each week being compared with the rest."""
    others = np.stack([np.delete(weeks, index, axis=0) for index in range(len(weeks))])
    return bool((_spells(weeks, others, hour)[-1] > lost / 2).sum() >= _HABIT)


def _is_explained(past: LoadData, outage: Outage) -> bool:
    spell = past.take([outage.series]).rows(outage.first, outage.stop)
    calendar = calendar_arrays(spell.places[0], spell.timestamps, SavedCalendar())
    marked = [spell.during(name)[0] for name in (HOLIDAY, *named_events(spell.events or ()))]
    return bool(np.any([calendar["holiday"][:, 0] != 0, *marked], axis=0).mean() > 0.5)
