"""Reads `data.limits`."""

from typing import Any

import numpy as np

from koopcast.data.load_data import LoadData, LoadLimits
from koopcast.errors import KoopcastError, warn
from koopcast.reading import cells
from koopcast.reading.columns.numbers import optional_numbers
from koopcast.reading.formats.sources import AnySource
from koopcast.reading.spans import filled_tables, series_of_rows
from koopcast.reading.table import ReadSettings, Table

_KEY = "data.limits"


def read_limits(source: AnySource, read_settings: dict[str, Any], load: LoadData) -> dict[str, LoadLimits]:
    """Each series' limits. A table for one series needs no `series` column."""
    found: dict[str, LoadLimits] = {}
    for table in filled_tables(source, ReadSettings()):
        values = optional_numbers(table, LoadLimits._fields, _KEY)
        _warn_of_error_cells(table)
        others = [header for header in table.cells if header not in map(table.optional_column, LoadLimits._fields)]
        for row, (name, (upper, lower)) in enumerate(zip(series_of_rows(table, others, load), values, strict=True)):
            if not name and len(load.series) > 1:
                raise KoopcastError(f"{_KEY}: {table.where(row)} names no series. Give it in the column 'series'.")
            if lower > upper:
                raise KoopcastError(
                    f"{_KEY}: in {table.where(row)}, the lower limit {lower:g} is above the upper limit {upper:g}. "
                    "Swap the two, or mend the wrong one."
                )
            limits = LoadLimits(*(None if np.isnan(value) else float(value) for value in (upper, lower)))
            if found.setdefault(name or load.series[0], limits) != limits:
                raise KoopcastError(f"{_KEY}: {table.where(row)} gives {name!r} a second set of limits. Keep one row.")
    if not found:
        warn(f"{_KEY} has no rows, so there are no limits and no alerts.")
    return found


def _warn_of_error_cells(table: Table) -> None:
    for header in filter(None, map(table.optional_column, LoadLimits._fields)):
        for row, text in enumerate(cells.as_text(table.cells[header]).to_pylist()):
            if text.startswith("#"):
                warn(f"{_KEY}: {header!r} is {text} in {table.where(row)}, so that limit is not checked.")
                break
