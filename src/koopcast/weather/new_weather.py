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
from koopcast.weather.checks.units import check_no_jump, check_units_agree, steps_to_compare
from koopcast.weather.fitted_weather import FittedWeather


def warn_of_new_weather(fitted: FittedWeather, held: LoadData, old: LoadData, load: LoadData, until: float) -> None:
    """Warns of the bad weather that an update has just brought, if it ends before the time `until`.

    `held` is the model's history, `old` is that history on the rows of `load`, and `load` includes the new data.
    """
    if not load.covariate_names:
        return
    load = as_forecast_from(load, load.known_steps)
    end = load.instant(load.known_steps).timestamp()
    records = load.weather.records if load.weather else {}
    as_of = max([end, *(issue.issued for record in records.values() for issue in record.issues[-1:])])
    checked = fitted.screened(load, load.known_steps, as_of)
    if found := [spell for spell in checked.set_aside if spell.last < until and spell.last >= held.steps.first]:
        before = fitted.screened(replace(old, weather=held.weather), old.known_steps, as_of).set_aside
        already_named = {spell.identity for spell in before}
        warn(
            *warnings_of(
                [spell for spell in found if spell.identity not in already_named], load, "The model does not use it."
            )
        )


def warn_of_weather_gap(fitted: FittedWeather, old: LoadData, load: LoadData) -> None:
    """Warns of a gap between the model's weather and the new weather. The reader sees only gaps within the new."""
    if load.weather is None or load.weather is old.weather or load.known_steps <= old.known_steps:
        return
    added = load.rows(old.known_steps, load.known_steps).with_weather(fitted.sites(load))
    is_missing = np.isnan(added.covariates[..., np.isin(load.covariate_names, load.weather.variables)]).any(axis=(0, 2))
    if (steps := int(is_missing.argmin())) > SHORT_GAP_HOURS * load.day // 24:
        warn(
            f"The new weather leaves a gap of {describe(steps * load.step)} from {added.label(0)}, which is filled in."
        )


def joined_weather(held: WeatherRecords, new: WeatherRecords) -> WeatherRecords:
    """The model's weather joined with the new weather. Refuses new weather of other stations or in other units."""
    is_one_station = len(held.stations) == len(new.stations) == 1
    if not (is_one_station or set(held.stations) & set(new.stations)):
        raise KoopcastError(
            f"The model has weather for the stations {listing(held.stations)}, and this names none of them. Give it a "
            "station column."
        )
    for (station, name), (observed, issues) in new.records.items():
        check_units_agree(name, held.units.get(name), new.units.get(name))
        latest_issue_start = issues[-1].first if issues else 0
        first = int(observed.starts[0]) if len(observed.values) else latest_issue_start
        day = 86400 // held.step
        held_site = ((held.stations[0] if is_one_station else station, 1.0),)
        past_steps = steps_to_compare(first, held.step)
        past = held.observed(held_site, name, past_steps)
        ahead = new.best_known(((station, 1.0),), name, Steps(first, held.step, 2 * day), math.inf)
        check_no_jump(name, past, ahead, day)
    return new.over(held)
