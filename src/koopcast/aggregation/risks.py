"""The chance that the load passes its limits on each day, from sample paths."""

import numpy as np
import pandas as pd

from koopcast.aggregation.periods import Stretches
from koopcast.data.load_data import LoadData, LoadLimits

SIDES = {"upper": 1, "lower": -1}  # the sign of a step past each kind of limit
# What is kept of each day, for each side: the limit, the chance of passing it, the likeliest lead of that, and the
# expected hours past it.
RISK_FIELDS = tuple(f"{side}{suffix}" for side in SIDES for suffix in ("", "_chance", "_lead", "_hours"))
LEAST_ALERT_CHANCE = 0.05  # an alert needs a higher chance than this


def limits_of(load: LoadData) -> np.ndarray:
    """[series, side]; NaN where there is no limit."""
    limits, none = load.limits or {}, LoadLimits(None, None)
    return np.array([limits.get(name, none) for name in load.series], dtype=float)


def likeliest_first(alerts: list[pd.DataFrame]) -> pd.DataFrame:
    """Joins tables of alerts, in the order of alerts.csv."""
    return pd.concat(alerts).sort_values(["chance", "hours"], ascending=False, kind="stable", ignore_index=True)


def daily_risks(paths: np.ndarray, limits: np.ndarray, days: Stretches, first_lead: int, day: int) -> np.ndarray:
    """[series, day, field of `RISK_FIELDS`], from `paths` [series, path, lead] that start at `first_lead`."""
    risks = np.full((len(paths), len(days.starts), len(SIDES), len(RISK_FIELDS) // len(SIDES)), np.nan)
    for side, sign in enumerate(SIDES.values()):
        if not len(rows := np.flatnonzero(~np.isnan(limits[:, side]))):
            continue
        excess = sign * (paths[rows] - limits[rows, side, None, None])
        steps_past = np.add.reduceat(excess > 0, days.starts, axis=2, dtype=np.int32)
        # Many steps may be sure to pass the limit, so the time is that of the largest mean excess.
        mean_excess = excess.clip(min=0).mean(axis=1)
        leads = [first + mean_excess[:, first:stop].argmax(axis=1) for first, stop in zip(*days[:2], strict=True)]
        fields = (
            limits[rows, side, None],
            (steps_past > 0).mean(axis=1),
            first_lead + np.stack(leads, axis=1),
            steps_past.mean(axis=1) * 24 / day,
        )
        risks[rows, :, side] = np.stack(np.broadcast_arrays(*fields), axis=-1)
    return risks.reshape(*risks.shape[:2], -1)
