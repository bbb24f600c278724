"""Warns of the bad values and the gaps in weather that a saved model has just been given."""

import math
from dataclasses import replace

import numpy as np

from koopcast.config.durations import describe
from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.load_data import LoadData
from koopcast.data.steps import Steps
from koopcast.data.weather_records import WeatherRecords
from koopcast.errors import KoopcastError, listing, warn
from koopcast.weather.as_known import as_forecast_from
from koopcast.weather.checks.set_aside import warnings_of
from koopcast.weather.checks.units import check_no_jump, check_units_agree
from koopcast.weather.fitted_weather import FittedWeather

_DAYS_TO_JUDGE_BY = 56


def warn_of_new_weather(fitted: FittedWeather, held: LoadData, old: LoadData, load: LoadData, until: float) -> None:
    """Names the bad weather that has just come and ends before the time `until`."""
    if not load.covariate_names:
        return
    load = as_forecast_from(load, load.known_steps)
    end, records = load.instant(load.known_steps).timestamp(), load.weather.records if load.weather else {}
    by = max([end, *(issue.issued for record in records.values() for issue in record.issues[-1:])])
    now = fitted.screened(load, load.known_steps, by)
    if found := [one for one in now.set_aside if one.last < until and one.last >= held.steps.first]:
        before = fitted.screened(replace(old, weather=held.weather), old.known_steps, by).set_aside
        named = {one.identity for one in before}
        warn(*warnings_of([one for one in found if one.identity not in named], load, "The model does not use it."))


def warn_of_weather_gap(fitted: FittedWeather, old: LoadData, load: LoadData) -> None:
    """The reader sees only the gaps within the new weather, and not one between the model's weather and that."""
    if load.weather is None or load.weather is old.weather or load.known_steps <= old.known_steps:
        return
    added = load.rows(old.known_steps, load.known_steps).with_weather(fitted.sites(load))
    is_missing = np.isnan(added.covariates[..., np.isin(load.covariate_names, load.weather.variables)]).any(axis=(0, 2))
    if (steps := int(is_missing.argmin())) > SHORT_GAP_HOURS * load.day // 24:
        warn(
            f"The new weather leaves a gap of {describe(steps * load.step)} from {added.label(0)}, which is filled in."
        )


def continued(held: WeatherRecords, new: WeatherRecords) -> WeatherRecords:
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
