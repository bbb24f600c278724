"""Scores for daily peaks, daily energy and a panel's total."""

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.forecasting import metrics
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.forecasting.peaks import FIELDS, hours_per_reading


def peak_scores(
    load: LoadData,
    past_forecasts: PastForecasts,
    days: np.ndarray,
    total: np.ndarray | None,
    in_total: np.ndarray | None,
) -> dict[str, float]:
    """The arrays are those of an `Evaluation`. Only whole days count."""
    count, field = len(load.series), dict(zip(FIELDS, np.moveaxis(days, -1, 0), strict=True))
    leads, actual = np.arange(past_forecasts.actual.shape[-1]), past_forecasts.actual
    if in_total is not None:
        summed = np.where(in_total[..., None], actual, 0).sum(axis=0)
        actual = np.concatenate([actual, np.where(in_total.sum(axis=0)[:, None] > 0, summed, np.nan)[None]])
    peak, when, energy = np.full((3, *days.shape[:3]), np.nan)
    for day in range(days.shape[2]):
        first, stop = field["first"][..., day, None], field["stop"][..., day, None]
        inside = (leads >= first) & (leads < stop)
        whole = (stop - first)[..., 0] >= load.day * 23 // 24
        readings = np.where(inside, actual, -np.inf)
        peak[..., day] = np.where(whole, readings.max(axis=-1), np.nan)
        when[..., day] = metrics.where_known(readings.argmax(axis=-1), peak[..., day])
        summed = np.where(inside, actual, 0).sum(axis=-1)
        energy[..., day] = metrics.where_known(summed * hours_per_reading(load), peak[..., day])
    hours_off = np.abs(field["peak_lead"] - when) * 24 / load.day
    by_series = {
        "peak_wape": metrics.wape(field["peak"], peak),
        "peak_time_error_hours": metrics.series_means(hours_off),
        "peak_within_an_hour": 100 * metrics.series_means(metrics.where_known(hours_off <= 1, hours_off)),
        "peak_coverage": metrics.coverage(field["peak_low"], field["peak_high"], peak),
        "energy_coverage": metrics.coverage(field["energy_low"], field["energy_high"], energy),
    }
    scores = {name: metrics.mean(values[:count]) for name, values in by_series.items()}
    if total is not None:
        scores["total_coverage"] = metrics.mean(metrics.coverage(total[None, ..., 0], total[None, ..., 1], actual[-1:]))
        scores["total_peak_coverage"] = float(by_series["peak_coverage"][-1])
    return scores
