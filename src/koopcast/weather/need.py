"""Which weather a job will use, so that no more is fetched."""

import math
from typing import NamedTuple, Self

import pandas as pd

from koopcast.config.durations import DAY

# A forecast learns the weather forecast's errors from 150 days of issues, and fits their covariance once a week.
DAYS_OF_ISSUES = 150 + 7
LONGEST_LEAD_DAYS = 7  # of the service's earlier runs
_LEAST_HORIZON = pd.Timedelta("48h")  # that covariance is fitted on two days of leads, whatever the horizon
_OLDEST_RUN_IN_USE = pd.Timedelta("30h")  # a run takes six hours to come out, and then serves for a day


class WeatherNeed(NamedTuple):
    """Earlier runs that were issued from `first_issue` to `last_issue`, up to `lead_days` ahead; and observations."""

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
        """When the job is not known: any forecast from where the readings end, or from the days after."""
        week = pd.Timedelta(days=LONGEST_LEAD_DAYS)
        return cls.of(readings_end, readings_end + week, week)
