"""Joins new readings to the history that a model holds."""

import math
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY, describe
from koopcast.data import units
from koopcast.data.cleaning.arrays import runs
from koopcast.data.events import Event
from koopcast.data.load_data import LoadData
from koopcast.data.panel import NEAR_DAYS
from koopcast.data.places import Place
from koopcast.data.reading import limits
from koopcast.data.reading.events import warn_of_unknown_series
from koopcast.data.register_ends import gains_between, latest
from koopcast.data.weather.alignment import SHORT_GAP_HOURS
from koopcast.data.weather.records import Weather
from koopcast.errors import KoopcastError, listing, warn
from koopcast.forecasting.catching_up import CORRECTABLE_DAYS, caught_up, learned_until, rewound
from koopcast.forecasting.fitted_model import NAMED_DAYS, FittedModel
from koopcast.forecasting.monitoring.new_readings import OffScale, largest_in_fit, off_scale
from koopcast.forecasting.monitoring.set_aside_weather import warnings_of
from koopcast.forecasting.request import STALE_DAYS
from koopcast.forecasting.task import SHORTEST_HISTORY
from koopcast.forecasting.weather.known import as_forecast_from, continued
from koopcast.forecasting.weather.verification import VERIFIED_DAYS
from koopcast.models.learning_predictor import LESSON_DAYS

_AGES_KEPT = 14  # of the latest updates, to tell how old the readings usually are


class Updated(NamedTuple):
    fitted: FittedModel
    held: LoadData
    new_readings: int
    corrections: int


def updated(fitted: FittedModel, held: LoadData, new: LoadData) -> Updated:
    """A blank in `new` erases nothing. `new` conforms to the task, and the other two are left as they were."""
    held = to_hold(fitted, held)
    if misfit := _misfit(held, new) or _other_scale(fitted, held, new):
        raise KoopcastError(f"These readings cannot be joined to the model's: {misfit}.")
    if found := _off_scale(fitted, held, new):
        new = found.rest
        warn(_refused_or_set_aside(found))
    new = new.with_empty(_absent(held, new))
    new = new.take(new.positions(list(dict.fromkeys([*held.series, *new.series]))))
    if new.known_steps and new.instant(new.known_steps) <= held.start:
        warn(f"These readings end before the history that the model holds, which starts at {held.label(0)}.")
    old, new = _side_by_side(held, new, held.start)
    load = _overlaid(old, new)
    _refuse_stray_readings(old, load, fitted.context)
    _warn_of_gaps(old, load)
    _warn_of_new_weather(fitted, held, old, load, until=math.inf)
    _warn_of_weather_gap(fitted, old, load)
    corrected = (load.values != old.values) & ~np.isnan(old.values)
    if (settled := learned_until(rewound(fitted, load), load)) and corrected[:, : max(settled, 0)].any():
        warn(
            f"Corrections from before {load.label(settled)} go into the model's history, but not into what it has "
            "learned. If they are large, train again."
        )
    fitted = caught_up(_before_any_change(fitted, old, load), load, load.known_steps)
    added = np.count_nonzero(np.isnan(old.values) & ~np.isnan(load.values))
    if load.known_steps > old.known_steps:
        fitted = _with_age_of(fitted, load)
    return Updated(fitted, to_hold(fitted, load), int(added), int(corrected.sum()))


