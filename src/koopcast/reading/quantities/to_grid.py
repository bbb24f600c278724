"""From tables of readings to one grid of load, with what it measures."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data import units
from koopcast.data.places import Place
from koopcast.data.register_ends import RegisterEnds
from koopcast.data.units import ENERGY, REGISTER
from koopcast.errors import KoopcastError
from koopcast.reading.columns.channels import Channel
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.quantities import measure
from koopcast.reading.quantities.channel_values import GriddedChannel
from koopcast.reading.quantities.grid import Grid, check_on_grid, lay_out, series_of
from koopcast.reading.quantities.meters import loads_among
from koopcast.reading.quantities.mixed_steps import HOUR, on_one_step, shortest_step
from koopcast.reading.quantities.resample import Intervals, resample_intervals, resampled
from koopcast.reading.quantities.stray_stamps import check_span
from koopcast.reading.table import Findings, ReadSettings


class MeasuredGrid(NamedTuple):
    """The grid, with the unit and the measure that all its series share; None where they share none."""

    grid: Grid
    unit: str | None
    measure: str | None
    register_ends: RegisterEnds


def to_grid(tables: list[LoadTable], metadata: Metadata, settings: ReadSettings, findings: Findings) -> MeasuredGrid:
    step = data_step = step_of(tables, settings)
    if settings.usual_step and not settings.resample and step <= HOUR and not step.astype(int) % settings.usual_step:
        step = np.timedelta64(settings.usual_step, "s")
    channel_of = _channels_in_one_unit(tables, findings)
    portions = portions_of(tables, metadata, step, settings)
    place = default_place(tables, metadata)
    intervals = resample_intervals(portions, step, settings.resample, place) if settings.resample else None

    channels = [channel_of[name] for name in series_of(portions)]
    measures = measure.settled_measures(channels, portions, settings)
    if intervals or REGISTER in measures:
        step = step if intervals else data_step
        findings.note_inference()
        grid, register_ends = resampled(
            portions, measures, step, intervals or _own_intervals(portions, step), settings, findings
        )
    else:
        grid, register_ends = lay_out(portions, step, findings), np.full((len(channels), 2, 4), np.nan)
    channel_units, counts = measure.settled_units(channels, settings), _reading_counts(portions, channels)
    row_fields = zip(grid.series, channels, grid.values, channel_units, measures, counts, register_ends, strict=True)
    rows = [GriddedChannel(position, *fields) for position, fields in enumerate(row_fields)]
    if any(channel.is_open for channel in channels):
        instants = pd.date_range(grid.start, periods=grid.values.shape[1], freq=pd.Timedelta(grid.step), tz="UTC")
        rows = loads_among(rows, place.wall_clock(instants), settings, findings)
        if all(np.isnan(row.values).all() for row in rows):
            raise KoopcastError(f"No column of {tables[0].table.name} holds a load. {' '.join(findings.notes)}")
    measured = _gathered(grid, rows, findings)
    if REGISTER in measures and portions[0].names_intervals:
        # Do not suggest `data.time`: with only the start column named, a start would be taken for the reading's time.
        findings.settings.pop("time", None)
    if not intervals and measured.measure != REGISTER:
        marks_ends, may_spread = bool(portions[0].ending), settings.inferences.spread_longer_steps
        grid = on_one_step(measured.grid, data_step, measured.measure, marks_ends, may_spread, findings)
        return measured._replace(grid=grid)
    return measured


def step_of(tables: list[LoadTable], settings: ReadSettings) -> np.timedelta64:
    """The data's own step: that of the table with the most rows, or a shorter step to which the data changes."""
    longest = max(tables, key=lambda table: len(table.ids))
    return longest.step(None) if settings.resample else shortest_step(tables, longest.step(settings.usual_step))


def suited_to_the_model(tables: list[LoadTable], settings: ReadSettings, findings: Findings) -> ReadSettings:
    """Resamples data that is finer than a model's, so that the model survives a change of the publisher's step."""
    if settings.resample or not settings.usual_step:
        return settings
    step, usual = pd.Timedelta(step_of(tables, settings)), pd.Timedelta(seconds=settings.usual_step)
    if step >= usual or usual % step:
        return settings
    findings.note(f"The readings come every {describe(step)}, and were resampled to the model's {describe(usual)}.")
    findings.habits["usual_resample"] = describe(usual)
    return replace(settings, resample=describe(usual))


