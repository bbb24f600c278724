"""Resolves the weather of a fit's history: sets bad values aside, chooses each series' stations, and fills gaps."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.weather_records import Site
from koopcast.errors import KoopcastError, warn
from koopcast.weather.checks.screening import Experience, Screened, screened
from koopcast.weather.checks.set_aside import warnings_of
from koopcast.weather.checks.usual_day import SavedDay
from koopcast.weather.climate import Climate, covers_seasons
from koopcast.weather.stations import chosen_sites
from koopcast.weather.variables import kind_of

_LEAST_WEATHER_DAYS, _MOST_DAYS_MADE_UP = 10, 3


class WeatherHistory(NamedTuple):
    load: LoadData  # with the weather among its covariates, and cut to start where the weather does
    stations: dict[str, dict[str, float]]  # by series: each station's weight
    usual_days: dict[str, SavedDay]  # by variable, for judging new values
    warnings: list[str]  # about the values that were set aside


def resolved_history(
    history: LoadData, by: float, sites: list[Site] | None, with_sums: Callable[[LoadData], LoadData]
) -> WeatherHistory:
    """From the weather that was known at the time `by`. `sites` are each series' stations, if those are settled.

    `with_sums` fills in a tree's parents, whose load decides their stations too.
    """
    checked = screened_history(history, by)
    if has_records := history.weather is not None:
        checked = checked._replace(load=_from_the_weathers_start(checked.load, by))
    load = checked.load
    sites = (sites or chosen_sites(with_sums(load), by)) if has_records else []
    used = [one for one in checked.set_aside if one.last >= load.steps.first]
    return WeatherHistory(
        checked.filled_in(sites, by),
        dict(zip(load.series, map(dict, sites), strict=True)) if has_records else {},
        checked.usual(by),
        warnings_of(used, load, "The fit does not learn from it."),
    )


def has_weather(load: LoadData) -> bool:
    """Whether any covariate's name is that of a weather variable."""
    return any(map(kind_of, load.covariate_names))


def screened_history(history: LoadData, by: float) -> Screened:
    """Without its bad weather. The seasons that judge it come from the values that pass the other checks."""
    weather, end = history.weather, history.steps.size
    sites = [weather.even_site(name) for name in history.series] if weather else []

    @cache
    def climate() -> Climate:
        return Climate.of(screened(history, sites, end, by, Experience()).load.with_weather(sites, by))

    rows = {name: at for at, name in enumerate(history.series)} if covers_seasons(history) else {}
    return screened(history, sites, end, by, Experience({}, climate, rows, identity=(history.steps, by)))


def _from_the_weathers_start(history: LoadData, by: float) -> LoadData:
    """Load from long before it would teach the model with made-up weather."""
    weather = history.weather
    assert weather is not None
    known = ~np.isnan(history.with_weather([weather.even_site(name) for name in history.series], by).covariates)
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
    if (first := int(known.all(axis=2).any(axis=0).argmax())) <= _MOST_DAYS_MADE_UP * history.day:
        return history
    warn(f"The weather starts at {history.label(first)}, so the load before then is left out of the fit.")
    return history.rows(first, history.steps.size)
