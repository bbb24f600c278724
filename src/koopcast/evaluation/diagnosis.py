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

_DAY_TYPES = ("working day", "weekend", "holiday")


class ForecastDay(NamedTuple):
    """One forecast of one local day."""

    series: int
    origin: int
    leads: slice
    wape: float
    bias: float


@dataclass(frozen=True)
class Diagnosis:
    """Each table has a row for each group, with its `wape`, `bias`, `coverage` and `days`, averaged over the series."""

    past_forecasts: PastForecasts
    low: np.ndarray  # of the 80% band, as [series, origin, lead]
    high: np.ndarray

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "month": self._by(self._dates.astype("datetime64[M]").astype(int) % 12, list(calendar.month_abbr[1:])),
            "hour": self._by((self._calendar["days"] * 24 + 1e-6).astype(int) % 24, [str(at) for at in range(24)]),
            "day_type": self._by(np.where(self._holidays[0] > 0, 2, self._calendar["weekend"]), list(_DAY_TYPES)),
            "holiday": pd.concat([self._by(*self._holidays).drop("", errors="ignore"), *self._by_event()]),
        }

    def by_origin(self) -> pd.DataFrame:
        """A row for each forecast, with its `wape`, `bias` and `coverage`."""
        count = len(self.past_forecasts.origins)
        return self._scores(np.arange(count)[:, None], count).drop(columns="days")

    def worst_days(self, count: int) -> list[ForecastDay]:
        """By their error beside the series' usual load. A day that several forecasts missed is given once."""
        past, dates = self.past_forecasts, self._at_leads(self._dates.astype(np.int32))
        error, in_forecast = past.forecast - past.actual, dates - dates[..., :1]
        usual = metrics.series_means(np.abs(past.actual))[:, None, None]
        sizes = []
        for day in range(int(in_forecast.max()) + 1):
            inside = (in_forecast == day) & ~np.isnan(error)
            sizes.append(np.where(inside, metrics.ratio(np.abs(error), usual), 0).sum(axis=2))
        found: dict[tuple[int, int], ForecastDay] = {}
        ranked = np.nan_to_num(np.stack(sizes, axis=2))
        for flat in np.argsort(-ranked, axis=None, kind="stable")[: np.count_nonzero(ranked)]:
            series, origin, day = map(int, np.unravel_index(flat, ranked.shape))
            leads = np.flatnonzero((in_forecast[series, origin] == day) & ~np.isnan(past.forecast[series, origin]))
            pair = past.forecast[series, origin, leads][None], past.actual[series, origin, leads][None]
            scores = float(metrics.wape(*pair)[0]), float(metrics.bias(*pair)[0])
            one = ForecastDay(series, origin, slice(int(leads[0]), int(leads[-1]) + 1), *scores)
            found.setdefault((series, int(dates[series, origin, leads[0]])), one)
            if len(found) == count:
                break
        return list(found.values())

    @cached_property
    def _span(self) -> tuple[int, int]:
        past = self.past_forecasts
        return int(past.origins.min()), int(past.origins.max()) + past.actual.shape[2]

    @cached_property
    def _calendar(self) -> dict[str, np.ndarray]:
        """Each field is [series, time], over the `_span`."""
        load = self.past_forecasts.load.rows(*self._span)
        each = {place: calendar_arrays(place, load.timestamps, SavedCalendar()) for place in set(load.places)}
        return {name: np.stack([each[place][name] for place in load.places]) for name in ("days", "weekend")}

    @cached_property
    def _dates(self) -> np.ndarray:
        return np.floor(self._calendar["days"]).astype(int).astype("datetime64[D]")

    @cached_property
    def _holidays(self) -> tuple[np.ndarray, list[str]]:
        """Each step's place in a list of names, of which the first is for other days."""
        load, names = self.past_forecasts.load, {"": 0}
        years = range(load.start.year - 1, load.instant(self._span[1]).year + 2)
        own = list(zip(load.places, own_holidays(load.events or (), load.series, load.places), strict=True))
        rows = {}
        for (place, added), at in {one: at for at, one in enumerate(own)}.items():
            dates, positions = np.unique(self._dates[at], return_inverse=True)
            public = holiday_names(place.country, years)
            named = (public.get(day.item(), f"Your own {HOLIDAY}s" * (int(day.astype(int)) in added)) for day in dates)
            rows[place, added] = np.array([names.setdefault(name, len(names)) for name in named])[positions]
        return np.stack([rows[one] for one in own]), list(names)

    def _by_event(self) -> list[pd.DataFrame]:
        load = self.past_forecasts.load.rows(*self._span)
        tables = (self._by(load.during(name).astype(int), ["", name]) for name in named_events(load.events or ()))
        return [table.drop("", errors="ignore") for table in tables]

    def _by(self, groups: np.ndarray, names: list[str]) -> pd.DataFrame:
        """`groups` is [1 or series, time], and holds places in `names`. A group with nothing scored is left out."""
        return self._scores(self._at_leads(groups.astype(np.int16)), len(names)).set_axis(names).query("days > 0")

    def _at_leads(self, values: np.ndarray) -> np.ndarray:
        past = self.past_forecasts
        return values[:, past.origins[:, None] - self._span[0] + np.arange(past.actual.shape[2])]

    def _scores(self, groups: np.ndarray, count: int) -> pd.DataFrame:
        past, known = self.past_forecasts, ~np.isnan(self.past_forecasts.forecast + self.past_forecasts.actual)
        cells = np.broadcast_to(groups + count * np.arange(len(known))[:, None, None], known.shape)[known]
        actual, error = past.actual[known], past.forecast[known] - past.actual[known]

        def sums(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(cells, values, count * len(known)).reshape(-1, count).T

        load, steps, inside = (
            sums(np.abs(actual)),
            sums(None),
            metrics.inside(self.low[known], self.high[known], actual),
        )
        ratios = {"wape": (sums(np.abs(error)), load), "bias": (sums(error), load), "coverage": (sums(inside), steps)}
        scores = {name: 100 * metrics.series_means(metrics.ratio(*pair)) for name, pair in ratios.items()}
        return pd.DataFrame(scores | {"days": steps.max(axis=1) / past.load.day})
