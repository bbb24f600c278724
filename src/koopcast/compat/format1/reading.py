"""Reads later data as the first release did, since that is what a format-1 model learned from.

That "literal" reading makes none of the reader's optional inferences. It takes every column of numbers as it stands,
and resamples by averaging rows, whatever they measure. Data is first read in the current way, and is read again
literally only where the result may differ. The user is warned if it does.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from koopcast.data.load_data import HAS_INFERENCES, READ_WITH, LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.reading import lone_series
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.for_model import Read
from koopcast.reading.formats.sources import Source
from koopcast.reading.provenance import OpenedSource, provenance_of
from koopcast.reading.quantities.grid import Grid, lay_out
from koopcast.reading.quantities.resample import Intervals, resample_intervals, row_means, too_short_error
from koopcast.reading.quantities.to_grid import MeasuredGrid, default_place, portions_of, step_of
from koopcast.reading.remembered import CUSTOM_READER, USUAL_SERIES
from koopcast.reading.stages import ReaderOptions, open_source, read_opened, with_source_if_needed
from koopcast.reading.table import Findings, Inferences, ReadSettings

_NO_INFERENCES = Inferences(**{field.name: False for field in fields(Inferences)})


def read_for_format_1(read: Read, remembered: dict[str, Any], series: Sequence[str]) -> LoadData:
    """`read` calls `_read_source`, unless the user gave load that was already read."""
    load = lone_series.named_for_model(read(remembered | {CUSTOM_READER: _read_source}), series)
    provenance = provenance_of(load)
    if provenance.source and provenance.has_inferences:
        current, load = load, _read_literally(provenance.source)
        _warn_if_different(current, load)
    lone_series.check_belongs_to_model(load, series)
    return load


def _read_source(source: Source, given: dict[str, Any], remembered: dict[str, Any]) -> LoadData:
    """The current reading, to compare the literal one with; or the literal reading, if the current one is of no use."""
    _refuse_frame_with_inferences(source)
    opened = open_source(source, given, remembered)
    try:
        # The model's names are withheld, so that the user hears of any series that the current reader would leave out.
        load = read_opened(opened.with_argument(USUAL_SERIES, None))
    except KoopcastError:
        return _read_literally(opened)
    if not provenance_of(load).findings.has_inferences and remembered[USUAL_SERIES].isdisjoint(load.series):
        return _read_literally(opened)  # this reading has the model's names, which find the id of a lone series
    return with_source_if_needed(load, opened)


def _refuse_frame_with_inferences(source: Source) -> None:
    """A frame from `LoadData.to_frame` no longer has the original cells, so the inferences cannot be undone."""
    attrs = source.attrs if isinstance(source, pd.DataFrame) else {}
    if attrs.get(READ_WITH) is not None and attrs.get(HAS_INFERENCES):
        raise KoopcastError(
            "This table was read in a way that may differ from what this older model learned. Give it the result of "
            "koopcast.read itself, or fit it again."
        )


def _read_literally(source: OpenedSource) -> LoadData:
    return read_opened(source, ReaderOptions(_NO_INFERENCES, grid_stage=_to_grid))


def _warn_if_different(current: LoadData, literal: LoadData) -> None:
    is_alike = (literal.series, literal.start, literal.is_energy) == (current.series, current.start, current.is_energy)
    if not (is_alike and _has_values_of(literal, current) and _has_values_of(current, literal)):
        warn(
            "This model learned from an earlier koopcast's reading of such data, which took each column as it stood "
            "and averaged its rows. It gets that reading again, though it may be wrong. Refit it to get today's: "
            + current.notes[0]
        )


def _has_values_of(load: LoadData, other: LoadData) -> bool:
    return np.allclose(other.values, load.laid_on(other), equal_nan=True)


def _to_grid(tables: list[LoadTable], metadata: Metadata, settings: ReadSettings, findings: Findings) -> MeasuredGrid:
    """Converts no unit, finds no measure or register, and takes the unit from the first table alone."""
    step = step_of(tables, settings)
    portions = portions_of(tables, metadata, step, settings)
    if settings.resample:
        intervals = resample_intervals(portions, step, settings.resample, default_place(tables, metadata))
        grid = _averaged(portions, step, intervals, settings.usual_step is not None, findings)
    else:
        grid = lay_out(portions, step, findings)
    units = {channel.unit for channels in tables[0].channels for channel in channels}
    return MeasuredGrid(grid, units.pop() if len(units) == 1 else None, measure=None, register_ends={})


def _averaged(
    portions: list[TimedReadings], step: np.timedelta64, intervals: Intervals, is_for_a_model: bool, findings: Findings
) -> Grid:
    """The mean of each interval's rows. An unfinished last interval is blank, and for a model so is a partial first."""
    if intervals.step < step:
        raise too_short_error(intervals.step, step)
    grid = lay_out([row_means(portion, intervals) for portion in portions], intervals.step, findings)
    instants = np.concatenate([portion.instants[~np.isnan(portion.load).all(axis=1)] for portion in portions])
    last_interval, time_into_it = divmod(instants.max() - grid.start, grid.step)
    if np.timedelta64(0) < time_into_it < grid.step - step or (not time_into_it and step < grid.step):
        grid.values[:, last_interval] = np.nan
    if is_for_a_model and instants.min() - grid.start >= step:
        grid.values[:, 0] = np.nan
    return grid
