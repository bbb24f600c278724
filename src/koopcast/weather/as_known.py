"""The weather as it was known at a time."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.gaps import bridged
from koopcast.data.load_data import LoadData


def known_by(load: LoadData, issue: pd.Timestamp) -> float:
    """In seconds. Weather with no times of issue has only its observations to stand in for forecasts."""
    return issue.timestamp() if load.weather and load.weather.is_as_issued else math.inf


def as_forecast_from(load: LoadData, origin: int) -> LoadData:
    """For a forecast that is really made: weather past `origin` is a forecast, even if its file does not say so."""
    return replace(load, weather=load.weather and load.weather.dated(int(load.instant(origin).timestamp())))


def gaps_filled(load: LoadData, variables: Collection[str]) -> LoadData:
    if not variables or not np.isnan(load.covariates).any():
        return load
    covariates, done = load.covariates.copy(), dict[bytes, np.ndarray]()
    for row in covariates:
        for values in (row[:, load.covariate_names.index(name)] for name in variables):
            if (key := values.tobytes()) not in done:
                done[key] = bridged(values, load.day)
            values[:] = done[key]
    return replace(load, covariates=covariates)
