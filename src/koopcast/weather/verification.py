"""Learns a weather forecast's bias, and the size of its errors, from its earlier issues."""

from typing import NamedTuple

import numpy as np

from koopcast.data.gaps import bridged
from koopcast.data.steps import Steps
from koopcast.data.weather_records import Issue
from koopcast.weather.climate import Normals

VERIFIED_DAYS = 150  # it looks so far back
_HALF_LIFE_DAYS = 30
_LEAST_HOURS_APART = 12  # issues any closer say the same
_HOURS_ALIKE = 8  # errors within so long say much the same

# The typical error, as a share of the weather's usual departure from normal: at the issue, and the days in which it
# grows most of the way to all of that.
_FIRST_SHARE = {"temperature": 0.3, "other": 0.55}
_GROWTH_DAYS = 7
# Prior standard deviations: of the bias and its daily shape, in usual departures, and of the other coefficients.
_BIAS_PRIOR, _SHAPE_PRIOR, _SLOPE_PRIOR = 0.3, 0.12, 0.25
_FIRST_HOURS_PRIOR = 0.5  # an error at the issue is sure to last for some hours
_SIZE_PRIOR_DAYS = (
    2,
    12,
)  # of errors, that the typical size is worth: overall, and in its course over the day and the lead
_LEAST_SIZE = 0.05  # as a share of the typical


class Verified(NamedTuple):
    """For the steps from an origin on."""

    correction: np.ndarray
    size: np.ndarray  # the standard deviation of what error is left
    errors: dict[float, np.ndarray]  # each earlier issue's by hour of lead, corrected and in those sizes


class Course(NamedTuple):
    """One variable at one site. Each array is on `steps`, which reach to the end of the horizon."""

    steps: Steps
    observed: np.ndarray  # NaN from the issue on
    normals: Normals
    kind: str | None


def typical_share(hours_since_issue: np.ndarray, kind: str | None) -> np.ndarray:
    first = _FIRST_SHARE["temperature" if kind == "temperature" else "other"]
    return np.sqrt(1 - (1 - first**2) * np.exp(-((hours_since_issue.clip(min=0) / 24 / _GROWTH_DAYS) ** 1.5)))


def verified(course: Course, issues: list[Issue], origin: int, forecast: np.ndarray, issued: np.ndarray) -> Verified:
    """`forecast` and the times when it was `issued` run from row `origin`, where the observations end.

    Each earlier issue is taken as it would have been used: as long after it came out, with the observations until then.
    """
    steps, hour = course.steps, course.steps.day // 24
    age = np.clip(steps.first + origin * steps.length - np.nanmax(issued), 0, 86400)
    earlier = _spaced([one for one in issues if 7 * steps.day <= steps.row(one.issued + age) < origin])
    starts = np.array([*(steps.row(one.issued + age) for one in earlier), origin])
    leads = np.arange(len(forecast))
    each = [
        one.on(Steps(steps.first + start * steps.length, steps.length, len(leads))).mean(axis=0)
        for one, start in zip(earlier, starts, strict=False)
    ]
    forecasts, rows = np.stack([*each, forecast]), starts[:, None] + leads
    hours = (steps.starts[rows] - np.stack([*(np.full(len(leads), one.issued) for one in earlier), issued])) / 3600
    errors, spread = course.observed[rows] - forecasts, course.normals.spread[rows]
    typical = spread * typical_share(hours, course.kind)
    recency = 0.5 ** ((origin - starts) / steps.day / _HALF_LIFE_DAYS)
    weights = np.where(np.isnan(errors), 0, recency[:, None] / (hour * _HOURS_ALIKE))
    inputs, priors = _inputs(course, forecasts, rows, errors)
    cycle = _daily_terms(steps.starts[rows], 1)
    shapes = np.concatenate([np.ones_like(cycle[..., :1]), cycle, np.exp(-hours / 48)[..., None] - 0.5], axis=-1)
    size_penalty = np.repeat(_SIZE_PRIOR_DAYS, [1, shapes.shape[-1] - 1]) * 24 / _HOURS_ALIKE
    size = typical
    for _ in range(2):  # the errors' size says how far to trust them
        correction, freedom = _ridge(inputs / size[..., None], errors / size, weights, priors**-2.0)
        correction *= size
        # Errors that a fit has seen are smaller than those to come.
        left = (errors - correction) / (1 - min(freedom / max(weights.sum(), 1), 0.5))
        excess = _ridge(shapes, (np.pi / 2) ** 0.5 * np.abs(left) / typical - 1, weights, size_penalty)[0]
        size = typical * (1 + excess).clip(min=_LEAST_SIZE)
    standard = {
        one.issued: row[::hour] for one, row in zip(earlier, left / size, strict=False) if not np.isnan(row).all()
    }
    return Verified(correction[-1], size[-1], standard)


