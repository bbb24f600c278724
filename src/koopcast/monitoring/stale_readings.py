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


def usual_age(ages: Sequence[int]) -> float:
    """The usual one of these ages, in seconds; NaN if there is none."""
    return float(np.median(np.clip(ages, 0, _OLDEST.total_seconds()))) if ages else np.nan


def oldest_allowed(usual: np.ndarray) -> np.ndarray:
    """The age past which input is stale, given its `usual` age, which may be NaN. Both are in seconds."""
    oldest, late = _OLDEST.total_seconds(), usual + _LATE_BY.total_seconds()
    return np.where(usual > oldest, late, np.fmin(oldest, late))  # only a job's record can show such a usual age


def reading_ages(forecast: Distribution) -> np.ndarray:
    """[series]: the seconds from the end of the newest reading to the issue. A reading counts even if it is a fault."""
    past = forecast.past
    silent = _steps_since_last(~np.isnan(past.values) | _were_changed(forecast, forecast.changes))
    return (forecast.window.issue - forecast.ahead.start).total_seconds() + silent * past.steps.length


def noting_stale_readings(forecast: Distribution, usual_ages: np.ndarray | float) -> Distribution:
    """`usual_ages` says how old the newest reading usually is, in seconds, for all the series or for each."""
    past, wait = forecast.past, forecast.window.issue - forecast.ahead.start
    seconds = reading_ages(forecast)
    usual = np.broadcast_to(usual_ages, seconds.shape)
    limit = oldest_allowed(usual)
    rows = forecast.active[(seconds > limit)[forecast.active]]
    if not len(rows):
        return forecast
    ages = {past.series[row]: float(seconds[row]) for row in rows}
    is_usual_known = limit[rows[0]] != _OLDEST.total_seconds()
    expected = f", and this model usually gets them {age_text(usual[rows[0]])} old" if is_usual_known else ""
    # With no wait, the status already gives the age of a series that lags the others.
    reasons = {name: f"its readings are stale: {age_text(age)} old at the issue" for name, age in ages.items() if wait}
    return forecast.noting(
        f"The readings of {listing(ages, 5)} are stale: up to {age_text(max(ages.values()))} old{expected}. The "
        "forecast knows nothing of the load since then. Check the feed, and give newer readings.",
        reasons,
        faulty=ages,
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
        faulty=reasons,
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


def age_text(seconds: float) -> str:
    """An age in words, to the nearest hour."""
    return describe(pd.Timedelta(seconds=seconds).round("1h"))
