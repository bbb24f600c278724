"""The requests to Open-Meteo that a need for weather comes to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, Self

import pandas as pd

from koopcast.config.durations import DAY
from koopcast.weather.need import LONGEST_LEAD_DAYS, WeatherNeed
from koopcast.weather.open_meteo import allowance
from koopcast.weather.open_meteo.cache import SETTLED_DAYS

FORECAST_DAYS = 16
PAST_DAYS = 14  # of the forecast's own past, since the archive is some days behind
FIRST_EARLIER_RUN = pd.Timestamp("2024-01-01", tz="UTC")
_ARCHIVE_DELAY_DAYS = 7

Position = tuple[float, float]  # longitude and latitude


@dataclass(frozen=True)
class ApiRequest:
    kind: Literal["forecast", "archive", "earlier runs"]
    station: str
    position: Position
    variables: tuple[str, ...]
    dates: tuple[date, date] | None = None  # the first and the last, within one quarter; None for the forecast
    lead_days: int = 0  # of earlier runs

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
        days = PAST_DAYS + FORECAST_DAYS if self.dates is None else (self.dates[1] - self.dates[0]).days + 1
        return allowance.weight(len(self.columns), days)

    def with_more_leads(self) -> list[Self]:
        """The requests whose answers hold this one's too."""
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
        if self.end + FORECAST_DAYS * DAY > now:
            for station, position in self.positions.items():
                yield ApiRequest("forecast", station, position, self.variables)

    def observations(self, need: WeatherNeed, now: pd.Timestamp) -> Iterator[ApiRequest]:
        """Whole quarters, which cost about the one call that any request does."""
        first = self.first_observation(need) - DAY
        if first > now - (PAST_DAYS - 1) * DAY:
            return  # the forecast's own past has them all
        last = min(self.end + FORECAST_DAYS * DAY, now - _ARCHIVE_DELAY_DAYS * DAY).date()
        quarters = pd.period_range(first.date(), last, freq="Q")
        for station, position in self.positions.items():
            for quarter in quarters:
                end = quarter.end_time.date()
                dates = quarter.start_time.date(), end if end < (now - SETTLED_DAYS * DAY).date() else min(end, last)
                yield ApiRequest("archive", station, position, self.variables, dates)

    def issues(self, need: WeatherNeed) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The times of the first and the last earlier run to use.

        Load that reaches the service's first runs always gets some. Weather with none is taken as it was observed.
        """
        first = max(need.first_issue, self.start - DAY, FIRST_EARLIER_RUN)
        reaches_runs = self.end >= FIRST_EARLIER_RUN
        return first.floor("D"), max(need.last_issue, first) if reaches_runs else need.last_issue

    def earlier_runs(self, need: WeatherNeed, now: pd.Timestamp) -> Iterator[ApiRequest]:
        first, last = self.issues(need)
        if first > min(last, now):
            return
        last = min(last + need.lead_days * DAY, now)
        quarters = pd.period_range(first.date(), last.date(), freq="Q")
        for station, position in self.positions.items():
            for quarter in quarters:
                dates = max(quarter.start_time.date(), first.date()), min(quarter.end_time.date(), last.date())
                yield ApiRequest("earlier runs", station, position, self.variables, dates, need.lead_days)
