"""Warns of the bad values and the gaps in weather that a saved model has just been given."""

import math
from dataclasses import replace

import numpy as np

from koopcast.config.durations import describe
from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.load_data import LoadData
from koopcast.data.steps import Steps
from koopcast.data.timed_values import TimedValues
from koopcast.data.weather_records import Record, WeatherRecords
from koopcast.errors import KoopcastError, listing, warn
from koopcast.weather.as_known import as_forecast_from
from koopcast.weather.checks.set_aside import warnings_of
from koopcast.weather.checks.units import check_no_jump, check_units_agree, steps_to_compare, usual_range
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
    records, day = {}, 86400 // held.step
    for (station, name), (observed, issues) in new.records.items():
        check_units_agree(name, held.units.get(name), new.units.get(name))
        held_station = held.stations[0] if is_one_station else station
        old = held.records.get((held_station, name), Record()).observed
        first = int(observed.starts[0]) if len(observed.values) else issues[-1].first if issues else 0
        # Where the two overlap, the same day is compared, since no change in the weather can then hide one of unit.
        overlaps = len(old.values) > 0 and len(observed.values) > 0 and old.starts[-1] >= first + 86400
        past = held.observed(((held_station, 1.0),), name, steps_to_compare(first + 86400 * overlaps, held.step))
        # Bad values that are already held must not be taken for the unit, or good weather would be refused for ever.
        lowest, highest = usual_range(name, past)
        past = np.where((past < lowest) | (past > highest), np.nan, past)
        ahead = new.best_known(((station, 1.0),), name, Steps(first, held.step, 2 * day), math.inf)
        check_no_jump(name, past, ahead, day)
        records[station, name] = Record(_without_bad_corrections(observed, old, lowest, highest), issues)
    return replace(new, records=records).over(held)


def _without_bad_corrections(new: TimedValues, old: TimedValues, lowest: float, highest: float) -> TimedValues:
    """The new observations, except those outside this range that would replace one inside it."""
    old = old.since(new.starts[0]) if len(new.values) else old
    sound_times = old.starts[(old.values >= lowest) & (old.values <= highest)]
    is_bad = ((new.values < lowest) | (new.values > highest)) & np.isin(new.starts, sound_times)
    return TimedValues(*(field[~is_bad] for field in new))
