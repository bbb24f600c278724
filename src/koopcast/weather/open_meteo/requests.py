"""Plans the requests to Open-Meteo that will meet a `WeatherNeed`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, Self

import pandas as pd

from koopcast.config.durations import DAY
from koopcast.weather.need import LONGEST_LEAD_DAYS, WeatherNeed
from koopcast.weather.open_meteo import allowance
from koopcast.weather.open_meteo.cache import SETTLED_DAYS

FORECAST_DAYS = 16  # the furthest ahead that the service forecasts
PAST_DAYS = 14  # a forecast request also asks for this many past days, since the archive is some days behind
FIRST_EARLIER_RUN = pd.Timestamp("2024-01-01", tz="UTC")  # the service has no runs from before this
_ARCHIVE_DELAY_DAYS = 7  # the archive is not asked for days more recent than this

Position = tuple[float, float]  # longitude and latitude


@dataclass(frozen=True)
class ApiRequest:
    """One request, for one station."""

    kind: Literal["forecast", "archive", "earlier runs"]
    station: str
    position: Position
    variables: tuple[str, ...]
    dates: tuple[date, date] | None = None  # the first and the last, within one quarter; None for the forecast
    lead_days: int = 0  # how many days ahead the earlier runs reach; 0 for the other kinds

    @property
    def columns(self) -> list[str]:
        runs = [f"{name}_previous_day{days}" for name in self.variables for days in range(1, self.lead_days + 1)]
        return runs or list(self.variables)

    @property
    def query(self) -> dict[str, Any]:
        longitude, latitude = self.position
        query = {"latitude": latitude, "longitude": longitude, "timezone": "GMT", "hourly": ",".join(self.columns)}
        if self.dates is None:
            return query | {"past_days": PAST_DAYS, "forecast_days": FORECAST_DAYS}
        return query | {"start_date": str(self.dates[0]), "end_date": str(self.dates[1])}

    @property
    def weight(self) -> float:
        """How many calls the request counts as."""
        days = PAST_DAYS + FORECAST_DAYS if self.dates is None else (self.dates[1] - self.dates[0]).days + 1
        return allowance.weight(len(self.columns), days)

    def with_more_leads(self) -> list[Self]:
        """The same request with more lead days. A cached answer to any of them also answers this request."""
        more = range(self.lead_days + 1, LONGEST_LEAD_DAYS + 1) if self.lead_days else ()
        return [replace(self, lead_days=days) for days in more]


@dataclass(frozen=True)
class Coverage:
    """The places, variables and time span of one load."""

    positions: dict[str, Position]  # by station
    variables: tuple[str, ...]  # by the service's names
    start: pd.Timestamp
    end: pd.Timestamp  # of the readings

    def first_observation(self, need: WeatherNeed) -> pd.Timestamp:
        return max(self.start, need.first_observation or self.start)

    def forecasts(self, now: pd.Timestamp) -> Iterator[ApiRequest]:
        """A request for each station's current forecast, unless the readings ended too long ago to use it."""
        if self.end + FORECAST_DAYS * DAY > now:
            for station, position in self.positions.items():
                yield ApiRequest("forecast", station, position, self.variables)

    def observations(self, need: WeatherNeed, now: pd.Timestamp) -> Iterator[ApiRequest]:
        """Requests to the archive. Each is for a whole quarter, which costs about as little as any request can."""
        first = self.first_observation(need) - DAY
        if first > now - (PAST_DAYS - 1) * DAY:
            return  # the past days of the forecast request hold all the observations
        last = min(self.end + FORECAST_DAYS * DAY, now - _ARCHIVE_DELAY_DAYS * DAY).date()
        quarters = pd.period_range(first.date(), last, freq="Q")
        for station, position in self.positions.items():
            for quarter in quarters:
                end = quarter.end_time.date()
                dates = quarter.start_time.date(), end if end < (now - SETTLED_DAYS * DAY).date() else min(end, last)
                yield ApiRequest("archive", station, position, self.variables, dates)

    def issues(self, need: WeatherNeed) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The times of the first and the last earlier run to use.

        Load that ends after the service's first run always gets some runs. Without runs, observed weather is used.
        """
        first = max(need.first_issue, self.start - DAY, FIRST_EARLIER_RUN)
        reaches_runs = self.end >= FIRST_EARLIER_RUN
        return first.floor("D"), max(need.last_issue, first) if reaches_runs else need.last_issue

    def earlier_runs(self, need: WeatherNeed, now: pd.Timestamp) -> Iterator[ApiRequest]:
        """Requests for the earlier runs, one for each station and quarter."""
        first, last = self.issues(need)
        if first > min(last, now):
            return
        last = min(last + need.lead_days * DAY, now)
        quarters = pd.period_range(first.date(), last.date(), freq="Q")
        for station, position in self.positions.items():
            for quarter in quarters:
                dates = max(quarter.start_time.date(), first.date()), min(quarter.end_time.date(), last.date())
                yield ApiRequest("earlier runs", station, position, self.variables, dates, need.lead_days)
