"""Scores for the peaks and the energy of days and longer periods, and for a panel's total."""

from typing import NamedTuple

import numpy as np

from koopcast.aggregation.peaks import FIELDS, hours_per_reading
from koopcast.data.load_data import LoadData
from koopcast.scoring import metrics

_LEAST_SHARE_READ = 0.99  # of a period longer than a day; its energy is scaled up for the rest


class Outcomes(NamedTuple):
    """What was forecast for each stretch, and what came, which is NaN for a partial one: [series, origin, stretch]."""

    field: dict[str, np.ndarray]
    peak: np.ndarray
    peak_lead: np.ndarray
    energy: np.ndarray

    def scores(self, chosen: slice = slice(None)) -> dict[str, np.ndarray]:
        """By series, over the `chosen` stretches of each forecast."""
        field = {name: values[..., chosen] for name, values in self.field.items()}
        peak, energy = self.peak[..., chosen], self.energy[..., chosen]
        return {
            "peak_wape": metrics.wape(field["peak"], peak),
            "peak_too_high": 100
            * metrics.series_means(metrics.where_known(field["peak"] > peak, peak + field["peak"])),
            "peak_coverage": metrics.coverage(field["peak_low"], field["peak_high"], peak),
            "energy_wape": metrics.wape(field["energy"], energy),
            "energy_coverage": metrics.coverage(field["energy_low"], field["energy_high"], energy),
        }


def with_actual_total(actual: np.ndarray, in_total: np.ndarray | None) -> np.ndarray:
    if in_total is None:
        return actual
    summed = np.where(in_total[..., None], actual, 0).sum(axis=0)
    return np.concatenate([actual, np.where(in_total.sum(axis=0)[:, None] > 0, summed, np.nan)[None]])


def outcomes(load: LoadData, actual: np.ndarray, stretches: np.ndarray, are_days: bool) -> Outcomes:
    """`stretches` is [series, origin, stretch, field], and `actual` has the same series."""
    field = dict(zip(FIELDS, np.moveaxis(stretches, -1, 0), strict=True))
    peak, when, energy = np.full((3, *stretches.shape[:3]), np.nan)
    is_whole = field["stop"] - field["first"] >= load.day * 23 // 24 if are_days else field["partial"] == 0
    for at in np.flatnonzero(is_whole.any(axis=(0, 1))):
        first, stop = field["first"][..., at, None], field["stop"][..., at, None]
        leads = np.arange(int(np.nanmin(first)), int(np.nanmax(stop)))
        readings = np.where((leads >= first) & (leads < stop), actual[..., leads], np.nan)
        share = (~np.isnan(readings)).sum(axis=-1) / (stop - first)[..., 0]
        counts = is_whole[..., at] & (share >= (1 if are_days else _LEAST_SHARE_READ))
        peak[counts, at], when[counts, at] = (
            np.nanmax(readings[counts], axis=-1),
            leads[np.nanargmax(readings[counts], axis=-1)],
        )
        energy[counts, at] = np.nansum(readings[counts], axis=-1) / share[counts] * hours_per_reading(load)
    return Outcomes(field, peak, when, energy)


def peak_scores(load: LoadData, actual: np.ndarray, days: np.ndarray, total: np.ndarray | None) -> dict[str, float]:
    """The arrays are those of an `Evaluation`, with the total's row. Only whole days count."""
    found = outcomes(load, actual, days, are_days=True)
    hours_off = np.abs(found.field["peak_lead"] - found.peak_lead) * 24 / load.day
    by_series = found.scores() | {
        "peak_time_error_hours": metrics.series_means(hours_off),
        "peak_within_an_hour": 100 * metrics.series_means(metrics.where_known(hours_off <= 1, hours_off)),
    }
    scores = {name: metrics.mean(values[: len(load.series)]) for name, values in by_series.items()}
    if total is not None:
        scores["total_coverage"] = metrics.mean(metrics.coverage(total[None, ..., 0], total[None, ..., 1], actual[-1:]))
        scores["total_peak_coverage"] = float(by_series["peak_coverage"][-1])
    return scores


def period_scores(found: Outcomes, count: int) -> dict[str, dict[str, float]]:
    """For the first `count` series: over "all" the whole periods, and for the first, second and so on of a forecast."""

    def averaged(chosen: slice) -> dict[str, float]:
        scores = {name: metrics.mean(values[:count]) for name, values in found.scores(chosen).items()}
        return scores | {"count": int(np.count_nonzero(~np.isnan(found.peak[:count, :, chosen])))}

    scored = np.flatnonzero(~np.isnan(found.peak).all(axis=(0, 1))).tolist()
    return {"all": averaged(slice(None))} | {str(at + 1): averaged(slice(at, at + 1)) for at in scored}
