"""How much of each past day's and month's load was weather, and how the load responds to temperature.

Load at normal weather is the mean over many samples of the season's weather. The load at the mean temperature would be
too low, since warm days and cold days both add to it.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import hours_per_reading
from koopcast.data.load_data import LoadData
from koopcast.data.panel import GOLDEN_FRACTION
from koopcast.evaluation.analysis.common import Tables
from koopcast.fitting.history import FitHistory
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.other_weather import ResponseToWeather
from koopcast.prediction.parts import response_of
from koopcast.weather.checks.physical_limits import is_air_temperature
from koopcast.weather.climate import Climate
from koopcast.weather.variables import kind_of

_SAMPLES = 24  # of weather for each day; half of them mirror the others


def weather_tables(fitted: FittedModel, history: FitHistory) -> Tables:
    """Empty if the model has no weather, or no linear response to it."""
    base, measured, names = history.load, history.measured, history.load.covariate_names
    columns = [at for at, name in enumerate(names) if kind_of(name) or name in fitted.task.weather]
    temperature = next((at for at in columns if is_air_temperature(names[at])), None)
    if not columns or not all(map(response_of, fitted.chunks)):
        return {}
    effects = np.zeros((2, *base.values.shape))  # of the weather's departure from normal, and of the temperature
    for chunk in fitted.chunks:
        rows = base.positions(chunk.series)
        effects[:, rows] = _effects(fitted, chunk, base.take(rows), columns, temperature)
    effects = np.nan_to_num(effects) * (measured.effects_of_adjustments() or (1,))[0]
    for parent, children in base.tree.children.items() if base.tree else ():
        effects[:, base.positions([parent])[0]] = effects[:, base.positions(children)].sum(axis=1)
    days = pd.concat(_days(measured, effects, temperature), ignore_index=True)
    energies = ["hours", "actual", "weather_effect", "at_normal_weather"]
    months = days.groupby(["series", days["date"].str[:7].rename("month")], sort=False)[energies].sum().reset_index()
    return {"weather_days": days, "weather_months": months}


def _effects(
    fitted: FittedModel, chunk: FittedChunk, load: LoadData, columns: list[int], temperature: int | None
) -> np.ndarray:
    """[2, series, time]: the load minus that at normal weather, and minus that at the fit's mean temperature."""
    response, climate = response_of(chunk), fitted.weather.climate_of(chunk.series)
    assert response is not None
    under = ResponseToWeather(chunk, response, load, load, columns, climate or Climate.of(load, recent_days=None))
    without_covariates = under.panel.load.double().numpy() - under.of_covariates
    steps, days, normal = np.arange(load.steps.size), load.steps.size // load.day, np.zeros(load.values.shape)
    for sample in range(_SAMPLES):
        shift = load.day * int((1 + sample // 2) * GOLDEN_FRACTION % 1 * days)
        weather = under.under_sample((steps + shift) % (days * load.day), (-1) ** sample)
        normal += chunk.scaler.unscale(without_covariates + weather) / _SAMPLES
    mild = (
        load.values
        if temperature is None
        else chunk.scaler.unscale(without_covariates + under.under([temperature], 0.0))
    )
    return load.values - np.stack([normal, mild])


def _days(load: LoadData, effects: np.ndarray, temperature: int | None) -> Iterator[pd.DataFrame]:
    """Each series' table. The sums are of energy, over the steps that have a reading."""
    hours, dates = (
        hours_per_reading(load),
        {place: place.iso(load.timestamps).astype("U10") for place in set(load.places)},
    )
    for row, name in enumerate(load.series):
        is_read = ~np.isnan(load.values[row])
        steps = {"hours": 24 / load.day, "actual": hours * load.values[row], "weather_effect": hours * effects[0, row]}
        if temperature is not None:
            steps["temperature"] = load.covariates[row % len(load.covariates), :, temperature]
            steps["temperature_effect"] = hours * effects[1, row]
        by_day = pd.DataFrame(steps)[is_read].groupby(pd.Index(dates[load.places[row]][is_read], object, name="date"))
        table = by_day.agg({column: "mean" if column == "temperature" else "sum" for column in steps}).reset_index()
        table.insert(0, "series", name)
        table.insert(5, "at_normal_weather", table["actual"] - table["weather_effect"])
        yield table
