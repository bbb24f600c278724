"""Reads a job's new readings as its first were read, checks them, and joins them to those that it holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.config.names import as_names
from koopcast.data import units
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import check_step
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData, without_side_tables
from koopcast.data.names import folded
from koopcast.errors import KoopcastError
from koopcast.job.store.description import Description
from koopcast.monitoring.new_readings import grid_mismatch, unit_mismatch
from koopcast.monitoring.other_unit import off_scale
from koopcast.reading.for_model import read_for_model, settings_for_model
from koopcast.reading.formats.sources import OpenedTables
from koopcast.reading.provenance import with_provenance
from koopcast.reading.read import read_remembering
from koopcast.reading.remembered import OPTIONAL_COVARIATES, RIVAL_COLUMN
from koopcast.updating.joining import overlaid, side_by_side, with_series_of

_START_AFRESH = "If the job's data has changed for good, give it a new folder in out."


class Refusal(NamedTuple):
    text: str
    readings: LoadData  # those that are set aside, with blanks for the others


def remembered_settings(description: Description | None, optional: tuple[str, ...]) -> dict[str, Any]:
    """What the reader detected in earlier tables. The user's own settings come from the job file on each run."""
    if description is None:
        return {OPTIONAL_COVARIATES: optional}
    detected = detected_settings(description.read_settings)
    return settings_for_model(detected, description.step_seconds, list(description.places), (), optional)


def detected_settings(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key.startswith("usual_") or key == RIVAL_COLUMN}


def read_readings(
    tables: OpenedTables, given: dict[str, Any], remembered: dict[str, Any], description: Description | None
) -> LoadData:
    """The load in `tables`, with its series named as the store names them."""
    if description is None:
        load = read_remembering(tables, given, remembered)
        check_step(load.step)
        return load
    # If one of several load columns is missing, the others are still read.
    headers = {folded(header) for header in tables[0].cells}
    if targets := [name for name in as_names(given.get("target")) if folded(name) in headers]:
        given = given | {"target": targets}
    return read_for_model(
        lambda settings: read_remembering(tables, given, settings), remembered, list(description.places)
    )


def joined_readings(held: LoadData | None, new: LoadData, find_faults: Cleaner) -> tuple[LoadData, list[Refusal]]:
    """`new` over `held`, except the readings that are refused. A blank erases nothing."""
    if held is None:
        return new, []
    new = _in_the_unit_of(held, new)
    if mismatch := _mismatch(held, new):
        raise KoopcastError(f"They cannot be joined to the earlier readings: {mismatch}. {_START_AFRESH}")
    refusals = []
    if found := off_scale(held, new, 0, {}):
        text = f"Some readings are on another scale, and are set aside: {found.finding}. {found.advice}"
        refusals.append(Refusal(text, _only(new, new.values != found.rest.values)))
        new = found.rest
    load = laid_over(held, new)
    old = held.laid_on(load)
    if (is_refused := _faults_over_sound_readings(old, load, find_faults)).any():
        row, step = np.argwhere(is_refused)[0]
        text = (
            f"{is_refused.sum():,} corrected reading(s) look faulty, so the earlier values are kept. The "
            f"first is {load.values[row, step]:g}, for {load.series[row]!r} at {load.label(step)}."
        )
        refusals.append(Refusal(text, _only(load, is_refused)))
        load = replace(load, values=np.where(is_refused, old, load.values))
    positions = {} if held.coordinates is None else dict(zip(held.series, held.coordinates, strict=True))
    positions |= {} if new.coordinates is None else dict(zip(new.series, new.coordinates, strict=True))
    coordinates = np.array([positions.get(name, (np.nan, np.nan)) for name in load.series]) if positions else None
    load = replace(load, coordinates=coordinates, rival=held.rival, weather=held.weather, **held.side_tables)
    return with_provenance(load, read_settings=new.read_settings | detected_settings(held.read_settings)), refusals


