"""Warns when a forecast has no recent readings to go by: none came, or cleaning set aside those that did."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY, describe
from koopcast.data.events import EXCLUDE
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing

_OLDEST = 2 * DAY  # older readings get a warning, even if the model usually gets them so late
_LATE_BY = pd.Timedelta("12h")  # over the usual age: less than one missed daily file, and more than a slow job
_LONG_SET_ASIDE = pd.Timedelta("6h")  # cleaning sets aside shorter spells as a matter of course


def noting_stale_readings(forecast: Distribution, usual_ages: Sequence[int]) -> Distribution:
    """`usual_ages` says how old, in seconds, the newest readings were when they last reached the model."""
    past, wait = forecast.past, forecast.window.issue - forecast.ahead.start
    oldest = int(_OLDEST.total_seconds())
    usual = pd.Timedelta(seconds=np.median(np.clip(usual_ages or [oldest], 0, oldest)))
    limit = min(_OLDEST, usual + _LATE_BY)
    silent = _steps_since_last(~np.isnan(past.values) | _were_changed(forecast, forecast.changes))
    rows = forecast.active[silent[forecast.active] > (limit - wait) / past.step]
    if not len(rows):
        return forecast
    ages = {past.series[row]: wait + int(silent[row]) * past.step for row in rows}
    expected = f", and this model usually gets them {_age(usual)} old" if limit < _OLDEST else ""
    # With no wait, the status already gives the age of a series that lags the others.
    reasons = {name: f"its readings are stale: {_age(age)} old at the issue" for name, age in ages.items() if wait}
    return forecast.noting(
        f"The readings of {listing(ages, 5)} are stale: up to {_age(max(ages.values()))} old{expected}. The forecast "
        "knows nothing of the load since then. Check the feed, and give newer readings.",
        reasons,
    )


def noting_discarded_readings(forecast: Distribution) -> Distribution:
    """For a long spell of latest readings that cleaning took for a fault. It may be the load that has stopped."""
    past, changes = forecast.past, forecast.changes
    faults = changes[changes["new"].isna()]
    is_latest = np.arange(past.steps.size, 0, -1) <= _steps_since_last(~np.isnan(past.values))[:, None]
    discarded = _were_changed(forecast, faults) & is_latest & ~past.during(EXCLUDE)
    reasons = {}
    for row in np.flatnonzero(discarded.sum(axis=1) >= _LONG_SET_ASIDE / past.step).tolist():
        name, since = past.series[row], past.instant(int(discarded[row].argmax()))
        own = faults[(faults["series"] == name) & (faults["timestamp"] >= since)]
        what = "all zero" if (own["old"] == 0).all() else f"taken for a fault ({own['reason'].mode()[0]})"
        reasons[name] = (
            f"what looks like an outage began at {past.places[row].iso(pd.DatetimeIndex([since]))[0]}: the last "
            f"{describe(len(own) * past.step)} of readings are {what}"
        )
    if not reasons:
        return forecast
    name, reason = next(iter(reasons.items()))
    others = f" The same goes for {listing(list(reasons)[1:], 5)}." if len(reasons) > 1 else ""
    return forecast.noting(
        f"In {name!r}, {reason}.{others} Cleaning set them aside, so the forecast is of the usual load, and is wrong "
        "if the load has really stopped or changed. Check the meter and its feed.",
        reasons,
    )


def _were_changed(forecast: Distribution, changes: pd.DataFrame) -> np.ndarray:
    """[series, time]: the readings that `changes` lists."""
    past, changes = forecast.past, changes[changes["old"].notna()]
    mask = np.zeros(past.values.shape, dtype=bool)
    if len(changes):
        mask[past.positions(changes["series"]), ((changes["timestamp"] - past.start) // past.step).to_numpy()] = True
    return mask


def _steps_since_last(mask: np.ndarray) -> np.ndarray:
    return np.where(mask.any(axis=1), mask[:, ::-1].argmax(axis=1), mask.shape[1])


def _age(age: pd.Timedelta) -> str:
    return describe(age.round("1h"))
