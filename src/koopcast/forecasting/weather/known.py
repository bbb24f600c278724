"""The weather as it was known at a time."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.weather.alignment import Steps, bridged
from koopcast.data.weather.records import Weather
from koopcast.data.weather.units import check_no_jump, check_units_agree
from koopcast.errors import KoopcastError, listing

_DAYS_TO_JUDGE_BY = 56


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


def continued(held: Weather, new: Weather) -> Weather:
    """Both as one, if the new weather is of the same stations and in the same units."""
    lone = len(held.stations) == len(new.stations) == 1
    if not (lone or set(held.stations) & set(new.stations)):
        raise KoopcastError(
            f"The model has weather for the stations {listing(held.stations)}, and this names none of them. Give it a "
            "station column."
        )
    for (station, name), (observed, issues) in new.records.items():
        check_units_agree(name, held.units.get(name), new.units.get(name))
        first = int(observed.starts[0]) if len(observed.values) else issues[-1].first if issues else 0
        site, day = ((held.stations[0] if lone else station, 1.0),), 86400 // held.step
        past = held.observed(site, name, Steps(first - _DAYS_TO_JUDGE_BY * 86400, held.step, _DAYS_TO_JUDGE_BY * day))
        check_no_jump(
            name, past, new.best_known(((station, 1.0),), name, Steps(first, held.step, 2 * day), math.inf), day
        )
    return new.over(held)
