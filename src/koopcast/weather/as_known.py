"""The weather as it was known at a time."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.gaps import bridged
from koopcast.data.load_data import LoadData


def known_by(load: LoadData, issue: pd.Timestamp) -> float:
    """The `as_of` time, in seconds from 1970, for a load forecast that is issued at `issue`.

    It is infinite if the weather has no times of issue, since later observations must then stand in for forecasts.
    """
    return issue.timestamp() if load.weather and load.weather.is_as_issued else math.inf


def as_forecast_from(load: LoadData, origin: int) -> LoadData:
    """The load with its weather past row `origin` marked as a forecast, even if the weather's file does not say so.

    This is for a live forecast, where such values cannot be observations.
    """
    return replace(load, weather=load.weather and load.weather.dated(int(load.instant(origin).timestamp())))


def gaps_filled(load: LoadData, variables: Collection[str]) -> LoadData:
    """The load with the gaps in the named covariates filled in. Series with the same values share the work."""
    if not variables or not np.isnan(load.covariates).any():
        return load
    covariates, filled_by_content = load.covariates.copy(), dict[bytes, np.ndarray]()
    for row in covariates:
        for values in (row[:, load.covariate_names.index(name)] for name in variables):
            if (key := values.tobytes()) not in filled_by_content:
                filled_by_content[key] = bridged(values, load.day)
            values[:] = filled_by_content[key]
    return replace(load, covariates=covariates)
