"""What a job's last weeks of runs say: how good their forecasts were, and how fresh their inputs usually are."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.weather_records import WeatherRecords
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.job.causes import Cause
from koopcast.job.recorded import Freshness, Runs
from koopcast.job.store.files import seconds_of
from koopcast.job.store.record import IssueRecord
from koopcast.monitoring.drift import RecentForecasts
from koopcast.monitoring.stale_readings import age_text, oldest_allowed, reading_ages
from koopcast.prediction.fitted_model import FittedModel

FAN = ("q0.1", "forecast", "q0.9")
_SHOWN_DAYS = 14  # of forecasts whose actuals have come
_MOST_DAYS_BACK = 42
_USUAL_DAYS = 7  # the usual age of an input is its median on this many earlier days
_DRIFT_DAYS = 10  # drift is judged on a model's forecasts of this many last days
_FEWEST_FOR_DRIFT = 3  # forecasts with actuals


class RecentRuns:
    """One run from each of the last days, at this time of day. A forecast starts `lead_time` after its run."""

    def __init__(self, record: IssueRecord, issue: pd.Timestamp, lead_time: pd.Timedelta) -> None:
        issues = record.daily(
            int(issue.timestamp()), min(_SHOWN_DAYS + 1 + math.ceil(lead_time / DAY), _MOST_DAYS_BACK)
        )
        self._runs = record.read("runs", issues, ["issued", "origin", "version", "degraded"])
        self._forecasts = record.read("forecasts", issues, ["series", "issued", "timestamp", *FAN])
        last_week = [issued for issued in issues if issued > (issue - (_USUAL_DAYS + 0.5) * DAY).timestamp()]
        self._status = record.read("status", last_week, ["series", "issued", *Freshness._fields])

    def usual_ages(self, column: str) -> pd.Series:
        """By series: how old the input in this field of `Freshness` usually is at an issue, in seconds."""
        if (status := self._status) is None:
            return pd.Series(dtype=float)
        ages = (status["issued"] - status[column]).dt.total_seconds()
        return ages.groupby(status["series"]).quantile(0.5, interpolation="lower")

    def scored(self, today: Distribution) -> tuple[RecentForecasts, pd.DataFrame] | None:
        """The forecasts that have some actuals, beside the readings that `today` has; and their rows of `runs`."""
        if (found := self._arrays(today)) is None:
            return None
        runs, fan = found
        return recent_forecasts(today, runs.origins, fan), runs.table

    def since_fit(self, today: Distribution, version: str) -> RecentForecasts | None:
        """The forecasts by one model, on which its drift is judged."""
        if (found := self._arrays(today)) is None:
            return None
        runs, fan = found
        own = (runs.table["version"] == version).to_numpy()
        return for_drift(today, list(runs.table["issued"][own]), runs.origins[own], fan[:, own])

    def _arrays(self, today: Distribution) -> tuple[Runs, np.ndarray] | None:
        if self._runs is None or self._forecasts is None:
            return None
        past = today.past
        has_come = self._forecasts[seconds_of(self._forecasts["timestamp"]) < past.steps.stop]
        if (runs := self._runs[self._runs["issued"].isin(has_come["issued"])]).empty:
            return None
        found = Runs(runs, self._forecasts, past)
        return found, found.values(FAN)


def recent_forecasts(today: Distribution, origins: np.ndarray, fan: np.ndarray) -> RecentForecasts:
    """`origins` are rows of `today.past`, whose cleaning is used again. `fan` is [series, origin, lead, one of FAN]."""
    return RecentForecasts.of(as_measured(today.past, today.changes), origins, fan)


def for_drift(
    today: Distribution, issues: Sequence[pd.Timestamp], origins: np.ndarray, fan: np.ndarray
) -> RecentForecasts | None:
    """One model's forecasts of the last days, for the drift check. None if too few of them have actuals."""
    first_leads = (~np.isnan(fan[..., 1])).any(axis=0).argmax(axis=1)
    is_recent = np.array([today.window.issue - issue < (_DRIFT_DAYS + 0.5) * DAY for issue in issues], dtype=bool)
    chosen = is_recent & (origins + first_leads < today.past.steps.size)
    return recent_forecasts(today, origins[chosen], fan[:, chosen]) if chosen.sum() >= _FEWEST_FOR_DRIFT else None


def freshness_of(forecast: Distribution, fitted: FittedModel | None, weather: WeatherRecords | None) -> Freshness:
    """The times of each series' newest reading and weather forecast.

    For weather, it finds each variable's newest issue at any of the series' stations, and takes the oldest of those.
    """
    issue, past = forecast.window.issue.timestamp(), forecast.past
    issued = np.full(len(past.series), np.nan)
    if fitted and weather:
        sites = fitted.weather.sites(replace(past, weather=weather))
        newest = {
            site: np.min(
                [
                    max((one.issued for one in weather.issues(site, name, issue)), default=np.nan)
                    for name in weather.variables
                ]
            )
            for site in set(sites)
        }
        issued = np.array([newest[site] for site in sites])
    ages = reading_ages(forecast)
    is_known = ages < issue - past.steps.first
    return Freshness(np.where(is_known, issue - ages, np.nan), issued)


def late_weather(forecast: Distribution, freshness: Freshness, usual_ages: pd.Series) -> list[Cause]:
    """A cause, if some series' newest weather forecast is much older than usual."""
    ages = forecast.window.issue.timestamp() - freshness.weather_issued
    is_late = ages > oldest_allowed(usual_ages.reindex(forecast.past.series).to_numpy(dtype=float))
    if not len(rows := np.intersect1d(np.flatnonzero(is_late), forecast.active)):
        return []
    names = tuple(forecast.past.series[row] for row in rows)
    whose = "" if len(rows) == len(forecast.active) else f" for {listing(names, 5)}"
    age = age_text(ages[rows].max())
    return [Cause(f"The weather is late: its newest forecast{whose} is {age} old. Check its feed.", names)]
