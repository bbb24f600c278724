"""What one forecast is made from, once the readings are cleaned and the weather is resolved."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.weather.checks.set_aside import SetAside
from koopcast.weather.postprocessing import WeatherScenarios


class ForecastInputs(NamedTuple):
    """All that a forecast is made from."""

    past: LoadData  # the cleaned context, which ends at the origin, without the user's adjustments
    measured: LoadData  # the same with them
    changes: pd.DataFrame  # what cleaning changed in `past`
    weather_scenarios: WeatherScenarios  # the covariates ahead, over the model's whole horizon
    window: ForecastWindow
    set_aside: Sequence[SetAside] = ()  # the bad weather of the horizon and the last days
    rival_faults: pd.DataFrame | None = None  # as in `CheckedRival`; None if no rival is to be used

    def for_series(self, series: Sequence[str]) -> tuple[LoadData, np.ndarray]:
        """The past of these series, and their covariates ahead, as [1 or series, lead, covariate]."""
        rows, ahead = self.past.positions(series), self.weather_scenarios.covariates
        return self.past.take(rows), ahead if len(ahead) == 1 else ahead[rows]

    def through_the_horizon(self) -> LoadData:
        """The past, then rows for the horizon that hold the covariates ahead."""
        origin, horizon = self.past.steps.size, self.window.horizon
        both = self.past.covariates, self.weather_scenarios.covariates[:, :horizon]
        rows = max(map(len, both))
        covariates = np.concatenate([np.broadcast_to(one, (rows, *one.shape[1:])) for one in both], axis=1)
        return replace(self.past.rows(0, origin + horizon), covariates=covariates)
