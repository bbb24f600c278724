"""Reads later data as the first release did, since that is what a format-1 model learned from.

That "literal" reading makes none of the reader's optional inferences. It takes every column of numbers as it stands,
and resamples by averaging rows, whatever they measure.
"""

from dataclasses import fields

import numpy as np
import pandas as pd

from koopcast.compat.released_reader import ReleasedReader
from koopcast.data.load_data import HAS_INFERENCES, READ_WITH
from koopcast.errors import KoopcastError
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.formats.sources import Source
from koopcast.reading.quantities.grid import Grid, lay_out
from koopcast.reading.quantities.resample import Intervals, resample_intervals, row_means, too_short_error
from koopcast.reading.quantities.to_grid import MeasuredGrid, default_place, portions_of, step_of
from koopcast.reading.stages import ReaderOptions
from koopcast.reading.table import Findings, Inferences, ReadSettings

_NO_INFERENCES = Inferences(**{field.name: False for field in fields(Inferences)})


def _refuse_frame_with_inferences(source: Source) -> None:
    """A frame from `LoadData.to_frame` no longer has the original cells, so the inferences cannot be undone."""
    attrs = source.attrs if isinstance(source, pd.DataFrame) else {}
    if attrs.get(READ_WITH) is not None and attrs.get(HAS_INFERENCES):
        raise KoopcastError(
            "This table was read in a way that may differ from what this older model learned. Give it the result of "
            "koopcast.read itself, or fit it again."
        )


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


READER = ReleasedReader(
    ReaderOptions(_NO_INFERENCES, _to_grid),
    "which took each column as it stood and averaged its rows",
    _refuse_frame_with_inferences,
)