def laid_over(old: LoadData, new: LoadData) -> LoadData:
    """The series and the steps of both, with the values of `new` wherever it has any."""
    old, new = (without_side_tables(replace(one, weather=None)) for one in (old, with_series_of(old, new)))
    return overlaid(*side_by_side(old, new, new.start))


def with_covariates_of(load: LoadData, other: LoadData) -> LoadData:
    """`load` with the covariates of `other`, which has the same series."""
    both = laid_over(load, other)
    return replace(load, start=both.start, values=both.values, covariates=both.covariates)


def without_misdated(load: LoadData) -> LoadData:
    """Leaves out a few readings that lie long before all the others, which would stretch the history of each fit."""
    rows = np.flatnonzero(~np.isnan(load.values).all(axis=0))
    after_gaps = np.flatnonzero(np.diff(rows) > SILENT_DAYS * load.day) + 1
    if not len(strays := after_gaps[(after_gaps < load.day) & (2 * after_gaps < len(rows))]):
        return load
    note = f"The few readings before {load.label(rows[strays[-1]])} are taken for misdated, and are left out."
    return with_provenance(load.rows(rows[strays[-1]], load.steps.size), notes=(*load.notes, note))


def until_issue(load: LoadData, issue: pd.Timestamp, reach: pd.Timedelta) -> LoadData:
    """The readings that had ended by `issue`, and the covariates for up to `reach` after it."""
    stop = (issue - load.start) // load.step
    provenance = load.provenance
    load = load.until(max(stop, 0)).rows(0, int(np.clip(stop + reach // load.step, 1, load.steps.size)))
    ends = {name: own for name, own in load.register_ends.items() if own[0][-1] <= issue.timestamp()}
    return replace(load, provenance=provenance, register_ends=ends)


def _faults_over_sound_readings(old: np.ndarray, load: LoadData, find_faults: Cleaner) -> np.ndarray:
    """[series, time]: where `load` corrects a reading in `old` that cleaning accepts with one that it does not."""
    is_corrected = ~np.isnan(old) & (load.values != old)
    is_refused = np.zeros(old.shape, dtype=bool)
    if len(rows := np.flatnonzero(is_corrected.any(axis=1))):
        now = load.take(rows).rows(0, load.known_steps)
        before = replace(now, values=np.where(is_corrected, old, load.values)[rows, : load.known_steps])
        is_fault, was_fault = (np.isnan(find_faults(one)[0].values) for one in (now, before))
        is_refused[rows, : load.known_steps] = is_fault & ~was_fault
    return is_refused & is_corrected


def _only(load: LoadData, is_kept: np.ndarray) -> LoadData:
    return replace(load, values=np.where(is_kept, load.values, np.nan))


def _in_the_unit_of(held: LoadData, new: LoadData) -> LoadData:
    """Converts readings whose table states another unit of the same kind, such as kW after MW."""
    if (
        not (held.unit and new.unit)
        or held.unit == new.unit
        or units.measure_of(held.unit) != units.measure_of(new.unit)
    ):
        return new
    factor = units.size(new.unit) / units.size(held.unit)
    ends = {name: [times, [factor * one for one in readings]] for name, (times, readings) in new.register_ends.items()}
    notes = (*new.notes, f"Readings in {new.unit} were converted to {held.unit}.")
    return with_provenance(replace(new, values=factor * new.values, unit=held.unit, register_ends=ends), notes=notes)


def _mismatch(held: LoadData, new: LoadData) -> str | None:
    if new.step != held.step:
        advice = f" Set data.resample={describe(held.step)}" * (new.step < held.step)
        return f"their step is {describe(new.step)}, and not {describe(held.step)}.{advice}".rstrip(".")
    if (new.start.tz is None) != (held.start.tz is None):
        return "only one of the two has a time zone. Use the same data.timezone"
    return grid_mismatch(held, new) or unit_mismatch(held, new)
