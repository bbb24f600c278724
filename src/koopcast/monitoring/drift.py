"""How a fitted model has done lately, and whether its errors have drifted from its intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopcast.aggregation.tree.nodes import without_rests
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.gaps import interpolated
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.online_learning import CORRECTABLE_DAYS
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.uncertainty.levels import ERROR_PER_BAND

_REPLAYS, _REPLAYS_OF_DAYS = 3, 7
_SERIES_FOR_ONE_REPLAY = 1000  # each costs as much as the forecast, which for so many is the day's main job
_FEWEST_NEW_DAYS = 2  # less says too little
_DRIFT_RATIO = 2.5  # of the error to what the intervals lead one to expect
_LEAST_EXPECTED_ERROR = 1e-4  # as a share of the load, so that a band of no width does not raise the alarm


class Replays(NamedTuple):
    """Forecasts from days since the fit."""

    past_forecasts: PastForecasts
    error_ratio: np.ndarray  # [series]: their error, over what their intervals expect


def replayed(fitted: FittedModel, load: LoadData, today: Distribution) -> Replays | None:
    """`fitted` has its oldest memory, and learns no more, which would cost as much again. None if it is too new."""
    if not len(origins := _replay_origins(fitted, load, today.window)):
        return None
    measured = _measured_since(int(origins[0]) - fitted.context, load, today, fitted)
    # The weather is taken as it turned out, so that the errors are the model's own. A gap in it must not stop us.
    by = today.window.issue.timestamp()
    known = fitted.weather.filled_in(measured, measured.row(today.ahead.start), by)
    measured = replace(known, covariates=interpolated(known.covariates))
    origins, age = origins + measured.row(load.start), today.window.issue - today.ahead.start
    horizon = min(today.window.horizon + load.day // 24, fitted.task.horizon)  # a day may have 25 hours
    quantiles = np.full((len(load.series), len(origins), horizon, 3), np.nan)
    for at, origin in enumerate(origins.tolist()):
        wanted = fitted.request.at(measured, origin, measured.instant(origin) + age)
        wanted = wanted.up_to(min(horizon, measured.row(today.ahead.start) - origin))
        cleaned = measured.rows(origin - fitted.context, origin), today.changes
        [forecast] = fitted.forecasts([fitted.inputs(measured, wanted, cleaned)], learning=False)
        quantiles[:, at, : wanted.horizon] = forecast.fan([0.1, 0.5, 0.9])
    low, points, high = np.moveaxis(quantiles, -1, 0)
    past_forecasts = PastForecasts.of(without_rests(measured), origins, points)
    errors = np.abs(points - past_forecasts.actual)
    expected = metrics.where_known(ERROR_PER_BAND * (high - low) + _LEAST_EXPECTED_ERROR * np.abs(points), errors)
    return Replays(past_forecasts, metrics.series_sums(errors) / np.maximum(metrics.series_sums(expected), 1e-9))


def held_out_forecasts(fitted: FittedModel, load: LoadData, today: Distribution) -> PastForecasts:
    """The fit's validation forecasts, to show while there are too few new days to replay."""
    week_before = int(fitted.chunks[0].held_out.rows(load)[0]) - 7 * load.day
    load = load.until(today.window.origin)
    return fitted.held_out_forecasts(_measured_since(week_before, load, today, fitted))


def noting_drift(forecast: Distribution, replays: Replays | None) -> Distribution:
    """With a warning, and a reason for each series that has drifted."""
    reasons = {
        forecast.past.series[row]: f"recent errors are {min(ratio, 99):.1f} times what its intervals expect"
        for row, ratio in enumerate(() if replays is None else replays.error_ratio)
        if ratio > _DRIFT_RATIO and row not in forecast.resampled  # one rare run is no drift
    }
    if not reasons:
        return forecast
    return forecast.noting(
        f"Errors have drifted far from the calibration for {listing(reasons, 5)}, so the intervals may be too "
        "narrow. Check the data, or train again.",
        reasons,
    )


def _measured_since(first: int, load: LoadData, today: Distribution, fitted: FittedModel) -> LoadData:
    """`load` from row `first` on at least, with faults as gaps. Only what `today` has not cleaned is cleaned."""
    context_start = load.row(today.past.start)
    first = min(max(first, 0), context_start)
    pieces = [(today.past, today.changes)]
    if first < context_start:
        pieces.insert(0, fitted.cleaned(load.rows(first, context_start)))
    span = load.rows(first, load.values.shape[1])
    values = [as_measured(*piece).values for piece in pieces]
    return replace(span, values=np.hstack([*values, load.values[:, load.known_steps :]]))


def _replay_origins(fitted: FittedModel, load: LoadData, wanted: ForecastWindow) -> np.ndarray:
    """They lie since the fit, and since the model's oldest memory."""
    end, day, days = wanted.origin, load.day, fitted.request.days
    room = min(end - fitted.fit_end(load), end - 7 * day, CORRECTABLE_DAYS * day)
    waiting = round(wanted.span.start / day) * day  # before the first step that is wanted
    if room < max(_FEWEST_NEW_DAYS * day, waiting + day):
        return np.zeros(0, dtype=int)
    # Back to back, unless they must be closer for several to fit.
    closest = (room - waiting) // _REPLAYS
    if days:
        count, spacing = _REPLAYS_OF_DAYS, day * min(days[1] - days[0] + 1, max(closest // day, 1))
    else:
        count, spacing = _REPLAYS, min(max(wanted.horizon - wanted.span.start, day), closest)
    back = waiting + spacing * np.arange(1 if len(load.series) >= _SERIES_FOR_ONE_REPLAY else count, 0, -1)
    return end - back[back <= room]
