"""How a model takes new data: `updated` and `following` keep it, and `to_forecast_from` uses it once."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.adjustments import Adjustment
from koopcast.data.events import Event
from koopcast.data.forecast_request import STALE_DAYS
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.data.load_data import LoadData, without_side_tables
from koopcast.data.named_series import check_named_series
from koopcast.data.panel import NEAR_DAYS
from koopcast.errors import KoopcastError, warn
from koopcast.monitoring.new_readings import (
    grid_mismatch,
    off_scale_warning,
    readings_off_scale,
    refuse_stray_readings,
    unit_mismatch,
    warn_of_gaps,
)
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.online_learning import caught_up, learned_until, rewound
from koopcast.updating.held_history import to_hold
from koopcast.updating.joining import (
    absent_series,
    overlaid,
    rival_in_force,
    side_by_side,
    with_series_of,
    with_tables_in_force,
)
from koopcast.weather.fitted_weather import NAMED_DAYS
from koopcast.weather.new_weather import warn_of_new_weather, warn_of_weather_gap

_AGES_KEPT = 14  # the readings' age is remembered for this many updates, to tell what age is usual


class Updated(NamedTuple):
    fitted: FittedModel
    held: LoadData
    new_readings: int
    corrections: int


def updated(fitted: FittedModel, held: LoadData, new: LoadData) -> Updated:
    """The model and its `held` history after taking in `new`, which conforms to the task. A blank erases nothing."""
    held, new = to_hold(fitted, held), fitted.task.as_held(new)
    if mismatch := grid_mismatch(held, new) or unit_mismatch(held, new, fitted.task):
        raise KoopcastError(f"These readings cannot be joined to the model's: {mismatch}.")
    if found := readings_off_scale(fitted, held, new):
        new = found.rest
        warn(off_scale_warning(found))
    new = with_series_of(held, new)
    if new.known_steps and new.instant(new.known_steps) <= held.start:
        warn(f"These readings end before the history that the model holds, which starts at {held.label(0)}.")
    old, new = side_by_side(held, replace(new, rival=rival_in_force(held, new)), held.start)
    load = overlaid(old, new)
    check_named_series(load)
    refuse_stray_readings(old, load, fitted.context)
    warn_of_gaps(old, load)
    warn_of_new_weather(fitted.weather, held, old, load, until=math.inf)
    warn_of_weather_gap(fitted.weather, old, load)
    corrected = (load.values != old.values) & ~np.isnan(old.values)
    if (final_until := learned_until(rewound(fitted, load), load)) and corrected[:, : max(final_until, 0)].any():
        warn(
            f"Corrections from before {load.label(final_until)} go into the model's history, but not into what it has "
            "learned. If they are large, train again."
        )
    fitted = caught_up(_before_any_change(fitted, old, load), load, load.known_steps)
    added = np.count_nonzero(np.isnan(old.values) & ~np.isnan(load.values))
    if load.known_steps > old.known_steps:
        fitted = _with_age_of(fitted, load)
    return Updated(fitted, to_hold(fitted, load), int(added), int(corrected.sum()))


def following(fitted: FittedModel, held: LoadData, checked: LoadData) -> tuple[FittedModel, LoadData]:
    """As `updated`, for data from a job's store, which has been checked already, and whose weather is dated."""
    held = to_hold(fitted, held)
    readings = without_side_tables(with_series_of(held, fitted.task.as_held(checked)))
    old, new = side_by_side(held, replace(readings, weather=None), held.start)
    weather = (
        checked.weather.over(held.weather) if checked.weather and held.weather else checked.weather or held.weather
    )
    load = replace(overlaid(old, new), weather=weather, **checked.side_tables)
    fitted = caught_up(_before_any_change(fitted, old, load), load, load.known_steps)
    return fitted, to_hold(fitted, load)


