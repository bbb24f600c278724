"""How a fitted model has done lately, and whether its errors have drifted from its intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopcast.data.cleaning.cleaner import Cleaner, as_measured
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import interpolated
from koopcast.errors import listing
from koopcast.forecasting import metrics
from koopcast.forecasting.catching_up import caught_up
from koopcast.forecasting.distribution import Distribution
from koopcast.forecasting.fitted_model import FittedModel
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.uncertainty.levels import ERROR_PER_BAND

_REPLAYS = 3
_FEWEST_NEW_DAYS = 2  # less says too little
_DRIFT_RATIO = 2.5  # of the error to what the intervals lead one to expect
_LEAST_EXPECTED_ERROR = 1e-4  # as a share of the load, so that a band of no width does not raise the alarm


class Replays(NamedTuple):
    """Forecasts from days since the fit."""

    past_forecasts: PastForecasts
    error_ratio: np.ndarray  # [series]: their error, over what their intervals expect


def forecast_and_replays(fitted: FittedModel, load: LoadData) -> tuple[Distribution, Replays | None]:
    """The forecast from the end of `load`, with any warning of drift. No replays if too few days have passed."""
    models = {}
    for origin in _replay_origins(fitted, load).tolist():
        fitted = models[origin] = caught_up(fitted, load, origin)
    today = caught_up(fitted, load, load.known_steps).forecast(load, load.known_steps)
    replays = _replayed(models, load, today) if models else None
    return _noting_drift(today, replays), replays


def _replayed(models: dict[int, FittedModel], load: LoadData, today: Distribution) -> Replays:
    """`models` gives the model as it was at each origin."""
    measured = _measured_since(min(models) - today.past.values.shape[1], load, today)
    measured = replace(measured, covariates=interpolated(measured.covariates))  # a past gap must not stop us
    origins = np.array(list(models)) + measured.row(load.start)
    quantiles = [
        fitted.forecast_from(
            measured.rows(origin - fitted.context, origin),
            today.changes,
            measured.rows(origin, origin + fitted.fitted_horizon).covariates,
        ).quantiles([0.1, 0.5, 0.9])
        for origin, fitted in zip(origins, models.values(), strict=True)
    ]
    low, points, high = np.moveaxis(np.stack(quantiles, axis=1), -1, 0)
    past_forecasts = PastForecasts.of(measured, origins, points)
    errors = np.abs(points - past_forecasts.actual)
    expected = metrics.where_known(ERROR_PER_BAND * (high - low) + _LEAST_EXPECTED_ERROR * np.abs(points), errors)
    return Replays(past_forecasts, metrics.series_sums(errors) / np.maximum(metrics.series_sums(expected), 1e-9))


def held_out_forecasts(fitted: FittedModel, load: LoadData, today: Distribution) -> PastForecasts:
    """The fit's validation forecasts, to show while there are too few new days to replay."""
    week_before = int(fitted.chunks[0].held_out.rows(load)[0]) - 7 * load.day
    return fitted.held_out_forecasts(_measured_since(week_before, load, today))


def _noting_drift(forecast: Distribution, replays: Replays | None) -> Distribution:
    """With a warning, and a reason for each series that has drifted."""
    if replays is None or not (replays.error_ratio > _DRIFT_RATIO).any():
        return forecast
    reasons = {
        name: f"recent errors are {min(ratio, 99):.1f} times what its intervals expect"
        for name, ratio in zip(forecast.past.series, replays.error_ratio, strict=True)
        if ratio > _DRIFT_RATIO
    }
    return forecast.noting(
        f"Errors have drifted far from the calibration for {listing(reasons, 5)}, so the intervals may be too "
        "narrow. Check the data, or train again.",
        reasons,
    )


def _measured_since(first: int, load: LoadData, today: Distribution) -> LoadData:
    """`load` from row `first` on at least, with faults as gaps. Only what `today` has not cleaned is cleaned."""
    context_start = load.row(today.past.start)
    first = min(max(first, 0), context_start)
    pieces = [(today.past, today.changes)]
    if first < context_start:
        pieces.insert(0, Cleaner(**today.config["cleaning"])(load.rows(first, context_start)))
    span = load.rows(first, load.values.shape[1])
    values = [as_measured(*piece).values for piece in pieces]
    return replace(span, values=np.hstack([*values, load.values[:, load.known_steps :]]))


def _replay_origins(fitted: FittedModel, load: LoadData) -> np.ndarray:
    task, end = fitted.task, load.known_steps
    since_fit = int((load.instant(end).timestamp() - task.fitted_until) // task.step_seconds)
    room = min(since_fit, end - 7 * load.day)
    if room < _FEWEST_NEW_DAYS * load.day:
        return np.zeros(0, dtype=int)
    return end - min(max(task.horizon, load.day), room // _REPLAYS) * np.arange(_REPLAYS, 0, -1)