def to_forecast_from(fitted: FittedModel, held: LoadData, new: LoadData) -> tuple[FittedModel, LoadData]:
    """`new`, with the model's history where it lacks its own. It conforms to the task.

    Data that is as long as a forecast reads is a record of its own, whose blanks are gaps. Any shorter is an update.
    """
    held = to_hold(fitted, held)
    end, length = new.instant(new.known_steps), new.known_steps - new.first_known
    misfit, stands_alone = _misfit(held, new), length >= fitted.context
    if other := _other_scale(fitted, held, new):
        if not fitted.task.reads_literally:
            raise KoopcastError(f"These readings are not on the model's scale: {other}.")
        warn(f"These readings are not on the model's scale: {other}.")
        return fitted, replace(new, events=_events(held, new))
    if not misfit and (found := _off_scale(fitted, held, new)):
        if fitted.task.reads_literally and found.is_everything:
            warn(f"These readings are not on the model's scale: {found.finding}.")
        else:
            fitted, new = replace(fitted, set_aside_readings=(_refused_or_set_aside(found), found.reasons)), found.rest
    if misfit and not stands_alone:
        warn(f"These readings are used alone, since they cannot be joined to the model's: {misfit}.")
    if misfit or (length * new.step >= SHORTEST_HISTORY and not fitted.task.joins_long_data):
        return fitted, replace(new, events=_events(held, new))
    old, new = _side_by_side(held, new if stands_alone else new.with_empty(_absent(held, new)), new.start)
    if stands_alone:
        load = _overlaid(old.rows(0, new.first_known).rows(0, new.values.shape[1]), new)
    else:
        load = _overlaid(old, new)
        load = load if fitted.config["issued"] else load.until(load.row(end))
        if load.row(end) - fitted.context < old.known_steps:
            _warn_of_gaps(old, load)
            _warn_of_weather_gap(fitted, old, load)
    # The forecast itself names the bad weather of the last days.
    _warn_of_new_weather(
        fitted, held, old, load, until=load.instant(load.known_steps - NAMED_DAYS * load.day).timestamp()
    )
    return _before_any_change(fitted, old, load), load


def to_hold(fitted: FittedModel, load: LoadData) -> LoadData:
    """The rows that later lessons and forecasts can read, with the fit's series first."""
    end = load.known_steps
    oldest_lesson = learned_until(rewound(fitted, load), load)
    first = max(end - CORRECTABLE_DAYS * load.day, fitted.fit_end(load)) if oldest_lesson is None else oldest_lesson
    first = min(first, end) - fitted.context
    held = load.rows(max(first, 0), end + fitted.task.horizon)
    if weather := as_forecast_from(load, end).weather:
        oldest = load.instant(min(first, end - (VERIFIED_DAYS + CORRECTABLE_DAYS + 2 * LESSON_DAYS) * load.day))
        held = replace(held, weather=weather.since(int(oldest.timestamp())))
    order = tuple(dict.fromkeys([*fitted.task.series, *load.series]))
    return held if order == held.series else held.take(held.positions(order))


def _misfit(held: LoadData, new: LoadData) -> str | None:
    if (new.start - held.start) % held.step:
        return f"their steps start at {new.label(0)}, and its at {held.label(0)}. Check data.stamp and data.clock"
    steps = abs(new.start - held.start) // held.step
    if steps > limits.MOST_STEPS or steps * len(held.series) > limits.MOST_CELLS:
        return f"they start at {new.label(0)}, and its at {held.label(0)}. Check their dates, or train again"
    return None


def _other_scale(fitted: FittedModel, held: LoadData, new: LoadData) -> str | None:
    # At an hour's step, power and energy are the same numbers, unless one was averaged from what was the other.
    is_stated = all(one.measure or one.unit for one in (held, new))
    is_resampled = "resample" in fitted.task.read_settings | new.read_settings
    hours_matter = held.day != 24 if is_stated else is_resampled and not fitted.task.reads_literally
    if (
        held.unit
        and new.unit
        and (units.size(held.unit) != units.size(new.unit) or (held.unit != new.unit and hours_matter))
    ):
        return f"they are in {new.unit}, and its are in {held.unit}. Convert them, or train again"
    if held.is_energy != new.is_energy and hours_matter:
        its, theirs = (units.ENERGY, units.POWER)[:: 1 if held.is_energy else -1]
        return f"they were read as {theirs}, and its as {its}. If that is wrong, set data.measure={its}"
    if new.measure != units.REGISTER and (last := {name: own[1][-1] for name, own in held.register_ends.items()}):
        least, most = np.fmin.reduce(new.values, axis=1), np.fmax.reduce(held.values, axis=None)
        if any(value >= last.get(name, np.inf) > most for name, value in zip(new.series, least, strict=True)):
            return "they look like its register, and were not differenced. Set data.measure=register"
    return None


