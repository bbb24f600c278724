"""Reads the `issued` column of a table of forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.places import Place
from koopcast.errors import KoopcastError
from koopcast.reading import cells
from koopcast.reading.table import Findings, Table
from koopcast.reading.time.combine_columns import with_stamps
from koopcast.reading.time.parse_column import StampReader


def issue_times(table: Table, header: str | None, reader: StampReader) -> np.ndarray:
    """Each row's time of issue in seconds from 1970; NaN where the cell is empty."""
    times = np.full(len(table.cells), np.nan)
    if header is None:
        return times
    codes, written = pd.factorize(table.cells[header])
    column = pd.Series(written).infer_objects()
    filled = np.array([not cells.is_missing(str(cell)) for cell in written], dtype=bool)
    if not filled.any():
        return times
    stamps = reader.column(column[filled])
    if stamps.unread.any():
        raise KoopcastError(
            f"Cannot read {column[filled][stamps.unread].iloc[0]!r} in {table.name} as a time of issue."
        )
    offsets = np.full(filled.sum(), np.nan) if stamps.offset is None else stamps.offset
    clock = Place(reader.settings.clock or _header_clock(table, reader) or reader.settings.timezone)
    local = [clock.instant(pd.Timestamp(wall)).timestamp() for wall in stamps.wall[np.isnan(offsets)]]
    seconds = stamps.wall.astype(np.int64) - offsets
    seconds[np.isnan(offsets)] = local
    distinct_times = np.full(len(written) + 1, np.nan)
    distinct_times[:-1][filled] = seconds
    return distinct_times[codes]


def _header_clock(table: Table, reader: StampReader) -> str | None:
    """The single zone of the table's stamps, if they state one. Times of issue with no offset are read in it."""
    others = table.cells.drop(columns=table.optional_column("issued")).head(200)
    timed = with_stamps(replace(table, cells=others), StampReader(reader.settings, Findings(), reader.all_dates))
    is_utc = timed.stamps.offset is not None and not np.nan_to_num(timed.stamps.offset).any()
    return timed.clock or timed.stamps.zone or ("UTC" if is_utc else None)
