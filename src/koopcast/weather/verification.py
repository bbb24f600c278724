"""Learns a weather forecast's bias, and the size of its errors, from its earlier issues."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from koopcast.data.gaps import bridged
from koopcast.data.steps import Steps
from koopcast.data.weather_records import Issue
from koopcast.uncertainty.recent_errors import knot_shares
from koopcast.weather.climate import Normals

VERIFIED_DAYS = 150  # the issues of this many past days are compared with observations
_HALF_LIFE_DAYS = 30  # of an earlier issue's weight
_LEAST_HOURS_APART = 12  # issues closer than this repeat each other, so only the later is used
_ERROR_CORRELATION_HOURS = 8  # errors closer than this count as one sample

# The typical error at the time of issue, as a share of the weather's usual departure from normal.
_FIRST_SHARE = {"temperature": 0.3, "other": 0.55}
_GROWTH_DAYS = 7  # in this many days, that share grows most of the way to 1

# Prior standard deviations of the correction's coefficients.
_BIAS_PRIOR = 0.3  # of the constant bias, in usual departures from normal
_SHAPE_PRIOR = 0.12  # of the bias's daily harmonics, in the same unit
_SLOPE_PRIOR = 0.25  # of the other inputs
_FIRST_HOURS_PRIOR = 0.5  # wider, since an error at the time of issue is sure to last for some hours
_OTHER_VARIABLE_PRIOR = 0.12  # of another variable's forecast: a station reads colder than its model on a calm night
# A provider often uses one model for the first days and another for the rest. So each coefficient may vary with the
# lead, by this share of its prior.
_LEAD_PRIOR_SHARE = 0.5
# The mean of several issues beats the newest, so the issues that are at least this many hours older are inputs.
_OLDER_ISSUE_HOURS = (20, 44)
_LARGEST_INPUT = 4  # of those two kinds, in usual departures from normal

# The typical error size counts as much as this many days of observed errors.
_SIZE_LEVEL_PRIOR_DAYS = 2  # for the size's overall level
_SIZE_SHAPE_PRIOR_DAYS = 12  # for how the size varies with the time of day and the lead
_LEAST_SIZE = 0.05  # as a share of the typical size


class ForecastCorrection(NamedTuple):
    """What the earlier issues say about the current weather forecast."""

    correction: np.ndarray  # [lead]: to add to the forecast
    size: np.ndarray  # [lead]: the standard deviation of the error that is left
    # By time of issue, [hour of lead]: each earlier issue's errors after correction, divided by their sizes.
    errors: dict[float, np.ndarray]


class ObservedWeather(NamedTuple):
    """One variable at one site. Each array is on `steps`, which reach to the end of the horizon."""

    steps: Steps
    observed: np.ndarray  # NaN from the issue on
    normals: Normals
    kind: str | None


class IssuedWeather(NamedTuple):
    """The forecasts of one variable at one site."""

    issues: list[Issue]  # oldest first
    forecast: np.ndarray  # [lead]: the newest value of each step, from where the observations end
    issued: np.ndarray  # [lead]: when that value was issued
    normals: Normals


def typical_share(hours_since_issue: np.ndarray, kind: str | None) -> np.ndarray:
    """A weather forecast's typical error, as a share of the weather's usual departure from normal."""
    first = _FIRST_SHARE["temperature" if kind == "temperature" else "other"]
    return np.sqrt(1 - (1 - first**2) * np.exp(-((hours_since_issue.clip(min=0) / 24 / _GROWTH_DAYS) ** 1.5)))


def learned_correction(
    history: ObservedWeather, origin: int, own: IssuedWeather, others: Sequence[IssuedWeather] | None
) -> ForecastCorrection:
    """Fits one ridge regression for the errors of earlier issues, and another for the size of what is left.

    The observations end at row `origin`. Each earlier issue is replayed as the current one is used: at the same age,
    and with the observations made until then. `others` are the site's other variables. None gives a basic correction,
    which reads only the newest issue of its `own` variable, and treats all leads alike.
    """
    issues, forecast, issued, _ = own
    steps, hour = history.steps, history.steps.day // 24
    age = np.clip(steps.first + origin * steps.length - np.nanmax(issued), 0, 86400)
    earlier = _spaced([issue for issue in issues if 7 * steps.day <= steps.row(issue.issued + age) < origin])
    starts = np.array([*(steps.row(issue.issued + age) for issue in earlier), origin])
    leads = np.arange(len(forecast))
    spans = [Steps(steps.first + start * steps.length, steps.length, len(leads)) for start in starts]
    earlier_forecasts = [issue.on(span).mean(axis=0) for issue, span in zip(earlier, spans, strict=False)]
    # From here on, arrays are [issue, lead], and the current forecast is the last issue.
    forecasts, rows = np.stack([*earlier_forecasts, forecast]), starts[:, None] + leads
    hours = (steps.starts[rows] - np.stack([*(np.full(len(leads), issue.issued) for issue in earlier), issued])) / 3600
    errors, spread = history.observed[rows] - forecasts, history.normals.spread[rows]
    typical = spread * typical_share(hours, history.kind)
    recency = 0.5 ** ((origin - starts) / steps.day / _HALF_LIFE_DAYS)
    weights = np.where(np.isnan(errors), 0, recency[:, None] / (hour * _ERROR_CORRELATION_HOURS))
    inputs, priors = _inputs(history, forecasts, rows, errors)
    by_lead = alike = np.ones((len(leads), 1))
    if others is not None:
        times = [*(issue.issued for issue in earlier), np.nanmax(issued)]
        older = [(_known_at(issues, times, 3600 * hours, spans) - forecasts) / spread for hours in _OLDER_ISSUE_HOURS]
        more = np.stack([*older, *(_departures(other, times, spans, rows) for other in others)], axis=-1)
        more = spread[..., None] * np.nan_to_num(more).clip(-_LARGEST_INPUT, _LARGEST_INPUT)
        inputs = np.concatenate([inputs, more], axis=-1)
        priors = np.append(priors, np.repeat([_SLOPE_PRIOR, _OTHER_VARIABLE_PRIOR], [len(older), len(others)]))
        knots = knot_shares(torch.from_numpy(leads / hour)).numpy()
        by_lead = np.hstack([alike, _LEAD_PRIOR_SHARE * knots[:, knots.any(axis=0)]])
    cycle = _daily_terms(steps.starts[rows], 1)
    shapes = np.concatenate([np.ones_like(cycle[..., :1]), cycle, np.exp(-hours / 48)[..., None] - 0.5], axis=-1)
    prior_days = [_SIZE_LEVEL_PRIOR_DAYS, _SIZE_SHAPE_PRIOR_DAYS]
    size_penalty = np.repeat(prior_days, [1, shapes.shape[-1] - 1]) * 24 / _ERROR_CORRELATION_HOURS
    size = typical
    for _ in range(2):  # the second pass weighs each error by the size that the first pass found
        correction, degrees_of_freedom = _ridge(inputs / size[..., None], errors / size, weights, priors**-2.0, by_lead)
        correction *= size
        # Errors that a fit has seen are smaller than those to come.
        residuals = (errors - correction) / (1 - min(degrees_of_freedom / max(weights.sum(), 1), 0.5))
        excess = _ridge(shapes, (np.pi / 2) ** 0.5 * np.abs(residuals) / typical - 1, weights, size_penalty, alike)[0]
        size = typical * (1 + excess).clip(min=_LEAST_SIZE)
    standardised = {
        issue.issued: row[::hour]
        for issue, row in zip(earlier, residuals / size, strict=False)
        if not np.isnan(row).all()
    }
    return ForecastCorrection(correction[-1], size[-1], standardised)


def _spaced(issues: list[Issue]) -> list[Issue]:
    """The issues, thinned from the latest backwards so that they are `_LEAST_HOURS_APART`."""
    kept: list[Issue] = []
    for issue in reversed(issues):
        if not kept or kept[-1].issued - issue.issued >= _LEAST_HOURS_APART * 3600:
            kept.append(issue)
    return kept[::-1]


def _known_at(issues: list[Issue], times: list[float], seconds_before: float, spans: list[Steps]) -> np.ndarray:
    """[time, lead]: on each time's span, the newest issue that had come out so long before it. NaN if there is none."""
    issued, values = [issue.issued for issue in issues], np.full((len(spans), spans[0].size), np.nan)
    for row, (time, span) in enumerate(zip(times, spans, strict=True)):
        if count := bisect_right(issued, time - seconds_before):
            values[row] = issues[count - 1].on(span).mean(axis=0)
    return values