def _off_scale(fitted: FittedModel, held: LoadData, new: LoadData) -> OffScale | None:
    """Readings from before the model's history are judged only if a forecast reads them, as load grows."""
    first = min((held.start - new.start) // new.step, new.known_steps - fitted.context)
    pairs = (zip(chunk.series, largest_in_fit(chunk.scaler).tolist(), strict=True) for chunk in fitted.chunks)
    largest = dict(chain.from_iterable(pairs))
    return off_scale(replace(held, events=held.events if new.events is None else new.events), new, first, largest)


def _refused_or_set_aside(found: OffScale) -> str:
    """The warning; or an error, if no new reading is left."""
    if found.is_everything:
        raise KoopcastError(f"These readings are not on the model's scale: {found.finding}. {found.advice}")
    return f"Some readings are not on the model's scale, and are set aside: {found.finding}. {found.advice}"


def _with_age_of(fitted: FittedModel, load: LoadData) -> FittedModel:
    """Remembers how old the newest reading is now. One that is many days old is part of a replay, and says nothing."""
    if load.start.tz is None:
        return fitted
    age = pd.Timestamp.now("UTC") - load.instant(load.known_steps)
    if not pd.Timedelta(0) <= age < STALE_DAYS * DAY:
        return fitted
    ages = (*fitted.task.reading_ages, int(age.floor("1h").total_seconds()))[-_AGES_KEPT:]
    return replace(fitted, task=replace(fitted.task, reading_ages=ages))


def _warn_of_new_weather(fitted: FittedModel, held: LoadData, old: LoadData, load: LoadData, until: float) -> None:
    """Names the bad weather that has just come and ends before the time `until`."""
    if not load.covariate_names:
        return
    load = as_forecast_from(load, load.known_steps)
    end, records = load.instant(load.known_steps).timestamp(), load.weather.records if load.weather else {}
    by = max([end, *(issue.issued for record in records.values() for issue in record.issues[-1:])])
    now = fitted.screened(load, load.known_steps, by)
    if found := [one for one in now.set_aside if one.last < until and one.last >= held.steps.first]:
        before = fitted.screened(replace(old, weather=held.weather), old.known_steps, by).set_aside
        named = {one.identity for one in before}
        warn(*warnings_of([one for one in found if one.identity not in named], load, "The model does not use it."))


def _warn_of_weather_gap(fitted: FittedModel, old: LoadData, load: LoadData) -> None:
    """The reader sees only the gaps within the new weather, and not one between the model's weather and that."""
    if load.weather is None or load.weather is old.weather or load.known_steps <= old.known_steps:
        return
    added = load.rows(old.known_steps, load.known_steps).with_weather(fitted.task.sites(load))
    is_missing = np.isnan(added.covariates[..., np.isin(load.covariate_names, load.weather.variables)]).any(axis=(0, 2))
    if (steps := int(is_missing.argmin())) > SHORT_GAP_HOURS * load.day // 24:
        warn(
            f"The new weather leaves a gap of {describe(steps * load.step)} from {added.label(0)}, which is filled in."
        )


def _absent(held: LoadData, new: LoadData) -> dict[str, Place]:
    given = set(new.series)
    return {name: place for name, place in zip(held.series, held.places, strict=True) if name not in given}


def _side_by_side(held: LoadData, new: LoadData, start: pd.Timestamp) -> tuple[LoadData, LoadData]:
    """Both with the series of `new`, and on the same rows: from `start` or sooner, to the end of both."""
    if len(held.covariates) > len(new.covariates):  # so a file of one series does not set the others' covariates
        has_readings = ~np.isnan(new.values).all(axis=1)
        new = replace(new, covariates=np.where(has_readings[:, None, None], new.covariates, np.nan))
    held = held.with_empty(_absent(new, held))
    held = held.without_future(new.weather.variables) if new.weather else held
    both = held.take(held.positions(new.series)), replace(new, events=_events(held, new), weather=_weather(held, new))
    first, stop = min(start, held.start), max(one.instant(one.values.shape[1]) for one in both)
    old, new = (one.rows(one.row(first), one.row(stop)) for one in both)
    return old, new


def _overlaid(old: LoadData, new: LoadData) -> LoadData:
    covariates = np.where(np.isnan(new.covariates), old.covariates, new.covariates)
    if np.array_equal(covariates, np.broadcast_to(covariates[:1], covariates.shape), equal_nan=True):
        covariates = covariates[:1]
    values = np.where(np.isnan(new.values), old.values, new.values)
    steps = new.steps
    largest = dict(zip(new.series, np.fmax.reduce(values, axis=1), strict=True)) if new.register_ends else {}
    for name, gains in gains_between(old.register_ends, new.register_ends, steps.length, largest).items():
        own = values[new.positions([name])[0]]
        for column, energy in ((steps.row(start), energy) for start, energy in gains):
            if 0 <= column < len(own) and np.isnan(own[column]):
                own[column] = energy
    return replace(
        new,
        values=values,
        covariates=covariates,
        unit=old.unit or new.unit,
        measure=old.measure or new.measure,
        register_ends=latest(old.register_ends, new.register_ends),
    )


def _events(held: LoadData, new: LoadData) -> tuple[Event, ...] | None:
    """A new table takes the place of the model's, so that an event can be moved or called off."""
    if new.events is None:
        return held.events
    warn_of_unknown_series(new.events, [*held.series, *new.series])
    current = (event for event in set(held.events or ()) - set(new.events) if event.end.value > held.start.value)
    if dropped := sorted(f"{event.name} from {event.start:%Y-%m-%d}" for event in current):
        warn(f"data.events takes the place of the model's own table, which also had {listing(dropped)}.")
    return new.events


def _weather(held: LoadData, new: LoadData) -> Weather | None:
    """New weather that does not say when it was issued is taken to be issued where the readings end."""
    if new.weather is None:
        return held.weather
    end = max(one.instant(one.known_steps) for one in (held, new))
    weather = new.weather.dated(int(end.timestamp()))
    if held.weather is None:
        return weather
    return continued(held.weather, weather)


def _before_any_change(fitted: FittedModel, old: LoadData, load: LoadData) -> FittedModel:
    """With an earlier memory, if the latest has learned from something that is now different."""
    if not fitted.chunks[0].earlier or (learned := learned_until(fitted, load)) is None:
        return fitted
    first, by = old.first_known, load.instant(learned).timestamp()
    before, now = (one.rows(first, max(learned, first)).with_weather(fitted.task.sites(one), by) for one in (old, load))
    differs = _differs(before.values, now.values).any(axis=0) | _differs(before.covariates, now.covariates).any(
        axis=(0, 2)
    )
    changes = [learned, *(first + np.flatnonzero(differs)[:1])]
    for event in set(old.events or ()) ^ set(load.events or ()):
        if event.end.value > now.start.value:
            # A holiday bears on the days before it, and its clock may be a day ahead.
            changes.append((event.start.timestamp() - (NEAR_DAYS + 1) * 86400 - load.steps.first) // load.steps.length)
    return rewound(fitted, load, min(changes))


def _differs(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one != other) & ~(np.isnan(one) & np.isnan(other))


def _refuse_stray_readings(old: LoadData, load: LoadData, context: int) -> None:
    """A few readings after a long silence are likely misdated, and would push the model's history out."""
    silent = np.isnan(load.values[:, old.known_steps : load.known_steps]).all(axis=0)
    for _, start, stop in zip(*runs(silent[None]), strict=True):
        after = np.count_nonzero(~silent[stop:]) * load.step
        enough = SHORTEST_HISTORY if stop - start >= context else DAY / 2
        if (stop - start) * load.step > SHORTEST_HISTORY and after < enough:
            raise KoopcastError(
                f"The readings from {load.label(old.known_steps + stop)} on come after a silence of "
                f"{describe((stop - start) * load.step)}. Check their dates. If they are right, give "
                f"{describe(SHORTEST_HISTORY)} of readings or more, or train again."
            )


def _warn_of_gaps(old: LoadData, load: LoadData) -> None:
    """Those since the old readings' end, in the series that still had readings."""
    first, live = old.known_steps, ~np.isnan(old.values).all(axis=1, keepdims=True)
    rows, starts, stops = runs(np.isnan(load.values[:, first : load.known_steps]) & live)
    if len(rows):
        longest, names = (stops - starts).argmax(), [load.series[row] for row in np.unique(rows)]
        start, stop = first + int(starts[longest]), first + int(stops[longest])
        warn(
            f"The new readings leave a gap in {listing(names, 5)}. The longest, from {load.label(start)} to "
            f"{load.label(stop)}, is {describe((stop - start) * load.step)}. A later update can fill it."
        )
