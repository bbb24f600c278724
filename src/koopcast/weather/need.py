"""Which weather a job will use, so that no more is fetched."""

import math
from typing import NamedTuple, Self

import pandas as pd

from koopcast.config.durations import DAY

# A forecast learns the weather forecast's errors from 150 days of issues, and fits their covariance once a week.
DAYS_OF_ISSUES = 150 + 7
LONGEST_LEAD_DAYS = 7  # the furthest ahead that Open-Meteo's earlier runs reach
_LEAST_HORIZON = pd.Timedelta("48h")  # the errors' covariance is fitted on two days of leads, whatever the horizon
_OLDEST_RUN_IN_USE = pd.Timedelta("30h")  # a run takes six hours to come out, and then serves for a day


class WeatherNeed(NamedTuple):
    """Observations, and the weather model's runs issued from `first_issue` to `last_issue`, `lead_days` ahead."""

    first_issue: pd.Timestamp
    last_issue: pd.Timestamp
    lead_days: int = LONGEST_LEAD_DAYS
    first_observation: pd.Timestamp | None = None  # None for the load's start
    is_for_scoring: bool = False  # the earlier runs are the forecasts that a backtest is scored on

    @classmethod
    def of(cls, first: pd.Timestamp, last: pd.Timestamp, horizon: pd.Timedelta) -> Self:
        """For forecasts that are made from `first` to `last`, and reach `horizon` past the time when each is made."""
        lead_days = math.ceil((max(horizon, _LEAST_HORIZON) + _OLDEST_RUN_IN_USE) / DAY)
        return cls(first - DAYS_OF_ISSUES * DAY, last, min(lead_days, LONGEST_LEAD_DAYS))

    @classmethod
    def usual(cls, readings_end: pd.Timestamp) -> Self:
        """The need when the job is not known: any forecast from where the readings end, or from the week after."""
        week = pd.Timedelta(days=LONGEST_LEAD_DAYS)
        return cls.of(readings_end, readings_end + week, week)
