"""Reads `data.adjustments`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from koopcast.data import limits
from koopcast.data.adjustments import Adjustment
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.reading import cells
from koopcast.reading.columns.numbers import optional_numbers
from koopcast.reading.formats.sources import AnySource
from koopcast.reading.spans import date_settings, filled_tables, series_of_rows, starts_and_ends
from koopcast.reading.table import ReadSettings, Table

_KEY = "data.adjustments"


def read_adjustments(source: AnySource, read_settings: dict[str, Any], load: LoadData) -> tuple[Adjustment, ...]:
    """`read_settings` are the load's, and say how dates are written."""
    tables = filled_tables(source, ReadSettings())
    rows, fix = sum(len(table.cells) for table in tables), "Leave out old rows, or split the job by series."
    limits.check_size(_KEY, rows, limits.MOST_ADJUSTMENTS, "rows", fix)
    return tuple(one for table in tables for one in _adjustments(table, date_settings(read_settings), load))


def _adjustments(table: Table, settings: ReadSettings, load: LoadData) -> Iterator[Adjustment]:
    add, scale = optional_numbers(table, ("add", "scale"), _KEY).T
    for is_wrong, fault in (
        (~np.isnan(add) & ~np.isnan(scale), "has both add and scale. Empty one, or give each a row of its own"),
        (np.isnan(add) & np.isnan(scale), "has neither add nor scale. Fill in one of them"),
        (scale < 0, "has a negative scale. A scale multiplies the load, so a cut of a tenth is 0.9"),
    ):
        if is_wrong.any():
            raise KoopcastError(f"{_KEY}: {table.where(int(is_wrong.argmax()))} {fault}.")
    headers = {name: table.optional_column(name) for name in ("start", "end", "add", "scale", "name")}
    names = cells.as_text(table.cells[header]).to_pylist() if (header := headers["name"]) else [""] * len(add)
    others = [header for header in table.cells if header not in headers.values()]
    series = series_of_rows(table, others, load)
    if others and not any(series) and not table.optional_column("series") and len(load.series) > 1:
        raise KoopcastError(
            f"{_KEY}: {table.name} has the column {others[0]!r}, but no column 'series'. Rename the column that names "
            "each row's series. If every row is for all the series, add an empty column 'series'."
        )
    stamps = starts_and_ends(table, settings, load, _KEY, lambda _: "the adjustment", may_be_endless=True)
    amounts = np.nan_to_num(add).tolist(), np.nan_to_num(scale, nan=1).tolist()
    return map(Adjustment, names, *stamps, (name or None for name in series), *amounts)
