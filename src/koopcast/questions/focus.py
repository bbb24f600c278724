"""The day that a forecast is mainly about, and the last day like it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.aggregation.periods import stretches
from koopcast.data.calendar import SavedCalendar, calendar_arrays
from koopcast.data.events import own_holidays
from koopcast.data.places import Place
from koopcast.distribution.distribution import Distribution

_SEARCHED_DAYS = 14  # before the origin
_SUNDAY = 3  # days are counted from a Thursday


class FocusDay(NamedTuple):
    """The first whole local day that is asked for; or the first day, if none is whole."""

    date: pd.Timestamp
    leads: slice
    like_date: pd.Timestamp
    # For each of `leads`, the lead of the same local time on the like day. It is negative before the origin.
    like_leads: np.ndarray
    like_number: int  # the like day, in local days from that of the origin

    @property
    def past_steps(self) -> int:
        """How far the like day reaches back before the origin."""
        return max(-int(self.like_leads.min()), 0)

    def like_peak(self, readings: np.ndarray, peaks_from_origin: np.ndarray) -> float:
        """The like day's peak, from one series' `readings` up to the origin and its row of `PathSummary`'s field."""
        read = np.fmax.reduce(readings[self.like_leads[self.like_leads < 0]], initial=np.nan)
        return float(np.fmax(read, peaks_from_origin[self.like_number]) if self.like_number >= 0 else read)


def focus_days(forecast: Distribution) -> list[FocusDay]:
    """One for each series. Series with the same place and holidays share one."""
    past = forecast.past
    holidays = own_holidays(past.events or (), past.series, past.places)
    keys = list(zip(past.places, holidays, map(tuple, forecast.window.leads.tolist()), strict=True))
    days = {key: _focus_day(forecast, key[0], key[1], slice(*key[2])) for key in set(keys)}
    return [days[key] for key in keys]


def _focus_day(forecast: Distribution, place: Place, holidays: Collection[int], wanted: slice) -> FocusDay:
    """A working day is like the last working day, a weekend day like last week's, and a holiday like a Sunday."""
    ahead, days = forecast.ahead, stretches("day", forecast.ahead, place, wanted)
    chosen = int(days.is_partial.argmin())
    leads = slice(wanted.start + int(days.starts[chosen]), wanted.start + int(days.stops[chosen]))
    before = _SEARCHED_DAYS * ahead.day
    calendar = calendar_arrays(place, ahead.rows(-before, leads.stop).timestamps, SavedCalendar(), holidays)
    clock, is_holiday = calendar["days"], calendar["holiday"][:, 0] != 0
    dates = np.floor(clock).astype(int)
    kinds = np.where(calendar["weekend"] | is_holiday, dates % 7, -1)
    kinds[is_holiday & ~calendar["weekend"]] = _SUNDAY
    date = dates[before + leads.start]
    is_like = (kinds == kinds[before + leads.start]) & (dates < date) & (dates > dates[0])
    like_date = dates[is_like][-1] if is_like.any() else date - 7
    times = clock[before + leads.start :] - (date - like_date)
    like_leads = np.searchsorted(np.maximum.accumulate(clock), times - 1e-6) - before
    return FocusDay(
        pd.Timestamp(date, unit="D"),
        leads,
        pd.Timestamp(like_date, unit="D"),
        like_leads,
        int(like_date - dates[before]),
    )
