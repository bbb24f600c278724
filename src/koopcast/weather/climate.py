"""What each weather variable usually is at a time of day and year, and how far it usually departs from that."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch

from koopcast.data.load_data import LoadData
from koopcast.data.panel import DAYS_FOR_SEASONS
from koopcast.data.scaling import distinct_rows
from koopcast.operators.harmonics import YEAR_DAYS, harmonic_terms, outer
from koopcast.weather.variables import kind_of

_ANNUAL_ORDER, _DAILY_ORDER = 2, 4
# Ridge penalties on the seasonal terms, counted in hours of data. They are large because weather lasts for days.
_MEAN_PENALTY_HOURS = 40
_SPREAD_PENALTY_HOURS = 400
_RECENT_DAYS = 28  # if the history does not cover the seasons, the normal is that of this many last days
_MOST_ROWS = 20_000  # a longer history is thinned to about this many rows
_LEAST_SPREAD = 0.25  # as a share of the mean spread
_LEAST_SUNSHINE_SPREAD = 0.01  # lower, because the spread of sunshine falls to zero at night
# The least mean spread, as a share of the variable's standard deviation, since a few calm weeks say little.
_LEAST_SHARE_OF_RANGE = 0.25
_DEVIATIONS_PER_MEAN_SIZE = (np.pi / 2) ** 0.5  # turns a Gaussian's mean absolute value into its standard deviation


class Normals(NamedTuple):
    """One variable's normal weather. Each array is [step]."""

    mean: np.ndarray
    spread: np.ndarray  # the standard deviation of departures from the mean


@dataclass(frozen=True)
class Climate:
    """Regressions of each covariate's mean and spread on products of annual and daily harmonics."""

    weights: np.ndarray  # [site, covariate, mean or spread, term]
    sites: np.ndarray  # [series]: each series' row of `weights`

    @classmethod
    def of(cls, load: LoadData, recent_days: int | None = _RECENT_DAYS) -> Self:
        """Fits the load's covariates: with seasons if the history covers them, and otherwise on its `recent_days`."""
        is_seasonal = covers_seasons(load)
        if recent_days and not is_seasonal:
            load = load.rows(load.steps.size - recent_days * load.day, load.steps.size)
        first_series, sites = distinct_rows(len(load.series), load.covariates)
        stride = max(1, load.steps.size // _MOST_ROWS) | 1  # odd, so that the rows fall on every hour of the day
        terms, hours = _terms(load.steps.starts[::stride]), stride * 24 / load.day
        is_seasonal_term = np.arange(terms.shape[1]) >= 2 * _DAILY_ORDER + 1
        penalties = [
            np.where(is_seasonal_term, penalty / hours if is_seasonal else 1e12, 1e-3)
            for penalty in (_MEAN_PENALTY_HOURS, _SPREAD_PENALTY_HOURS)
        ]
        weights = np.zeros((len(first_series), len(load.covariate_names), 2, terms.shape[1]))
        for site, column in np.ndindex(weights.shape[:2]):
            values = load.covariates[first_series[site] % len(load.covariates), ::stride, column]
            if (known := ~np.isnan(values)).any():
                design, values = terms[known], values[known]
                mean = np.linalg.solve(design.T @ design + np.diag(penalties[0]), design.T @ values)
                sizes = _DEVIATIONS_PER_MEAN_SIZE * np.abs(values - design @ mean)
                spread = np.linalg.solve(design.T @ design + np.diag(penalties[1]), design.T @ sizes)
                if kind_of(load.covariate_names[column]) != "sunshine":
                    spread[0] = max(spread[0], _LEAST_SHARE_OF_RANGE * values.std())
                weights[site, column] = mean, spread
        return cls(weights, sites)

    def normals(self, series: int, column: int, times: np.ndarray, is_sunshine: bool) -> Normals:
        """The normals of one series' covariate at `times`, which are in seconds from 1970."""
        weights = self.weights[self.sites[series], column]
        mean, spread = weights @ _terms(times).T
        least = (_LEAST_SUNSHINE_SPREAD if is_sunshine else _LEAST_SPREAD) * weights[1, 0] + 1e-9
        return Normals(mean, spread.clip(min=least))


def covers_seasons(load: LoadData) -> bool:
    return load.steps.size >= DAYS_FOR_SEASONS * load.day


def _terms(seconds: np.ndarray) -> np.ndarray:
    """[time, term], with the purely daily terms first. They use UTC, since weather ignores clock changes."""
    days = torch.from_numpy(seconds / 86400)
    annual = harmonic_terms(days / YEAR_DAYS, _ANNUAL_ORDER, days.dtype)
    daily = harmonic_terms(days, _DAILY_ORDER, days.dtype)
    return outer(annual.columns, daily.columns).numpy()
