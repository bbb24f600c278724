"""The load that a fit learns from. It is cut, cleaned and checked here, once, and then handed down."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import to_steps
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.data.weather.records import Site
from koopcast.errors import KoopcastError, warn
from koopcast.forecasting.monitoring.set_aside_weather import warnings_of
from koopcast.forecasting.monitoring.weather_screen import Experience, Screened, screened
from koopcast.forecasting.request import Request
from koopcast.forecasting.task import Task, check_step
from koopcast.forecasting.tree.nodes import summed_up, with_nodes
from koopcast.forecasting.weather.climate import Climate, covers_seasons
from koopcast.forecasting.weather.stations import chosen_sites

_LEAST_WEATHER_DAYS, _MOST_DAYS_MADE_UP = 10, 3


@dataclass(frozen=True)
class History:
    load: LoadData  # cleaned, from its first reading to its last before the issue
    changes: pd.DataFrame  # what cleaning did
    task: Task
    warnings: tuple[str, ...] = ()  # about the weather that was set aside


def with_its_tree(config: Config, load: LoadData) -> LoadData:
    """With a row for each node, as the readings before the issue decide."""
    if load.tree is None or load.tree.is_settled:
        return load
    check_step(load.step)
    return with_nodes(load, Request.of(config, load.step).as_of(load, config["issued"]).origin)


def prepare_history(config: Config, load: LoadData, sites: list[Site] | None = None) -> History:
    """`sites` are each series' stations, if they have been weighed already."""
    check_step(load.step)
    load = with_its_tree(config, load)
    request = Request.of(config, load.step)
    first, wanted = load.first_known, request.as_of(load, config["issued"])
    if config["history"] is not None:
        first = max(first, wanted.origin - to_steps(config["history"], load.step, "history"))
    history, by = load.rows(first, wanted.origin), wanted.issue.timestamp()
    weather = screened_history(history, by)
    history = weather.load
    if load.weather:
        history = _from_the_weathers_start(history, by)
    sites = [] if load.weather is None else sites or chosen_sites(summed_up(history), by)
    cleaned, changes = Cleaner(**config["cleaning"])(weather._replace(load=history).filled_in(sites, by))
    cleaned = summed_up(cleaned)
    task = replace(Task.of(cleaned, request, wanted), usual_weather=weather.usual(by))
    if load.weather:
        stations = dict(zip(load.series, map(dict, sites), strict=True))
        task = replace(task, weather=load.weather.variables, stations=stations)
    used = [one for one in weather.set_aside if one.last >= history.steps.first]
    return History(cleaned, changes, task, tuple(warnings_of(used, history, "The fit does not learn from it.")))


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