def _spaced(issues: list[Issue]) -> list[Issue]:
    kept: list[Issue] = []
    for issue in reversed(issues):
        if not kept or kept[-1].issued - issue.issued >= _LEAST_HOURS_APART * 3600:
            kept.append(issue)
    return kept[::-1]


def _inputs(
    course: Course, forecasts: np.ndarray, rows: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[issue, lead, input], which may foretell the error; and each coefficient's prior standard deviation."""
    day, normal, spread = course.steps.day, course.normals.mean, course.normals.spread[rows]
    leads, last = rows - rows[:, :1], rows[:, :1] - 1
    days_ahead, same_time = leads / day, last + 1 - day + leads % day
    departure = np.nan_to_num(bridged(course.observed - normal, day))
    foreseen = forecasts - normal[rows]
    latest_errors = np.zeros(course.steps.size)
    for own, known in zip(rows, errors, strict=True):
        latest_errors[own[~np.isnan(known)]] = known[~np.isnan(known)]
    whole_days = np.pad(foreseen, ((0, 0), (0, -leads.shape[1] % day)), constant_values=np.nan).reshape(
        len(rows), -1, day
    )
    daily = (np.nansum(whole_days, axis=2) / (~np.isnan(whole_days)).sum(axis=2).clip(min=1)).repeat(day, axis=1)
    week = np.mean([departure[same_time - days * day] for days in range(7)], axis=0)
    seam = np.nan_to_num(departure[last] - foreseen[:, :1])
    slopes = [
        foreseen,
        foreseen * (1 - np.exp(-days_ahead / 4)),
        foreseen - daily[:, : leads.shape[1]],
        (departure[same_time] - foreseen) * np.exp(-days_ahead / 2),
        week,
        latest_errors[same_time] * np.exp(-days_ahead / 3),
        _FIRST_HOURS_PRIOR / _SLOPE_PRIOR * seam * np.exp(-6 * days_ahead),
        seam * np.exp(-days_ahead),
    ]
    cycle = _daily_terms(course.steps.starts[rows], 3)
    inputs = np.concatenate([spread[..., None], spread[..., None] * cycle, np.stack(slopes, axis=-1)], axis=-1)
    return inputs, np.repeat([_BIAS_PRIOR, _SHAPE_PRIOR, _SLOPE_PRIOR], [1, cycle.shape[-1], len(slopes)])


def _daily_terms(seconds: np.ndarray, order: int) -> np.ndarray:
    angles = 2 * np.pi * (seconds % 86400 / 86400)[..., None] * np.arange(1, order + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


def _ridge(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, penalty: np.ndarray
) -> tuple[np.ndarray, float]:
    """The fitted values, and the fit's degrees of freedom."""
    used = weights > 0
    weighted = inputs[used].T * weights[used]
    gram = weighted @ inputs[used]
    inverse = np.linalg.inv(gram + np.diag(penalty))
    return inputs @ (inverse @ (weighted @ targets[used])), float(np.trace(inverse @ gram))
