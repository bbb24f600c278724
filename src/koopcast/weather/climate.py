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
_SEASON_PENALTY = (40, 400)  # in hours, for the normal and for the spread: weather lasts for days
_RECENT_DAYS = 28  # with no seasons, the normal is that of so many
_MOST_ROWS = 20_000
_LEAST_SPREAD = 0.25  # as a share of its mean; sunshine's falls to nothing at night
_LEAST_SHARE_OF_RANGE = 0.25  # of the variable's standard deviation, since a few calm weeks say little
_SIZE_TO_DEVIATION = (np.pi / 2) ** 0.5


class Normals(NamedTuple):
    """Each is [step]."""

    mean: np.ndarray
    spread: np.ndarray  # the standard deviation of departures from it


@dataclass(frozen=True)
class Climate:
    weights: np.ndarray  # [site, covariate, mean or spread, term]
    sites: np.ndarray  # [series]

    @classmethod
    def of(cls, load: LoadData) -> Self:
        """With seasons if the load's covariates cover them, and otherwise from their last weeks."""
        is_seasonal = covers_seasons(load)
        load = load if is_seasonal else load.rows(load.steps.size - _RECENT_DAYS * load.day, load.steps.size)
        first, sites = distinct_rows(len(load.series), load.covariates)
        stride = max(1, load.steps.size // _MOST_ROWS) | 1  # odd, so that it meets every hour
        terms, hours = _terms(load.steps.starts[::stride]), stride * 24 / load.day
        of_the_season = np.arange(terms.shape[1]) >= 2 * _DAILY_ORDER + 1
        penalties = [np.where(of_the_season, one / hours if is_seasonal else 1e12, 1e-3) for one in _SEASON_PENALTY]
        weights = np.zeros((len(first), len(load.covariate_names), 2, terms.shape[1]))
        for site, column in np.ndindex(weights.shape[:2]):
            values = load.covariates[first[site] % len(load.covariates), ::stride, column]
            if (known := ~np.isnan(values)).any():
                design, values = terms[known], values[known]
                mean = np.linalg.solve(design.T @ design + np.diag(penalties[0]), design.T @ values)
                sizes = _SIZE_TO_DEVIATION * np.abs(values - design @ mean)
                spread = np.linalg.solve(design.T @ design + np.diag(penalties[1]), design.T @ sizes)
                if kind_of(load.covariate_names[column]) != "sunshine":
                    spread[0] = max(spread[0], _LEAST_SHARE_OF_RANGE * values.std())
                weights[site, column] = mean, spread
        return cls(weights, sites)

    def normals(self, series: int, column: int, times: np.ndarray, is_sunshine: bool) -> Normals:
        """`times` are in seconds from 1970."""
        weights = self.weights[self.sites[series], column]
        mean, spread = weights @ _terms(times).T
        least = (0.01 if is_sunshine else _LEAST_SPREAD) * weights[1, 0] + 1e-9
        return Normals(mean, spread.clip(min=least))


def covers_seasons(load: LoadData) -> bool:
    return load.steps.size >= DAYS_FOR_SEASONS * load.day


def _terms(seconds: np.ndarray) -> np.ndarray:
    """[time, term], with those of the day alone first. The weather follows the sun, and not the local clock."""
    days = torch.from_numpy(seconds / 86400)
    annual, daily = (
        harmonic_terms(days / YEAR_DAYS, _ANNUAL_ORDER, days.dtype),
        harmonic_terms(days, _DAILY_ORDER, days.dtype),
    )
    return outer(annual.columns, daily.columns).numpy()
