"""Reads later data for a fitted model, whose series and settings guide the reader."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from koopcast.data.load_data import LoadData
from koopcast.data.names import caseless
from koopcast.errors import listing, warn
from koopcast.reading import lone_series
from koopcast.reading.remembered import OPTIONAL_COVARIATES, USUAL_SERIES, USUAL_STEP, WEATHER_VARIABLES

Read = Callable[[dict[str, Any]], LoadData]  # reads the user's data, given the settings to remember


def settings_for_model(
    read_settings: dict[str, Any],
    step_seconds: int,
    series: Sequence[str],
    weather: Sequence[str],
    optional: Sequence[str],
) -> dict[str, Any]:
    """The remembered settings, with what else the model knows of its data.

    `weather` names the covariates that came from `data.weather`, and `optional` those that the data may lack.
    """
    return read_settings | {
        USUAL_STEP: step_seconds,
        USUAL_SERIES: frozenset(series),
        OPTIONAL_COVARIATES: optional,
        WEATHER_VARIABLES: weather,
    }


def read_for_model(read: Read, remembered: dict[str, Any], series: Sequence[str]) -> LoadData:
    """Reads the data, and names its series as the model names its `series`."""
    load = with_model_spelling(lone_series.named_for_model(read(remembered), series), series)
    lone_series.check_belongs_to_model(load, series)
    return load


def with_model_spelling(load: LoadData, series: Sequence[str]) -> LoadData:
    """Gives a series the model's spelling, if the names differ only in letter case or Unicode form."""
    if not (absent := {caseless(name): name for name in set(series) - set(load.series)}):
        return load
    fitted = set(series)
    renamed = {
        name: absent.pop(caseless(name)) for name in load.series if name not in fitted and caseless(name) in absent
    }
    if not renamed:
        return load
    warn(f"{listing(renamed, 5)} are taken for the model's {listing(renamed.values(), 5)}.")
    ends = {renamed.get(name, name): series_ends for name, series_ends in load.register_ends.items()}
    return replace(load, series=tuple(renamed.get(name, name) for name in load.series), register_ends=ends)
