"""Resolves the weather of a fit's history: sets bad values aside, chooses each series' stations, and fills gaps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.weather_records import Site
from koopcast.errors import KoopcastError, warn
from koopcast.weather.checks.screening import ScreenedWeather, WeatherReference, screened
from koopcast.weather.checks.set_aside import warnings_of
from koopcast.weather.checks.usual_day import SavedDay
from koopcast.weather.climate import Climate, covers_seasons
from koopcast.weather.stations import chosen_sites
from koopcast.weather.variables import kind_of

_LEAST_WEATHER_DAYS = 10  # of each variable, for a fit to learn from
_MOST_DAYS_FILLED_AT_START = 3  # if the weather starts later than this after the load, the earlier load is left out


class WeatherHistory(NamedTuple):
    """All that one fit needs of the weather."""

    load: LoadData  # with the weather among its covariates, and cut to start where the weather does
    stations: dict[str, dict[str, float]]  # by series: each station's weight
    usual_days: dict[str, SavedDay]  # by variable, for judging new values
    warnings: list[str]  # about the values that were set aside


def resolved_history(
    history: LoadData, as_of: float, sites: list[Site] | None, with_sums: Callable[[LoadData], LoadData]
) -> WeatherHistory:
    """Resolves the weather that was known at `as_of`. `sites` gives each series' stations; None to choose them here.

    `with_sums` fills in the load of a tree's parents, which is needed to choose their stations.
    """
    checked = screened_history(history, as_of)
    if has_records := history.weather is not None:
        checked = checked._replace(load=_cut_to_weather_start(checked.load, as_of))
    load = checked.load
    sites = (sites or chosen_sites(with_sums(load), as_of)) if has_records else []
    used = [spell for spell in checked.set_aside if spell.last >= load.steps.first]
    return WeatherHistory(
        replace(checked.filled_in(sites, as_of), covariate_units=history.stated_units),
        dict(zip(load.series, map(dict, sites), strict=True)) if has_records else {},
        checked.usual_days(as_of),
        warnings_of(used, load, "The fit does not learn from it."),
    )


def has_weather(load: LoadData) -> bool:
    """Whether any covariate's name is that of a weather variable."""
    return any(map(kind_of, load.covariate_names))


def screened_history(history: LoadData, as_of: float) -> ScreenedWeather:
    """Sets a history's bad weather aside. The seasonal check uses a climate of the values that pass the others."""
    weather, end = history.weather, history.steps.size
    sites = [weather.equal_weight_site(name) for name in history.series] if weather else []

    @cache
    def climate() -> Climate:
        return Climate.of(screened(history, sites, end, as_of, WeatherReference()).load.with_weather(sites, as_of))

    rows = {name: row for row, name in enumerate(history.series)} if covers_seasons(history) else {}
    reference = WeatherReference({}, climate, rows, cache_key=(history.steps, as_of))
    return screened(history, sites, end, as_of, reference)


def _cut_to_weather_start(history: LoadData, as_of: float) -> LoadData:
    """The history without any load from long before the weather starts, which would be fitted on made-up weather."""
    weather = history.weather
    assert weather is not None
    known = ~np.isnan(
        history.with_weather([weather.equal_weight_site(name) for name in history.series], as_of).covariates
    )
    known = known[..., [history.covariate_names.index(name) for name in weather.variables]]
    if (lacks := known.sum(axis=1) < _LEAST_WEATHER_DAYS * history.day).any():
        row, column = np.argwhere(lacks)[0]
        message = (
            f"The weather has under {_LEAST_WEATHER_DAYS} days of {weather.variables[column]!r} for "
            f"{history.series[row]!r} between {history.label(0)} and {history.label(history.steps.size)}. A fit learns "
            "from past weather, so give that too."
        )
        if lacks.any(axis=1).all():
            raise KoopcastError(message)
        warn(message)
    first = int(known.all(axis=2).any(axis=0).argmax())
    if first <= _MOST_DAYS_FILLED_AT_START * history.day:
        return history
    warn(f"The weather starts at {history.label(first)}, so the load before then is left out of the fit.")
    return history.rows(first, history.steps.size)
