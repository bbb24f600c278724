"""Reads later data as a model's own was read, and checks that it suits the model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.nodes import with_inputs_of_nodes
from koopcast.compat.readers import covariate_reader_for, reader_for
from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place, commonest_zone
from koopcast.errors import KoopcastError, listing, warn
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.for_model import Read, settings_for_model
from koopcast.reading.read import with_rival
from koopcast.reading.remembered import plain_settings
from koopcast.reading.rival import names_a_table
from koopcast.reading.side_tables import with_side_tables
from koopcast.weather.forecast_need import update_need


def later_data(
    config: Config, fitted: FittedModel, held: LoadData, optional: Sequence[str], read: Read | None
) -> LoadData:
    """The data that a command's `config` gives a saved model. It may lack the `optional` covariates.

    With no readings to `read`, the result is `held`, plus any covariates and tables that the config names.
    """
    data, task = config["data"], fitted.task
    defaults = plain_settings(fitted.config["data"]) | {WEATHER_NEED: partial(update_need, config, held)}
    if task.zoned and data["timezone"] is None:
        defaults = places_to_read(task) | defaults
    if read is not None:
        return read_later_data(task, lambda remembered: read(defaults | remembered), optional)
    given = {key: value for key, value in data.items() if value is not None}
    arguments = defaults | remembered_settings(task, optional) | given | {"covariates": task.covariates}
    load = covariate_reader_for(task.reader_version)(held, arguments)
    if "rival" in given and (task.rival_delay is not None or names_a_table(data["rival"])):
        load = with_rival(load, arguments)
    return with_side_tables(load, data, task.read_settings)


def read_later_data(
    task: ForecastTask, read: Callable[[dict[str, Any]], LoadData], optional: Sequence[str]
) -> LoadData:
    """Load that conforms to the task: it has the fit's series, step, places and covariates.

    `read` reads the user's data, given the settings that the model remembers. The data may lack the `optional`
    covariates.
    """
    load = reader_for(task.reader_version)(read, remembered_settings(task, optional), task.series)
    return conformed(task, load, optional)


def remembered_settings(task: ForecastTask, optional: Sequence[str]) -> dict[str, Any]:
    """What fills in for the `data.*` keys that a later reading leaves unset."""
    return settings_for_model(task.read_settings, task.step_seconds, task.series, task.weather, optional)


def places_to_read(task: ForecastTask) -> dict[str, object]:
    """The `data.*` settings that give each series its zone and station. A new series takes the commonest zone."""
    rows = [
        {"series": name, **vars(place), "station": ";".join(task.stations.get(name, ()))}
        | dict(zip(("longitude", "latitude"), task.coordinates.get(name, ()), strict=False))
        for name, place in zip(task.series, task.places, strict=True)
    ]
    return {"metadata": pd.DataFrame(rows), "timezone": commonest_zone(task.places).timezone}


def conformed(task: ForecastTask, load: LoadData, optional: Sequence[str]) -> LoadData:
    """`load` with all the fit's series, their places and its covariates; or an error naming the mismatch.

    It may lack the `optional` covariates.
    """
    if lacking := [name for name in optional if name not in load.covariate_names]:
        covariates = np.pad(load.covariates, ((0, 0), (0, 0), (0, len(lacking))), constant_values=np.nan)
        load = replace(load, covariate_names=(*load.covariate_names, *lacking), covariates=covariates)
    step = pd.Timedelta(seconds=task.step_seconds)
    if load.step != step:
        advice = f"Set data.resample={describe(step)}" if load.step < step else "Give finer data, or fit again"
        raise KoopcastError(
            f"The model was fitted on {describe(step)} steps, and this data has {describe(load.step)} steps. {advice}."
        )
    if task.zoned != (load.start.tz is not None):
        raise KoopcastError(
            f"The model was fitted {'with' if task.zoned else 'without'} a time zone, and this data is "
            "read the other way. Use the same data.timezone."
        )
    if missing := [name for name in task.covariates if name not in load.covariate_names]:
        raise KoopcastError(f"The model needs the covariates {listing(missing)}. Name them in data.covariates.")
    if unused := [name for name in load.covariate_names if name not in task.covariates]:
        raise KoopcastError(
            f"The model was fitted without the covariates {listing(unused)}. Leave them out, or fit again."
        )
    fitted = dict(zip(task.series, task.places, strict=True))
    for name, place in zip(load.series, load.places, strict=True):
        _check_place(name, place, fitted.get(name, place))
    absent = sorted(set(task.series) - set(load.series))
    places = tuple(fitted.get(name, place) for name, place in zip(load.series, load.places, strict=True))
    covariates = load.covariates[..., [load.covariate_names.index(name) for name in task.covariates]]
    load = replace(load, places=places, covariate_names=task.covariates, covariates=covariates)
    if load.tree and not load.tree.parents.items() <= (task.tree.parents if task.tree else {}).items():
        warn("The parents in data.metadata differ from the fit's, which the model keeps. Train again to change them.")
    load = replace(load.with_empty({name: fitted[name] for name in absent}) if absent else load, tree=task.tree)
    return with_inputs_of_nodes(load) if load.tree else load


def _check_place(series: str, given: Place, fitted: Place) -> None:
    for key in ("timezone", "country"):
        value = getattr(given, key)
        # A bare offset in the stamps says nothing of where the load is.
        stated = value not in (None, "UTC") and not value.startswith(("+", "-"))
        if stated and value != getattr(fitted, key):
            raise KoopcastError(
                f"{series!r} was fitted with data.{key}={getattr(fitted, key)}, not {value}. "
                "Use the same one, or fit again."
            )
