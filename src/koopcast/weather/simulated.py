"""Simulated weather: the normal, plus departures from normal that are borrowed from other days."""

from collections.abc import Sequence

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.steps import Steps
from koopcast.weather.climate import Climate
from koopcast.weather.variables import kind_of


class WeatherSimulator:
    """Simulates some `columns` of the covariates on the `steps`, for one series, from the departures in `past`."""

    def __init__(self, past: LoadData, series: int, columns: Sequence[int], climate: Climate, steps: Steps) -> None:
        self.columns = list(columns)
        values = past.covariates[series % len(past.covariates)][:, self.columns].T
        kinds = [kind_of(past.covariate_names[column]) for column in columns]

        def normals(times: np.ndarray) -> np.ndarray:
            """[mean or spread, column, time]."""
            pairs = zip(columns, kinds, strict=True)
            return np.stack([climate.normals(series, column, times, kind == "sunshine") for column, kind in pairs], 1)

        (mean, spread), (self.mean, self.spread) = normals(past.steps.starts), normals(steps.starts)
        is_known = ~np.isnan(values)
        departures = np.nan_to_num((values - mean) / spread)
        # A few weeks may have been warm throughout, which says little of other weeks.
        usual = departures.sum(axis=1, keepdims=True) / is_known.sum(axis=1, keepdims=True).clip(min=1)
        self.departures = (departures - usual) * is_known
        is_signed = (np.nan_to_num(values) < 0).any(axis=1) | (np.array(kinds) == "temperature")
        self.least = np.where(is_signed, -np.inf, 0)[:, None]

    def sample(self, borrowed: np.ndarray, signs: np.ndarray | float = 1.0) -> np.ndarray:
        """[step, column]. Each step takes the departures of the past step in `borrowed`, times its sign."""
        return np.maximum(self.mean + self.spread * signs * self.departures[:, borrowed], self.least).T
