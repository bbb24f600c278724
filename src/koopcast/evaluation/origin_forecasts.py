"""Makes the forecasts from some of a backtest's origins, and keeps what the scores need of them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.peaks import PathSummary, summarise_paths
from koopcast.aggregation.tree.shares import shares_of
from koopcast.config.shard_keys import SHARD_NUMBER
from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.gaps import interpolated
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.evaluation.result import scored_levels
from koopcast.models.learning_predictor import LEARNING_INTERVAL_DAYS
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_inputs import ForecastInputs
from koopcast.prediction.online_learning import learned_until
from koopcast.runtime.workspace import Serialised

_WINDOWS_IN_A_BATCH = 64  # series times origins that are forecast together; larger batches are no faster


def batches(windows: list[ForecastWindow], fitted: FittedModel, load: LoadData) -> list[list[ForecastWindow]]:
    """Groups the forecasts that lie between the same two weekly learning steps.

    A model of a few series makes such forecasts faster together. A model that does not learn online gets one forecast
    in each batch.
    """
    if (learned := learned_until(fitted, load)) is None:
        return [[window] for window in windows]
    interval = LEARNING_INTERVAL_DAYS * load.day
    weeks = (list(week) for _, week in groupby(windows, lambda window: (window.origin - learned) // interval))
    size = max(_WINDOWS_IN_A_BATCH // len(load.series), 1)
    return [week[first : first + size] for week in weeks for first in range(0, len(week), size)]


def as_result(
    forecasts: Iterable[Distribution], load: LoadData, fit_changes: Sequence[pd.DataFrame], fit_warnings: Sequence[str]
) -> Serialised:
    """What a backtest keeps of these forecasts, and of any fit that was made for them. It can be stored."""
    changes, warnings = list(fit_changes), list(fit_warnings)
    status_rows, forecast_arrays, without_weather = [], [], []
    for forecast in forecasts:
        summary = summarise_paths(forecast, None, forecast.config["periods"] or (), for_a_report=False)
        origin = forecast.window.origin
        changes.append(forecast.changes)
        for series, status, model, reason in forecast.status.to_numpy()[:, :4]:
            if status != "ok":
                status_rows.append([load.label(origin), series, status, model, reason])
        warnings += [*forecast.warnings, *summary.contents.warnings]
        if forecast.weather_scenarios.runs_out is not None:
            without_weather.append(origin)
        forecast_arrays.append(_arrays_to_score(forecast, summary))
    # JSON has no timestamps, so each change gives its row of `load`.
    change_rows = [
        [series, (instant - load.start) // load.step, *rest]
        for table in changes
        for series, instant, *rest in (table.itertuples(index=False) if len(table) else ())
    ]
    facts = {"changes": change_rows, "status": status_rows, "warnings": warnings, "without_weather": without_weather}
    tensors = {
        name: torch.from_numpy(joined([arrays[name][:, None] for arrays in forecast_arrays]))
        for name in (forecast_arrays[0] if forecast_arrays else ())
    }
    return Serialised(facts, tensors)


def joined_results(results: list[Serialised]) -> Serialised:
    """Results of `as_result`, as one. Their tensors are taken from them, so that each is freed once it is joined."""
    made = [result.tensors for result in results if result.tensors]
    tensors = {name: torch.from_numpy(joined([one.pop(name).numpy() for one in made])) for name in list(made[0])}
    return Serialised({name: [row for one in results for row in one.facts[name]] for name in results[0].facts}, tensors)


def covariates_seen_ahead(load: LoadData) -> np.ndarray:
    """The covariates that the forecasts see after their origins, for every row of `load`.

    Gaps in the table's covariates are interpolated, since a real forecast of them would have had no gaps. The weather's
    variables are left for the weather code to fill in, and are NaN if past weather forecasts are given.
    """
    weather = load.weather
    from_weather = np.isin(load.covariate_names, weather.variables if weather else ())
    weather_values = np.nan if weather and weather.is_as_issued else load.covariates
    return np.where(from_weather, weather_values, interpolated(load.covariates, keep_ends=True))


def inputs_at(
    fitted: FittedModel, load: LoadData, covariates_ahead: np.ndarray, window: ForecastWindow
) -> ForecastInputs:
    """One forecast's inputs. The covariates are those of `load` up to the origin, and `covariates_ahead` after it."""
    first, stop = window.origin - fitted.context, window.origin + fitted.task.horizon
    span = load.rows(first, stop)
    later = replace(load, covariates=covariates_ahead).rows(window.origin, stop).covariates
    span = replace(span, covariates=np.concatenate([span.covariates[:, : fitted.context], later], axis=1))
    inputs = fitted.inputs(span, window._replace(origin=fitted.context))  # this origin is a row of `span`
    return inputs._replace(window=window)


def _arrays_to_score(forecast: Distribution, summary: PathSummary) -> dict[str, np.ndarray]:
    """What a backtest keeps of one forecast, in arrays that `joined` can join over the origins."""
    arrays = {"quantiles": forecast.wanted_quantiles(scored_levels(forecast.config)), "days": summary.days}
    arrays |= {f"of each {period}": values for period, values in summary.periods.items()}
    if forecast.reconciled is not None:
        arrays["points"] = forecast.wanted_point
    if SHARD_NUMBER in forecast.config:  # the fleet's total or its tree is made from these
        arrays |= {"total_paths": summary.total_paths, "shares": shares_of(forecast)}
    arrays["in_total"] = summary.contents.included[:, None]
    if len(forecast.past.series) == 1:
        return arrays
    band = np.full((forecast.window.horizon, 2), np.nan)
    if summary.total is not None:
        band = summary.total[:, [summary.levels.index(0.1), summary.levels.index(0.9)]]
    return arrays | {"total": band[None]}


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Joins arrays [series, origin, lead or day, ...] along the origins. NaN pads those with fewer leads or days."""
    first, stops = arrays[0], np.cumsum([array.shape[1] for array in arrays])
    shape = (len(first), stops[-1], max(array.shape[2] for array in arrays), *first.shape[3:])
    joined = np.full(shape, np.nan, dtype=np.float32)
    for array, stop in zip(arrays, stops, strict=True):
        joined[:, stop - array.shape[1] : stop, : array.shape[2]] = array
    return joined
