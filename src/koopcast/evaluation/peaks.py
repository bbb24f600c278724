"""Scores for the peaks and the energy of days and longer periods, and for a panel's total."""

from typing import Any, NamedTuple

import numpy as np

from koopcast.aggregation.peaks import FIELDS, hours_per_reading
from koopcast.data.load_data import LoadData
from koopcast.scoring import metrics
from koopcast.scoring.tallies import Tally, count_of, mean_of

# A period longer than a day is scored if it has this share of its readings. Its energy is scaled up for the gaps.
_MIN_SHARE_READ = 0.99


class Outcomes(NamedTuple):
    """The forecast and the actual peak and energy of each stretch, which is a day or a longer period.

    Arrays are [series, origin, stretch]. The actual values are NaN for a stretch that is partial or lacks readings.
    """

    forecast: dict[str, np.ndarray]  # by the names in `FIELDS`
    peak: np.ndarray  # the actual values, here and below
    peak_lead: np.ndarray
    energy: np.ndarray

    def scores(self, chosen: slice = slice(None)) -> dict[str, np.ndarray]:
        """Each score by series. `chosen` picks the days or periods to score: `slice(1)` is each forecast's first."""
        forecast = {name: values[..., chosen] for name, values in self.forecast.items()}
        peak, energy = self.peak[..., chosen], self.energy[..., chosen]
        is_too_high = metrics.where_known(forecast["peak"] > peak, peak + forecast["peak"])
        return {
            "peak_wape": metrics.wape(forecast["peak"], peak),
            "peak_too_high": 100 * metrics.series_means(is_too_high),
            "peak_coverage": metrics.coverage(forecast["peak_low"], forecast["peak_high"], peak),
            "energy_wape": metrics.wape(forecast["energy"], energy),
            "energy_coverage": metrics.coverage(forecast["energy_low"], forecast["energy_high"], energy),
        }


def with_actual_total(actual: np.ndarray, in_total: np.ndarray | None) -> np.ndarray:
    """`actual`, with one more series for a panel's total. `in_total` [series, origin] says which series to sum."""
    if in_total is None:
        return actual
    summed = np.where(in_total[..., None], actual, 0).sum(axis=0)
    return np.concatenate([actual, np.where(in_total.sum(axis=0)[:, None] > 0, summed, np.nan)[None]])


def outcomes(load: LoadData, actual: np.ndarray, stretches: np.ndarray, are_days: bool) -> Outcomes:
    """Finds the actual peak and energy of each stretch.

    `stretches` is the forecast, [series, origin, stretch, field]. `actual` is [series, origin, lead].
    """
    forecast = dict(zip(FIELDS, np.moveaxis(stretches, -1, 0), strict=True))
    peak, peak_lead, energy = np.full((3, *stretches.shape[:3]), np.nan)
    shortest_day = load.day * 23 // 24  # when the clocks go forward
    is_whole = forecast["stop"] - forecast["first"] >= shortest_day if are_days else forecast["partial"] == 0
    for stretch in np.flatnonzero(is_whole.any(axis=(0, 1))):
        first, stop = forecast["first"][..., stretch, None], forecast["stop"][..., stretch, None]
        leads = np.arange(int(np.nanmin(first)), int(np.nanmax(stop)))
        readings = np.where((leads >= first) & (leads < stop), actual[..., leads], np.nan)
        share = (~np.isnan(readings)).sum(axis=-1) / (stop - first)[..., 0]
        scored = is_whole[..., stretch] & (share >= (1 if are_days else _MIN_SHARE_READ))
        peak[scored, stretch] = np.nanmax(readings[scored], axis=-1)
        peak_lead[scored, stretch] = leads[np.nanargmax(readings[scored], axis=-1)]
        energy[scored, stretch] = np.nansum(readings[scored], axis=-1) / share[scored] * hours_per_reading(load)
    return Outcomes(forecast, peak, peak_lead, energy)


def peak_tallies(load: LoadData, actual: np.ndarray, days: np.ndarray, total: np.ndarray | None) -> dict[str, Tally]:
    """The scores of daily peaks and energy, over whole days, averaged over the series.

    `days` and `total` are the fields of an `Evaluation`, and `actual` comes from `with_actual_total`.
    """
    daily = outcomes(load, actual, days, are_days=True)
    hours_off = np.abs(daily.forecast["peak_lead"] - daily.peak_lead) * 24 / load.day
    by_series = daily.scores() | {
        "peak_time_error_hours": metrics.series_means(hours_off),
        "peak_within_an_hour": 100 * metrics.series_means(metrics.where_known(hours_off <= 1, hours_off)),
    }
    scores = {name: mean_of(values[: len(load.series)]) for name, values in by_series.items()}
    if total is not None:
        scores["total_coverage"] = mean_of(metrics.coverage(total[None, ..., 0], total[None, ..., 1], actual[-1:]))
        scores["total_peak_coverage"] = mean_of(by_series["peak_coverage"][-1:])
    return scores


def period_tallies(periods: Outcomes, series_count: int) -> dict[str, Any]:
    """The scores of whole periods, averaged over the first `series_count` series, which leaves out the total.

    They cover every period. Under "ahead", the keys "1", "2" and so on cover the first, second and later period of each
    forecast.
    """

    def averaged(chosen: slice) -> dict[str, Tally]:
        scores = {name: mean_of(values[:series_count]) for name, values in periods.scores(chosen).items()}
        return scores | {"count": count_of(~np.isnan(periods.peak[:series_count, :, chosen]))}

    scored = np.flatnonzero(~np.isnan(periods.peak).all(axis=(0, 1))).tolist()
    ahead = {str(stretch + 1): averaged(slice(stretch, stretch + 1)) for stretch in scored}
    return averaged(slice(None)) | {"ahead": ahead}