def _departures(variable: IssuedWeather, times: list[float], spans: list[Steps], rows: np.ndarray) -> np.ndarray:
    """[issue, lead]: another variable's forecasts, in standard deviations from its normal."""
    forecasts = _known_at(variable.issues, times, 0, spans)
    forecasts[-1] = variable.forecast
    return (forecasts - variable.normals.mean[rows]) / variable.normals.spread[rows]


def _inputs(
    history: ObservedWeather, forecasts: np.ndarray, rows: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs [issue, lead, input] that may predict the error, and each one's prior standard deviation."""
    day, normal, spread = history.steps.day, history.normals.mean, history.normals.spread[rows]
    leads = rows - rows[:, :1]
    days_ahead = leads / day
    last = rows[:, :1] - 1  # the row of the last observation before each issue is used
    same_time = last + 1 - day + leads % day  # the latest observed row at each lead's time of day
    departure = np.nan_to_num(bridged(history.observed - normal, day))
    forecast_departure = forecasts - normal[rows]
    latest_errors = np.zeros(history.steps.size)
    for issue_rows, issue_errors in zip(rows, errors, strict=True):
        latest_errors[issue_rows[~np.isnan(issue_errors)]] = issue_errors[~np.isnan(issue_errors)]
    padded = np.pad(forecast_departure, ((0, 0), (0, -leads.shape[1] % day)), constant_values=np.nan)
    whole_days = padded.reshape(len(rows), -1, day)
    daily_mean = (np.nansum(whole_days, axis=2) / (~np.isnan(whole_days)).sum(axis=2).clip(min=1)).repeat(day, axis=1)
    week_departure = np.mean([departure[same_time - days * day] for days in range(7)], axis=0)
    first_step_error = np.nan_to_num(departure[last] - forecast_departure[:, :1])
    slopes = [
        forecast_departure,
        forecast_departure * (1 - np.exp(-days_ahead / 4)),
        forecast_departure - daily_mean[:, : leads.shape[1]],
        (departure[same_time] - forecast_departure) * np.exp(-days_ahead / 2),
        week_departure,
        latest_errors[same_time] * np.exp(-days_ahead / 3),
        _FIRST_HOURS_PRIOR / _SLOPE_PRIOR * first_step_error * np.exp(-6 * days_ahead),
        first_step_error * np.exp(-days_ahead),
    ]
    cycle = _daily_terms(history.steps.starts[rows], 3)
    inputs = np.concatenate([spread[..., None], spread[..., None] * cycle, np.stack(slopes, axis=-1)], axis=-1)
    return inputs, np.repeat([_BIAS_PRIOR, _SHAPE_PRIOR, _SLOPE_PRIOR], [1, cycle.shape[-1], len(slopes)])


def _daily_terms(seconds: np.ndarray, order: int) -> np.ndarray:
    angles = 2 * np.pi * (seconds % 86400 / 86400)[..., None] * np.arange(1, order + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


def _ridge(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, penalty: np.ndarray, by_lead: np.ndarray
) -> tuple[np.ndarray, float]:
    """The fitted values [issue, lead], and the fit's degrees of freedom.

    Each input has a coefficient for each column of `by_lead` [lead, shape], and they all have that input's `penalty`.
    """
    columns = np.where(weights[..., None] > 0, np.dstack([inputs, targets]), 0).swapaxes(0, 1)
    sums = (columns * weights.T[..., None]).swapaxes(1, 2) @ columns  # [lead, column, column]
    shapes, size = by_lead.shape[1], by_lead.shape[1] * len(penalty)
    pairs = by_lead[:, :, None] * by_lead[:, None]
    gram = np.tensordot(pairs, sums[:, :-1, :-1], (0, 0)).swapaxes(1, 2).reshape(size, size)
    inverse = np.linalg.inv(gram + np.diag(np.tile(penalty, shapes)))
    coefficients = by_lead @ (inverse @ (by_lead.T @ sums[:, :-1, -1]).ravel()).reshape(shapes, -1)
    return np.einsum("ilc,lc->il", inputs, coefficients), float((inverse * gram).sum())
