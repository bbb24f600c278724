"""Where a backtest's errors lie: in which months, hours and days."""

import calendar
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.calendar import SavedCalendar, calendar_arrays, holiday_names
from koopcast.data.events import HOLIDAY, named_events, own_holidays
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.scoring.tallies import Tally, largest_of, mean_of, scores_of

_DAY_TYPES = ("working day", "weekend", "holiday")

_ByGroup = dict[str, dict[str, Tally]]


class ForecastDay(NamedTuple):
    """One forecast of one local day."""

    series: int
    origin: int  # an index into `PastForecasts.origins`
    leads: slice
    wape: float
    bias: float


@dataclass(frozen=True)
class Diagnosis:
    """A backtest's scores, broken down by the time that was forecast."""

    past_forecasts: PastForecasts
    low: np.ndarray  # [series, origin, lead]: the lower edge of the 80% band
    high: np.ndarray  # the upper edge

    def tallies(self) -> dict[str, _ByGroup]:
        """The scores by month, hour, type of day and holiday.

        Each group, such as January, has `wape`, `bias` and `coverage`, averaged over the series, and the
        number of `days` scored.
        """
        months = self._dates.astype("datetime64[M]").astype(int) % 12
        hours = (self._calendar["days"] * 24 + 1e-6).astype(int) % 24
        holidays, names = self._holidays
        day_types = np.where(holidays > 0, _DAY_TYPES.index("holiday"), self._calendar["weekend"])
        return {
            "month": self._by_group(months, list(calendar.month_abbr[1:])),
            "hour": self._by_group(hours, [str(hour) for hour in range(24)]),
            "day_type": self._by_group(day_types, list(_DAY_TYPES)),
            "holiday": self._by_group(holidays, names) | self._by_event(),
        }

    def by_origin(self) -> pd.DataFrame:
        """A row for each forecast, with its `wape`, `bias` and `coverage`."""
        count = len(self.past_forecasts.origins)
        return pd.DataFrame(scores_of(self._tallies(np.arange(count)[:, None], count)), dtype=float).drop(
            columns="days"
        )

    def worst_days(self, count: int) -> list[ForecastDay]:
        """The days with the largest error relative to their series' mean load, worst first.

        A day that several forecasts missed is listed once, with its worst forecast.
        """
        past = self.past_forecasts
        dates = self._at_leads(self._dates.astype(np.int32))
        day_of_forecast = dates - dates[..., :1]
        error = past.forecast - past.actual
        mean_load = metrics.series_means(np.abs(past.actual))[:, None, None]
        errors_by_day = []
        for day in range(int(day_of_forecast.max()) + 1):
            in_day = (day_of_forecast == day) & ~np.isnan(error)
            errors_by_day.append(np.where(in_day, metrics.ratio(np.abs(error), mean_load), 0).sum(axis=2))
        day_errors = np.nan_to_num(np.stack(errors_by_day, axis=2))  # [series, origin, day]

        worst: dict[tuple[int, int], ForecastDay] = {}  # by series and date
        for flat_index in np.argsort(-day_errors, axis=None, kind="stable")[: np.count_nonzero(day_errors)]:
            series, origin, day = map(int, np.unravel_index(flat_index, day_errors.shape))
            leads = np.flatnonzero((day_of_forecast[series, origin] == day) & ~np.isnan(past.forecast[series, origin]))
            forecast, actual = past.forecast[series, origin, leads][None], past.actual[series, origin, leads][None]
            wape, bias = float(metrics.wape(forecast, actual)[0]), float(metrics.bias(forecast, actual)[0])
            forecast_day = ForecastDay(series, origin, slice(int(leads[0]), int(leads[-1]) + 1), wape, bias)
            worst.setdefault((series, int(dates[series, origin, leads[0]])), forecast_day)
            if len(worst) == count:
                break
        return list(worst.values())

    @cached_property
    def _span(self) -> tuple[int, int]:
        """The first row of the load that was forecast, and the row after the last."""
        past = self.past_forecasts
        return int(past.origins.min()), int(past.origins.max()) + past.actual.shape[2]

    @cached_property
    def _calendar(self) -> dict[str, np.ndarray]:
        """Each field is [series, time], over the `_span`."""
        load = self.past_forecasts.load.rows(*self._span)
        by_place = {place: calendar_arrays(place, load.timestamps, SavedCalendar()) for place in set(load.places)}
        return {name: np.stack([by_place[place][name] for place in load.places]) for name in ("days", "weekend")}

    @cached_property
    def _dates(self) -> np.ndarray:
        """[series, time]: the local date of each step."""
        return np.floor(self._calendar["days"]).astype(int).astype("datetime64[D]")

    @cached_property
    def _holidays(self) -> tuple[np.ndarray, list[str]]:
        """Indices [series, time] into a list of holiday names, and that list. Index 0 stands for an ordinary day."""
        load = self.past_forecasts.load
        index_of_name = {"": 0}
        years = range(load.start.year - 1, load.instant(self._span[1]).year + 2)
        # Series with the same place and the same user-defined holidays share a calendar, which is worked out once.
        calendars = list(zip(load.places, own_holidays(load.events or (), load.series, load.places), strict=True))
        series_of_calendar = {key: series for series, key in enumerate(calendars)}
        indices = {}
        for (place, user_holidays), series in series_of_calendar.items():
            dates, date_of_step = np.unique(self._dates[series], return_inverse=True)
            public = holiday_names(place.country, years)
            index_of_date = []
            for date in dates:
                user_name = f"Your own {HOLIDAY}s" if int(date.astype(int)) in user_holidays else ""
                name = public.get(date.item(), user_name)
                index_of_date.append(index_of_name.setdefault(name, len(index_of_name)))
            indices[place, user_holidays] = np.array(index_of_date)[date_of_step]
        return np.stack([indices[key] for key in calendars]), list(index_of_name)

    def _by_event(self) -> _ByGroup:
        load, found = self.past_forecasts.load.rows(*self._span), _ByGroup()
        for name in named_events(load.events or ()):
            found |= self._by_group(load.during(name).astype(int), ["", name])
        return found

    def _by_group(self, groups: np.ndarray, names: list[str]) -> _ByGroup:
        """The scores of each name. A group with an empty name, or with no scored steps, is left out.

        `groups` is [1 or series, time], and holds indices into `names`.
        """
        tallies = self._tallies(self._at_leads(groups.astype(np.int16)), len(names))
        return {name: own for name, own in zip(names, tallies, strict=True) if name and own["days"].amount}

    def _at_leads(self, values: np.ndarray) -> np.ndarray:
        """Rearranges [series, time] over the `_span` into [series, origin, lead]."""
        past = self.past_forecasts
        return values[:, past.origins[:, None] - self._span[0] + np.arange(past.actual.shape[2])]

    def _tallies(self, groups: np.ndarray, count: int) -> list[dict[str, Tally]]:
        """The scores of each of `count` groups. `groups` broadcasts to [series, origin, lead]."""
        past = self.past_forecasts
        known = ~np.isnan(past.forecast + past.actual)
        # There is one bin for each pair of a series and a group.
        bins = np.broadcast_to(groups + count * np.arange(len(known))[:, None, None], known.shape)[known]
        actual = past.actual[known]
        error = past.forecast[known] - actual

        def sums(values: np.ndarray | None) -> np.ndarray:
            """[group, series]. With None, it counts the steps."""
            return np.bincount(bins, values, count * len(known)).reshape(-1, count).T

        load, steps = sums(np.abs(actual)), sums(None)
        inside = metrics.inside(self.low[known], self.high[known], actual)
        ratios = {"wape": (sums(np.abs(error)), load), "bias": (sums(error), load), "coverage": (sums(inside), steps)}
        scores = {name: 100 * metrics.ratio(*pair) for name, pair in ratios.items()}
        return [
            {name: mean_of(values[group]) for name, values in scores.items()}
            | {"days": largest_of(steps[group] / past.load.day)}
            for group in range(count)
        ]
