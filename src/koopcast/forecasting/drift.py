"""How a fitted model has done lately, and whether its errors have drifted from its intervals."""

from dataclasses import replace

import numpy as np

from koopcast.data.cleaning.cleaner import for_scoring
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import interpolated
from koopcast.errors import listing
from koopcast.forecasting import metrics
from koopcast.forecasting.distribution import Distribution
from koopcast.forecasting.fitted_model import Fleet
from koopcast.forecasting.past_forecasts import Track

_LIVE_ORIGINS = 3
_DRIFT = 2.5  # times the error that the intervals lead one to expect
_ERROR_PER_BAND = 0.32  # mean absolute error over the width of an honest 80% band


def recent_track(fleet: Fleet, load: LoadData) -> tuple[Track, np.ndarray | None]:
    """Forecasts from since the fit, with each series' error over the expected; else the fit's held-out ones."""
    origins, horizon = _live_origins(fleet, load), fleet.task.horizon
    scored = for_scoring(fleet.config["cleaning"])(load.rows(0, load.known_steps))[0]
    if not len(origins):
        record = fleet.chunks[0].record
        points = np.full((len(load.series), *record.forecast.shape[1:]), np.nan, dtype=np.float32)
        for chunk in fleet.chunks:
            points[load.positions(chunk.series)] = chunk.record.forecast
        return Track.of(scored, record.rows(load), points[..., :horizon]), None
    load = replace(load, covariates=interpolated(load.covariates))  # a past gap in them must not stop today's forecast
    low, points, high = np.stack(
        [fleet.forecast(load, origin).quantiles([0.1, 0.5, 0.9]) for origin in origins], axis=1
    ).transpose(3, 0, 1, 2)
    track = Track.of(scored, origins, points)
    errors = np.abs(points - track.actual)
    expected = _ERROR_PER_BAND * (high - low) + 1e-4 * np.abs(points) + 0 * errors
    return track, metrics.series_sums(errors) / np.maximum(metrics.series_sums(expected), 1e-9)


def has_new_days(fleet: Fleet, load: LoadData) -> bool:
    return len(_live_origins(fleet, load)) > 0


def noting_drift(forecast: Distribution, surprise: np.ndarray | None) -> Distribution:
    """With a warning, and a reason for each series that has drifted."""
    if surprise is None or not (surprise > _DRIFT).any():
        return forecast
    reasons = {
        forecast.past.series[at]: f"recent errors are {min(surprise[at], 99):.1f} times what its intervals expect"
        for at in np.flatnonzero(surprise > _DRIFT)
    }
    return forecast.noting(
        f"Errors have drifted far from the calibration for {listing(reasons, 5)}, so the intervals may be too "
        "narrow. Check the data, or train again.",
        reasons,
    )


def _live_origins(fleet: Fleet, load: LoadData) -> np.ndarray:
    """Under two new days say too little."""
    since_fit = int((load.instant(load.known_steps).timestamp() - fleet.task.fitted_until) // fleet.task.step_seconds)
    room = min(since_fit, load.known_steps - 7 * load.day)
    if room < 2 * load.day:
        return np.zeros(0, dtype=int)
    stride = min(max(fleet.task.horizon, load.day), room // _LIVE_ORIGINS)
    return load.known_steps - stride * np.arange(_LIVE_ORIGINS, 0, -1)
