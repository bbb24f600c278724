"""Scores the chances that the load passes its limits, over whole days."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from koopcast.aggregation.peaks import FIELDS
from koopcast.aggregation.risks import LEAST_ALERT_CHANCE, SIDES
from koopcast.data.load_data import LoadData
from koopcast.scoring.tallies import count_of, mean_of

_EDGES = (0, LEAST_ALERT_CHANCE, 0.2, 0.4, 0.6, 0.8, 1)  # of the reliability table's bins
_CUTS = (LEAST_ALERT_CHANCE, 0.5)  # precision and recall count the chances over each of these as alerts
_BASELINE_DAYS = 28
_LEAST_SHARE_READ = 0.9  # of a day, to tell that its limit was not passed


class Cases(NamedTuple):
    """One case for each series, side, forecast and day. Each is [case]."""

    chance: np.ndarray
    was_passed: np.ndarray
    recent_share: np.ndarray  # of the four weeks' days before the origin on which the same limit was passed


def alert_cases(load: LoadData, origins: np.ndarray, days: np.ndarray, in_total: np.ndarray | None) -> Cases:
    """The arguments are an `Evaluation`'s."""
    field, day, found = dict(zip(FIELDS, np.moveaxis(days, -1, 0), strict=True)), load.day, []
    is_whole = field["stop"] - field["first"] >= day * 23 // 24  # a day has 23 hours when the clocks go forward
    for side, sign in SIDES.items():
        is_scored = is_whole & ~np.isnan(field[f"{side}_chance"])
        for run in np.flatnonzero(is_scored.any(axis=(0, 2))):
            before, stop = _BASELINE_DAYS * day, int(np.nanmax(field["stop"][:, run]))
            values = load.rows(origins[run] - before, origins[run] + stop).values
            if in_total is not None:
                values = np.vstack([values, values[in_total[:, run]].sum(axis=0)])
            rows, columns = np.nonzero(is_scored[:, run])
            cells = {name: field[name][rows, run, columns] for name in (side, f"{side}_chance", "first", "stop")}
            excess, leads = sign * (values[rows] - cells[side][:, None]), np.arange(stop)
            in_day = (leads >= cells["first"][:, None]) & (leads < cells["stop"][:, None])
            was_passed = (in_day & (excess[:, before:] > 0)).any(axis=1)
            is_read = (in_day & ~np.isnan(excess[:, before:])).sum(axis=1) >= _LEAST_SHARE_READ * in_day.sum(axis=1)
            highest = np.fmax.reduce(excess[:, :before].reshape(len(rows), -1, day), axis=2)
            share = (highest > 0).sum(axis=1) / (~np.isnan(highest)).sum(axis=1).clip(min=1)
            found.append(np.stack([cells[f"{side}_chance"], was_passed, share])[:, was_passed | is_read])
    return Cases(*np.hstack([np.zeros((3, 0)), *found]))


def alert_tallies(cases: Cases) -> dict[str, Any]:
    """For the key `alerts` of metrics.json. Chances and shares lie between 0 and 1."""
    chance, was_passed, recent_share = cases
    bins = np.searchsorted(_EDGES[1:-1], chance)
    return {
        "days": count_of(~np.isnan(chance)),
        "passed": count_of(was_passed),
        "brier": mean_of((chance - was_passed) ** 2),
        "brier_last_four_weeks": mean_of((recent_share - was_passed) ** 2),
        "reliability": [
            {"from": low, "to": high, "days": count_of(bins == at)}
            | {"chance": mean_of(chance[bins == at]), "passed": mean_of(was_passed[bins == at])}
            for at, (low, high) in enumerate(pairwise(_EDGES))
        ],
        "by_cut": [
            {"over": cut, "alerts": count_of(chance > cut)}
            | {"precision": mean_of(was_passed[chance > cut]), "recall": mean_of(chance[was_passed > 0] > cut)}
            for cut in _CUTS
        ],
    }
