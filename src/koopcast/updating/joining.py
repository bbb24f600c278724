"""Lays new readings, events and weather over those that a model holds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.events import warn_of_unknown_series
from koopcast.data.load_data import LoadData, Rival, tables_in_force
from koopcast.data.places import Place
from koopcast.data.register_ends import gains_between, latest
from koopcast.data.rival import issues_of, joined_issues
from koopcast.data.weather_records import WeatherRecords
from koopcast.errors import listing, warn
from koopcast.weather.new_weather import joined_weather


def absent_series(held: LoadData, new: LoadData) -> dict[str, Place]:
    """The series that `held` has and `new` lacks, with their places."""
    given = set(new.series)
    return {name: place for name, place in zip(held.series, held.places, strict=True) if name not in given}


def with_series_of(held: LoadData, new: LoadData) -> LoadData:
    """`new`, with all the series of `held` first and in their order, and then its own."""
    new = new.with_empty(absent_series(held, new))
    return new.take(new.positions(list(dict.fromkeys([*held.series, *new.series]))))


def side_by_side(held: LoadData, new: LoadData, start: pd.Timestamp) -> tuple[LoadData, LoadData]:
    """`held` and `new`, both with the series of `new` and on the same rows, which begin by `start`."""
    # If each series has its own covariates, a file of one series must not set them for the others.
    if len(held.covariates) > len(new.covariates):
        has_readings = ~np.isnan(new.values).all(axis=1)
        new = replace(new, covariates=np.where(has_readings[:, None, None], new.covariates, np.nan))
    held = held.with_empty(absent_series(new, held))
    held = held.without_future(new.weather.variables) if new.weather else held
    both = (
        held.take(held.positions(new.series)),
        replace(with_tables_in_force(held, new), weather=_weather_in_force(held, new)),
    )
    first, stop = min(start, held.start), max(one.instant(one.values.shape[1]) for one in both)
    old, new = (one.rows(one.row(first), one.row(stop)) for one in both)
    return old, new


def overlaid(old: LoadData, new: LoadData) -> LoadData:
    """`new`, with the values of `old` in its blanks. Both come from `side_by_side`."""
    covariates = np.where(np.isnan(new.covariates), old.covariates, new.covariates)
    if np.array_equal(covariates, np.broadcast_to(covariates[:1], covariates.shape), equal_nan=True):
        covariates = covariates[:1]
    values = np.where(np.isnan(new.values), old.values, new.values)
    steps = new.steps
    largest = dict(zip(new.series, np.fmax.reduce(values, axis=1), strict=True)) if new.register_ends else {}
    # A register's gain from the last old reading to the first new one is in neither file, so it is filled in here.
    for name, gains in gains_between(old.register_ends, new.register_ends, steps.length, largest).items():
        series_values = values[new.positions([name])[0]]
        for column, energy in ((steps.row(start), energy) for start, energy in gains):
            if 0 <= column < len(series_values) and np.isnan(series_values[column]):
                series_values[column] = energy
    return replace(
        new,
        values=values,
        covariates=covariates,
        unit=old.unit or new.unit,
        measure=old.measure or new.measure,
        register_ends=latest(old.register_ends, new.register_ends),
    )


def with_tables_in_force(held: LoadData, new: LoadData) -> LoadData:
    """`new`, with the model's own events, adjustments or limits where it brings none.

    A new table replaces the model's, so that a row can be moved or called off.
    """
    warn_of_unknown_series(new.events or (), [*held.series, *new.series])
    for key in ("events", "adjustments"):
        if (rows := new.side_tables[key]) is not None:
            current = (row for row in set(held.side_tables[key] or ()) - set(rows) if row.end.value > held.start.value)
            if dropped := sorted(f"{row.name or 'a row'} from {row.start:%Y-%m-%d}" for row in current):
                warn(f"data.{key} takes the place of the model's own table, which also had {listing(dropped)}.")
    return replace(new, **tables_in_force(held, new))


def rival_in_force(held: LoadData, new: LoadData) -> Rival | None:
    """The held rival and the new. A revised value with no time of issue counts as issued where the readings end."""
    if held.rival is None or new.rival is None:
        return new.rival or held.rival
    end = max(one.instant(one.known_steps) for one in (held, new))
    return new.rival._replace(issues=joined_issues(issues_of(held.rival), new.rival, int(end.timestamp())))


def _weather_in_force(held: LoadData, new: LoadData) -> WeatherRecords | None:
    """The held weather and the new. Undated new weather counts as issued where the readings end."""
    if new.weather is None:
        return held.weather
    end = max(one.instant(one.known_steps) for one in (held, new))
    weather = new.weather.dated(int(end.timestamp()))
    if held.weather is None:
        return weather
    return joined_weather(held.weather, weather)