def to_forecast_from(fitted: FittedModel, held: LoadData, new: LoadData) -> tuple[FittedModel, LoadData]:
    """The model and the load for one forecast from `new`, which conforms to the task. Nothing is kept.

    If `new` is as long as the context that a forecast reads, it stands alone, and its blanks are gaps. If it is
    shorter, it is laid over the `held` history, as in an update.
    """
    held, new = to_hold(fitted, held), fitted.task.as_held(new)
    check_named_series(new.with_empty(absent_series(held, new)))
    new = new if grid_mismatch(held, new) else replace(new, rival=rival_in_force(held, new))
    end, length = new.instant(new.known_steps), new.known_steps - new.first_known
    mismatch, stands_alone = grid_mismatch(held, new), length >= fitted.context
    if other_unit := unit_mismatch(held, new, fitted.task):
        if fitted.task.refuses_other_scale:
            raise KoopcastError(f"These readings are not on the model's scale: {other_unit}.")
        warn(f"These readings are not on the model's scale: {other_unit}.")
        return fitted, with_tables_in_force(held, new)
    if not mismatch and (found := readings_off_scale(fitted, held, new)):
        if found.is_everything and not fitted.task.refuses_other_scale:
            warn(f"These readings are not on the model's scale: {found.finding}.")
        else:
            fitted, new = replace(fitted, set_aside_readings=(off_scale_warning(found), found.reasons)), found.rest
    if mismatch and not stands_alone:
        warn(f"These readings are used alone, since they cannot be joined to the model's: {mismatch}.")
    if mismatch or (length * new.step >= SHORTEST_HISTORY and not fitted.task.joins_long_data):
        return fitted, with_tables_in_force(held, new)
    old, new = side_by_side(held, new if stands_alone else new.with_empty(absent_series(held, new)), new.start)
    if stands_alone:
        load = overlaid(old.rows(0, new.first_known).rows(0, new.values.shape[1]), new)
    else:
        load = overlaid(old, new)
        load = load if fitted.config["issued"] else load.until(load.row(end))
        if load.row(end) - fitted.context < old.known_steps:
            warn_of_gaps(old, load)
            warn_of_weather_gap(fitted.weather, old, load)
    # The forecast itself names the bad weather of the last days.
    warn_of_new_weather(
        fitted.weather, held, old, load, until=load.instant(load.known_steps - NAMED_DAYS * load.day).timestamp()
    )
    return _before_any_change(fitted, old, load), load


def _with_age_of(fitted: FittedModel, load: LoadData) -> FittedModel:
    """The model, remembering how old the newest reading is now.

    An age of many days means that old files are being replayed, so such an age is not remembered.
    """
    if load.start.tz is None:
        return fitted
    age = pd.Timestamp.now("UTC") - load.instant(load.known_steps)
    if not pd.Timedelta(0) <= age < STALE_DAYS * DAY:
        return fitted
    ages = (*fitted.task.reading_ages, int(age.floor("1h").total_seconds()))[-_AGES_KEPT:]
    return replace(fitted, task=replace(fitted.task, reading_ages=ages))


def _before_any_change(fitted: FittedModel, old: LoadData, load: LoadData) -> FittedModel:
    """The model, rewound if `load` corrects a reading, weather, an event or an adjustment that it learned from."""
    if not fitted.chunks[0].earlier or (learned := learned_until(fitted, load)) is None:
        return fitted
    first, by = old.first_known, load.instant(learned).timestamp()
    before, now = (
        one.rows(first, max(learned, first)).with_weather(fitted.weather.sites(one), by) for one in (old, load)
    )
    differs = _differs(before.values, now.values).any(axis=0) | _differs(before.covariates, now.covariates).any(
        axis=(0, 2)
    )
    changes = [learned, *(first + np.flatnonzero(differs)[:1])]
    rows: list[set[Event | Adjustment]] = [{*(one.events or ()), *(one.adjustments or ())} for one in (old, load)]
    for event in rows[0] ^ rows[1]:
        if event.end.value > now.start.value:
            # A holiday also affects the days before it. One more day allows for the event's time zone.
            changes.append((event.start.timestamp() - (NEAR_DAYS + 1) * 86400 - load.steps.first) // load.steps.length)
    return rewound(fitted, load, min(changes))


def _differs(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one != other) & ~(np.isnan(one) & np.isnan(other))