def portions_of(
    tables: list[LoadTable], metadata: Metadata, step: np.timedelta64, settings: ReadSettings
) -> list[TimedReadings]:
    """All the tables' readings, with their instants."""
    # Data that is to be resampled may mix steps. One second before its end lies inside an interval of any length.
    length = np.timedelta64(1, "s") if settings.resample else step
    portions = [portion for table in tables for portion in table.portions(metadata, length)]
    check_span(portions)
    if all(np.isnan(portion.load).all() for portion in portions):
        raise KoopcastError("The load column holds no readings. Check data.target.")
    return portions


def default_place(tables: list[LoadTable], metadata: Metadata) -> Place:
    """The place whose clock stands for all the series, as when resampled intervals are to start on the hour."""
    return Place(metadata.default.timezone or tables[0].stated_zone)


def _channels_in_one_unit(tables: list[LoadTable], findings: Findings) -> dict[str, Channel]:
    """Each series' channel. Where files differ, as kW and MW do, readings are converted to the first unit."""
    found: dict[str, Channel] = {}
    for table in tables:
        for id_number, (names, channels) in enumerate(zip(table.names, table.channels, strict=True)):
            for column, (name, channel) in enumerate(zip(names, channels, strict=True)):
                first = found[name] = found[name] if name in found and found[name].unit else channel
                if not channel.unit or not first.unit or first.unit == channel.unit:
                    continue
                if units.measure_of(first.unit) != units.measure_of(channel.unit):
                    raise KoopcastError(
                        f"{table.table.name} has {name!r} in {channel.unit}, and another file has it in {first.unit}. "
                        "Keep only the files of power, or only those of energy."
                    )
                table.load[table.ids == id_number, column] *= units.size(channel.unit) / units.size(first.unit)
                findings.note_inference(f"Readings in {channel.unit} were converted to {first.unit}.")
    return found


def _own_intervals(portions: list[TimedReadings], step: np.timedelta64) -> Intervals:
    """Intervals of the data's own step, for a register that is differenced but not resampled."""
    start = min(portion.instants[portion.filled].min() for portion in portions if portion.filled.any())
    for portion in portions:
        check_on_grid(portion, start, step)
    return Intervals(step, -start.astype("timedelta64[s]") % step)


def _reading_counts(portions: list[TimedReadings], channels: list[Channel]) -> list[int]:
    """The number of readings in each series, which shows if one channel repeats another at a longer step.

    The counts are left at zero unless some channel is still undecided.
    """
    counts = dict.fromkeys(series_of(portions), 0)
    for portion in portions if any(channel.is_open for channel in channels) else ():
        for column, is_known in enumerate(~np.isnan(portion.load.T)):
            for names, count in zip(
                portion.names, np.bincount(portion.ids[is_known], minlength=len(portion.names)), strict=True
            ):
                counts[names[column]] += int(count)
    return list(counts.values())


def _gathered(grid: Grid, rows: list[GriddedChannel], findings: Findings) -> MeasuredGrid:
    """Makes one grid of the rows, and settles the unit and the measure that they share."""
    if [row.name for row in rows] != grid.series or any(row.values.base is not grid.values for row in rows):
        covariates = grid.covariates if len(grid.covariates) == 1 else grid.covariates[[row.position for row in rows]]
        grid = Grid(
            [row.name for row in rows], grid.start, grid.step, np.stack([row.values for row in rows]), covariates
        )
    measures, row_units = {row.measure for row in rows}, {units.for_measure(row.unit, row.measure) for row in rows}
    # Energy and registers count as one kind. Power and an unknown measure, which is taken for power, are the other.
    kinds = {kind in (ENERGY, REGISTER) for kind in measures}
    shared = (
        next((kind for kind in (REGISTER, ENERGY, units.POWER) if kind in measures), None) if len(kinds) == 1 else None
    )
    is_mixed = len(kinds) > 1 or len(row_units - {None}) > 1
    unit = row_units.pop() if len(row_units) == 1 else None
    findings.notes.insert(0, measure.description(shared, unit, is_mixed))
    findings.settings |= {
        key: value for key, value in (("measure", shared), ("unit", unit)) if value and len(measures) == 1
    }
    ends = {
        row.name: row.register_ends.tolist()
        for row in rows
        if row.measure == REGISTER and np.isfinite(row.register_ends).all()
    }
    return MeasuredGrid(grid, unit, shared, ends)
