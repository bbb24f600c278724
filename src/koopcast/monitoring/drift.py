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

_REPLAYS = 3  # for a model that forecasts a horizon
_REPLAYS_OF_DAYS = 7  # for one that forecasts whole days, since one day is a small sample
_SERIES_FOR_ONE_REPLAY = 1000  # a fleet of this size gets one replay, since each costs as much as a forecast
_FEWEST_NEW_DAYS = 2  # since the fit; fewer days say too little about drift
_DRIFT_RATIO = 2.5  # errors this many times larger than the band implies count as drift
_LEAST_EXPECTED_ERROR = 1e-4  # as a share of the load, so that a band of no width does not raise the alarm


class RecentForecasts(NamedTuple):
    """Forecasts from recent origins, whose actuals have since come."""

    past_forecasts: PastForecasts
    error_ratio: np.ndarray  # [series]: the mean error, divided by the mean error that the band implies
    fan: np.ndarray  # [series, origin, lead, 3]: the 80% band's low edge, the point forecast, and the high edge

    @classmethod
    def of(cls, measured: LoadData, origins: np.ndarray, fan: np.ndarray) -> "RecentForecasts":
        low, points, high = np.moveaxis(fan, -1, 0)
        past_forecasts = PastForecasts.of(without_rests(measured), origins, points)
        errors = np.abs(points - past_forecasts.actual)
        expected = metrics.where_known(ERROR_PER_BAND * (high - low) + _LEAST_EXPECTED_ERROR * np.abs(points), errors)
        return cls(past_forecasts, metrics.series_sums(errors) / np.maximum(metrics.series_sums(expected), 1e-9), fan)

    def drifted(self, forecast: Distribution) -> list[int]:
        """The rows of the series whose errors have drifted. One rare run of an on/off load is no drift."""
        return _drifted(self.error_ratio, forecast)


def replayed(fitted: FittedModel, load: LoadData, today: Distribution) -> RecentForecasts | None:
    """Forecasts again from recent origins; None if the fit is too recent, or is a fleet's.

    `fitted` must have its oldest online state, so that it has not seen the replayed days. It does not learn during the
    replays, because that would double their cost.
    """
    if fitted.task.is_fleet and fitted.chunks[0].online_state:
        return None  # `noting_drift` reads what the weekly steps have learned instead
    if not len(origins := _replay_origins(fitted, load, today.window)):
        return None
    measured = _measured_since(int(origins[0]) - fitted.context, load, today, fitted)
    # Replays use the observed weather, so that their errors are the model's and not the weather forecast's. Gaps in
    # that weather are filled, so that they cannot stop today's forecast.
    by = today.window.issue.timestamp()
    known = fitted.weather.filled_in(measured, measured.row(today.ahead.start), by)
    measured = replace(known, covariates=interpolated(known.covariates))
    origins, age = origins + measured.row(load.start), today.window.issue - today.ahead.start
    horizon = min(today.window.horizon + load.day // 24, fitted.task.horizon)  # a day may have 25 hours
    quantiles = np.full((len(load.series), len(origins), horizon, 3), np.nan)
    for index, origin in enumerate(origins.tolist()):
        window = fitted.request.at(measured, origin, measured.instant(origin) + age)
        window = window.up_to(min(horizon, measured.row(today.ahead.start) - origin))
        cleaned = measured.rows(origin - fitted.context, origin), today.changes
        [forecast] = fitted.forecasts([fitted.inputs(measured, window, cleaned)], learning=False)
        quantiles[:, index, : window.horizon] = forecast.fan([0.1, 0.5, 0.9])
    return RecentForecasts.of(measured, origins, quantiles)


def held_out_forecasts(fitted: FittedModel, load: LoadData, today: Distribution) -> PastForecasts:
    """The fit's validation forecasts, to show while there are too few new days to replay."""
    week_before = int(fitted.chunks[0].held_out.rows(load)[0]) - 7 * load.day
    load = load.until(today.window.origin)
    return fitted.held_out_forecasts(_measured_since(week_before, load, today, fitted))


def noting_drift(
    forecast: Distribution, recent: RecentForecasts | None, fitted: FittedModel | None = None
) -> Distribution:
    """With a warning, and a reason for each series that has drifted. A `fitted` fleet needs no `recent` forecasts."""
    ratios = np.zeros(len(forecast.past.series)) if recent is None else recent.error_ratio
    for chunk in fitted.chunks if recent is None and fitted and fitted.task.is_fleet else ():
        if chunk.online_state is not None:
            ratios[forecast.past.positions(chunk.series)] = chunk.online_state.bands.recent_over_usual()
    if not (rows := _drifted(ratios, forecast)):
        return forecast
    reason = "recent errors are {:.1f} times what its intervals expect"
    reasons = {forecast.past.series[row]: reason.format(min(ratios[row], 99)) for row in rows}
    return forecast.noting(
        f"Errors have drifted far from the calibration for {listing(reasons, 5)}, so the intervals may be too "
        "narrow. Check the data, or train again.",
        reasons,
    )


def _drifted(error_ratios: np.ndarray, forecast: Distribution) -> list[int]:
    return [row for row in np.flatnonzero(error_ratios > _DRIFT_RATIO).tolist() if row not in forecast.resampled]


def _measured_since(first: int, load: LoadData, today: Distribution, fitted: FittedModel) -> LoadData:
    """`load` from row `first` or earlier, with its faults as gaps. It reuses the cleaning that `today` has done."""
    context_start = load.row(today.past.start)
    first = min(max(first, 0), context_start)
    pieces = [(today.past, today.changes)]
    if first < context_start:
        pieces.insert(0, fitted.cleaned(load.rows(first, context_start)))
    span = load.rows(first, load.values.shape[1])
    values = [as_measured(*piece).values for piece in pieces]
    return replace(span, values=np.hstack([*values, load.values[:, load.known_steps :]]))


def _replay_origins(fitted: FittedModel, load: LoadData, window: ForecastWindow) -> np.ndarray:
    """The rows to replay from. They lie after both the fit and the model's oldest online state."""
    end, day, days = window.origin, load.day, fitted.request.days
    available = min(end - fitted.fit_end(load), end - 7 * day, CORRECTABLE_DAYS * day)
    waiting = round(window.span.start / day) * day  # from an origin to the first step that is asked for
    if available < max(_FEWEST_NEW_DAYS * day, waiting + day):
        return np.zeros(0, dtype=int)
    # Replays follow each other without overlap, unless they must overlap for several to fit in.
    closest = (available - waiting) // _REPLAYS
    if days:
        count, spacing = _REPLAYS_OF_DAYS, day * min(days[1] - days[0] + 1, max(closest // day, 1))
    else:
        count, spacing = _REPLAYS, min(max(window.horizon - window.span.start, day), closest)
    back = waiting + spacing * np.arange(1 if len(load.series) >= _SERIES_FOR_ONE_REPLAY else count, 0, -1)
    return end - back[back <= available]
